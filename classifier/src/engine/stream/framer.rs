//! Cuts the bytes of a stream, given in order, into SIP messages (RFC 3261 section 18.3).

use memchr::{memchr, memchr_iter, memmem, memrchr};

use crate::limits::MESSAGE_BYTES;
use crate::sip::{Message, StartLine};

/// The longest start line.
const LINE: usize = 16 * 1024;
/// The longest start line that is found again after a gap.
const HUNTED_LINE: usize = 512;
/// The most that one call of `push` may be given.
pub(super) const CHUNK: usize = 64 * 1024;

const METHODS: [&str; 14] = [
    "INVITE",
    "PRACK",
    "ACK",
    "BYE",
    "CANCEL",
    "MESSAGE",
    "REGISTER",
    "OPTIONS",
    "UPDATE",
    "INFO",
    "REFER",
    "NOTIFY",
    "SUBSCRIBE",
    "PUBLISH",
];

/// What the framer finds.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Part {
    /// The beginning of a message whose rest is still to come.
    Glimpse,
    Whole,
    /// All of a message that will ever come.
    Truncated,
    /// The first `MESSAGE_BYTES` or so of a message.
    Oversized,
}

#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
enum State {
    /// Before a start line, of which `searched` bytes hold no line feed.
    Between {
        searched: usize,
    },
    /// In headers, of which `searched` bytes hold no empty line.
    Headers {
        searched: usize,
    },
    Body {
        message_length: usize,
    },
    /// In the rest of an oversized message.
    Skipping {
        bytes: usize,
    },
    /// Anywhere, after a gap or nonsense.
    #[default]
    Hunting,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Framer {
    state: State,
    /// Whether any message has begun.
    pub has_seen_sip: bool,
}

/// Gets a part, its bytes, and the distance from its start to the end of all that has been pushed.
pub(super) type Found<'a> = dyn FnMut(Part, &[u8], usize) + 'a;

impl Framer {
    /// For a stream seen from its start.
    pub fn at_start() -> Self {
        Self { state: State::Between { searched: 0 }, has_seen_sip: false }
    }

    pub fn is_hunting(&self) -> bool {
        self.state == State::Hunting
    }

    pub fn is_in_start_line(&self) -> bool {
        matches!(self.state, State::Between { searched: 1.. })
    }

    pub fn is_in_message(&self) -> bool {
        matches!(self.state, State::Headers { .. } | State::Body { .. })
    }

    /// Takes the next bytes. `pending` keeps what can't be used yet; whole messages never touch it.
    pub fn push(&mut self, pending: &mut Vec<u8>, data: &[u8], found: &mut Found) {
        if pending.is_empty() {
            let used = self.consume(data, found);
            pending.extend_from_slice(&data[used..]);
        } else {
            pending.extend_from_slice(data);
            let used = self.consume(pending, found);
            pending.drain(..used);
        }
    }

    /// The next bytes will not follow the last ones.
    pub fn gap(&mut self, pending: &mut Vec<u8>, found: &mut Found) {
        if !self.is_hunting() && !pending.is_empty() {
            found(Part::Truncated, pending, pending.len());
        }
        pending.clear();
        self.state = State::Hunting;
    }

    fn consume(&mut self, bytes: &[u8], found: &mut Found) -> usize {
        let mut rest = bytes;
        while !rest.is_empty() && self.step(&mut rest, found) {}
        bytes.len() - rest.len()
    }

