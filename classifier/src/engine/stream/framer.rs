//! Cuts the bytes of a stream, given in order, into SIP messages (RFC 3261 section 18.3).

use std::ops::Range;

use memchr::memrchr;

use super::part::{Found, Part};
use super::starts::{HUNTED_LINE, header_length, hunt, may_follow_message, start_in_line, start_line};
use super::wrapping::{Unwrapper, Wrapping};
use crate::limits::MESSAGE_BYTES;
use crate::sip::{Message, StartLine, content_length, find, without_cut_line};

/// The longest start line.
const LINE: usize = 16 * 1024;
/// The most that one call of `push` may be given.
pub(super) const CHUNK: usize = 64 * 1024;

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
        header_length: usize,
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
    /// Takes over, in a stream whose messages have wrappers.
    unwrapper: Option<Unwrapper>,
    /// Whether any message has begun.
    pub has_seen_sip: bool,
}

impl Framer {
    /// For a stream seen from its start.
    pub fn at_start() -> Self {
        Self { state: State::Between { searched: 0 }, unwrapper: None, has_seen_sip: false }
    }

    pub fn wrapped(wrapping: Wrapping) -> Self {
        Self { unwrapper: Some(Unwrapper::new(wrapping)), has_seen_sip: true, ..Self::at_start() }
    }

    pub fn wrapping(&self) -> Option<Wrapping> {
        self.unwrapper.map(|unwrapper| unwrapper.wrapping)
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
        if let Some(unwrapper) = &mut self.unwrapper {
            unwrapper.push(pending, data, found);
        } else if pending.is_empty() {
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
        if let Some(unwrapper) = &mut self.unwrapper {
            return unwrapper.gap(pending, found);
        }
        let mut rest = &pending[..];
        // A length that was too great may have been waiting with whole messages in hand.
        while let State::Body { header_length, .. } = self.state
            && let Some(next) = start_in_body(rest, header_length..rest.len().min(MESSAGE_BYTES))
            && Message::parse(&rest[next..rest.len().min(next + LINE)])
                .is_some_and(|it| it.call_id().is_some())
        {
            self.state = State::Body { header_length, message_length: next };
            rest = &rest[self.consume(rest, found)..];
        }
        if !self.is_hunting() && !rest.is_empty() {
            found(Part::Truncated, without_cut_line(rest), rest.len());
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
                match find(b'\n', &rest[searched..]).map(|feed| rest[..searched + feed].trim_ascii_end()) {
                    Some(line) if let Some(start) = StartLine::parse(line) => {
                        // An unknown method may be the end of a body with no length, and then a known one.
                        if !start.is_standard() {
                            *rest = &rest[start_in_line(line).unwrap_or(0)..];
                        }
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
                Some(header_length) if let Some(next) = start_after_start(&rest[..header_length]) => {
                    *rest = &rest[next..];
                    (State::Headers { searched: header_length - next - 1 }, true)
                }
                Some(header_length) => {
                    let body = content_length(&rest[..header_length]).unwrap_or(0);
                    let message_length = header_length.saturating_add(body);
                    if rest.len() < message_length {
                        found(Part::Glimpse, &rest[..header_length], rest.len());
                    }
                    (State::Body { header_length, message_length }, true)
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
            State::Body { header_length, message_length }
                if message_length <= rest.len().min(MESSAGE_BYTES) =>
            {
                let is_doubtful =
                    message_length > header_length && !may_follow_message(&rest[message_length..]);
                let next = is_doubtful.then(|| start_in_body(rest, header_length..message_length)).flatten();
                let length = next.unwrap_or(message_length);
                found(Part::Whole, &rest[..length], rest.len());
                *rest = &rest[length..];
                (State::Between { searched: 0 }, true)
            }
            State::Body { message_length, .. } if rest.len() > MESSAGE_BYTES => {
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

/// Cuts a piece of a stream that stands by itself.
pub(crate) fn split(bytes: &[u8], mut found: impl FnMut(Part, &[u8])) {
    let (mut framer, mut pending) = (Framer::at_start(), Vec::new());
    let mut found = |part, bytes: &[u8], _| {
        if part != Part::Glimpse {
            found(part, bytes);
        }
    };
    framer.push(&mut pending, bytes, &mut found);
    framer.gap(&mut pending, &mut found);
}

pub(super) fn is_text(byte: u8) -> bool {
    byte.is_ascii_graphic() || byte.is_ascii_whitespace()
}

/// Leaves out a last line that is cut short, in which `9110` could read as `911`.
pub(super) fn whole_lines(text: &[u8]) -> &[u8] {
    &text[..memrchr(b'\n', text).map_or(0, |feed| feed + 1)]
}

/// The second line of `head`, if that is a start line too. The first was then a `message/sipfrag` body.
fn start_after_start(head: &[u8]) -> Option<usize> {
    let second = find(b'\n', head)? + 1;
    // No header's name has a slash in it or, in practice, a space after it.
    let after_word = head[second..].iter().find(|byte| !byte.is_ascii_alphabetic())?;
    (b" /".contains(after_word) && start_line(&head[second..])?.is_standard()).then_some(second)
}

/// Where a message starts within the `body` that a Content-Length claims.
fn start_in_body(text: &[u8], body: Range<usize>) -> Option<usize> {
    let start = body.start + hunt(text.get(body.start..text.len().min(body.end + HUNTED_LINE))?)?;
    (start < body.end).then_some(start)
}