    /// Changes state or passes bytes. False if it needs more first.
    fn step(&mut self, rest: &mut &[u8], found: &mut Found) -> bool {
        let (state, more_to_do) = match self.state {
            State::Between { searched } => {
                // Keep-alives (RFC 5626 section 3.5.1).
                *rest = rest.trim_ascii_start();
                match memchr(b'\n', &rest[searched..]) {
                    Some(feed) if StartLine::parse(rest[..searched + feed].trim_ascii_end()).is_some() => {
                        self.has_seen_sip = true;
                        (State::Headers { searched: 0 }, true)
                    }
                    None if rest.len() < LINE && StartLine::could_begin(&rest[..rest.len().min(64)]) => {
                        (State::Between { searched: rest.len() }, false)
                    }
                    _ => (State::Hunting, true),
                }
            }
            State::Headers { searched } => match header_length(rest, searched) {
                Some(length) => {
                    let body = Message::parse(&rest[..length]).and_then(|message| message.content_length());
                    let message_length = length.saturating_add(body.unwrap_or(0));
                    if rest.len() < message_length {
                        found(Part::Glimpse, &rest[..length], rest.len());
                    }
                    (State::Body { message_length }, true)
                }
                None if rest.len() > MESSAGE_BYTES => {
                    found(Part::Oversized, rest, rest.len());
                    *rest = &[];
                    (State::Hunting, true)
                }
                None => {
                    if searched == 0 {
                        found(Part::Glimpse, whole_lines(rest), rest.len());
                    }
                    (State::Headers { searched: rest.len() }, false)
                }
            },
            State::Body { message_length } if message_length <= rest.len().min(MESSAGE_BYTES) => {
                found(Part::Whole, &rest[..message_length], rest.len());
                *rest = &rest[message_length..];
                (State::Between { searched: 0 }, true)
            }
            State::Body { message_length } if rest.len() > MESSAGE_BYTES => {
                found(Part::Oversized, &rest[..MESSAGE_BYTES], rest.len());
                (State::Skipping { bytes: message_length }, true)
            }
            waiting @ State::Body { .. } => (waiting, false),
            State::Skipping { bytes } => {
                let left = bytes.saturating_sub(rest.len());
                *rest = &rest[bytes - left..];
                (
                    if left == 0 { State::Between { searched: 0 } } else { State::Skipping { bytes: left } },
                    true,
                )
            }
            State::Hunting => match hunt(rest) {
                Some(start) => {
                    *rest = &rest[start..];
                    self.has_seen_sip = true;
                    (State::Headers { searched: 0 }, true)
                }
                None => {
                    // The last line may be the beginning of a start line.
                    let last_line = rest
                        .iter()
                        .rev()
                        .take(HUNTED_LINE)
                        .take_while(|&&byte| is_text(byte) && byte != b'\n');
                    *rest = &rest[rest.len() - last_line.count()..];
                    (State::Hunting, false)
                }
            },
        };
        self.state = state;
        more_to_do
    }
}

pub(super) fn is_text(byte: u8) -> bool {
    byte.is_ascii_graphic() || byte.is_ascii_whitespace()
}

/// Leaves out a last line that is cut short, in which `9110` could read as `911`.
pub(super) fn whole_lines(text: &[u8]) -> &[u8] {
    &text[..memrchr(b'\n', text).map_or(0, |feed| feed + 1)]
}

/// The length up to and with the empty line, which doesn't end within the first `searched` bytes.
pub(super) fn header_length(text: &[u8], searched: usize) -> Option<usize> {
    let ends = memchr_iter(b'\n', &text[searched..]).map(|feed| searched + feed + 1);
    ends.into_iter().find(|&end| text[..end].ends_with(b"\n\r\n") || text[..end].ends_with(b"\n\n"))
}

/// Whether a whole start line comes first.
pub(super) fn starts_message(data: &[u8]) -> bool {
    let data = data.trim_ascii_start();
    memchr(b'\n', data).is_some_and(|feed| StartLine::parse(data[..feed].trim_ascii_end()).is_some())
}

/// The position of the first start line. It may follow a body's last byte with no line end between them.
fn hunt(text: &[u8]) -> Option<usize> {
    let mut start = 0;
    memchr_iter(b'\n', text).find_map(|feed| {
        let from = start.max(feed.saturating_sub(HUNTED_LINE));
        start = feed + 1;
        Some(from + start_in_line(text[from..feed].trim_ascii_end())?)
    })
}

fn start_in_line(line: &[u8]) -> Option<usize> {
    let is_start = |at: &usize| StartLine::parse(&line[*at..]).is_some();
    let ends_with = |text: &[u8], end: &str| {
        text.len().checked_sub(end.len()).filter(|&at| text[at..].eq_ignore_ascii_case(end.as_bytes()))
    };
    match ends_with(line, " SIP/2.0") {
        Some(uri_end) => {
            let before_uri = &line[..memrchr(b' ', &line[..uri_end])?];
            METHODS.iter().find_map(|method| ends_with(before_uri, method)).filter(is_start)
        }
        None => memmem::find(line, b"SIP/2.0 ").filter(is_start),
    }
}

/// How many messages begin in a segment, going by its bytes alone.
pub(crate) fn count_starts(data: &[u8]) -> u32 {
    let mut start = 0;
    let lines = memchr_iter(b'\n', data).map(|feed| &data[std::mem::replace(&mut start, feed + 1)..feed]);
    let is_start =
        |line: &&[u8]| line.starts_with(b"SIP/2.0 ") || line.trim_ascii_end().ends_with(b" SIP/2.0");
    lines.filter(is_start).count() as u32
}
