//! One direction of a TCP connection: puts its segments in order for the framer.
//!
//! Captures lose segments, begin anywhere, and when made by a script may number segments at random. So
//! sequence numbers are believed only while the bytes agree with them.

use std::ops::Range;

use super::framer::{self, CHUNK, Framer};
use super::part::Part;
use super::starts::{header_length, starts_message};
use super::wrapping::Wrapping;
use crate::engine::FrameId;
use crate::hash::HashKey;
use crate::limits::{EARLY_SEGMENTS, MESSAGE_BYTES};

/// A segment farther than this from where the stream is has no place in it.
const WINDOW: i32 = 1 << 20;

/// A message's segments count as one against the limit up to this length. Each further one counts too.
const FREE_BYTES: usize = 16 * 1024;

/// How far `sequence` is after `other`.
fn distance(sequence: u32, other: u32) -> i32 {
    sequence.wrapping_sub(other) as i32
}

/// A segment's payload, and how much more of it a snap length cut off.
#[derive(Clone, Copy)]
pub(super) struct Data<'a> {
    pub sequence: u32,
    pub bytes: &'a [u8],
    pub missing: usize,
    pub frames: [FrameId; 2],
}

/// What a stream gives up, with the first and the last frame that carried it.
pub(crate) enum Event<'a> {
    Message(Part, &'a [u8], [FrameId; 2], Option<Wrapping>),
    Gap,
}

impl Event<'_> {
    /// Whether this is a message whose first frame is `frame`.
    pub fn begins_in(&self, frame: FrameId) -> bool {
        matches!(self, Self::Message(_, _, [first, _], _) if *first == frame)
    }
}

pub(super) type Sink<'a> = dyn FnMut(Event) + 'a;

struct Early {
    sequence: u32,
    bytes: Range<usize>,
    missing: usize,
    frames: [FrameId; 2],
}

/// The memory of a stream that is in the middle of something. Most streams have none most of the time.
pub(super) struct Buffer {
    pending: Vec<u8>,
    /// The first and the last frame behind `pending`.
    frames: [FrameId; 2],
    /// Sorted by sequence number; their bytes are in `early_bytes`.
    early: Vec<Early>,
    early_bytes: Vec<u8>,
}

impl Buffer {
    pub fn new() -> Self {
        Self {
            pending: Vec::with_capacity(MESSAGE_BYTES + CHUNK),
            frames: [0; 2],
            early: Vec::with_capacity(EARLY_SEGMENTS),
            early_bytes: Vec::with_capacity(MESSAGE_BYTES),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.pending.is_empty() && self.early.is_empty()
    }

    fn hold(&mut self, data: Data) -> bool {
        let bytes = self.early_bytes.len()..self.early_bytes.len() + data.bytes.len();
        let fits = self.early.len() < EARLY_SEGMENTS && bytes.end <= MESSAGE_BYTES;
        if fits {
            self.early_bytes.extend_from_slice(data.bytes);
            let at = self.early.partition_point(|early| distance(early.sequence, data.sequence) <= 0);
            self.early.insert(
                at,
                Early { sequence: data.sequence, bytes, missing: data.missing, frames: data.frames },
            );
        }
        fits
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Half {
    /// The sequence number that follows what the framer has had.
    next: Option<u32>,
    /// Where we began, if we saw no SYN: what lies before it is new to us, not a retransmission.
    origin: Option<u32>,
    /// The latest gap that we gave up waiting for: what lies in it is new to us too.
    skipped: Option<(u32, u32)>,
    pub framer: Framer,
    /// The sequence number and a hash of the headers of the latest messages, newest first.
    recent: [Option<(u32, u32)>; 8],
}

impl Half {
    pub fn opened_at(sequence: u32) -> Self {
        Self { next: Some(sequence), framer: Framer::at_start(), ..Self::default() }
    }

    /// For a stream whose next wrapper begins at `sequence`.
    pub fn wrapped_at(sequence: u32, wrapping: Wrapping) -> Self {
        Self { framer: Framer::wrapped(wrapping), ..Self::opened_at(sequence) }
    }

    pub fn is_at(&self, sequence: u32) -> bool {
        self.next == Some(sequence)
    }

    /// Whether a segment that is about to be received is a keep-alive, or the next part of a message that has
    /// been counted. Any other may hold a start line that is cut in two.
    pub fn is_free(&self, buffer: &Buffer, sequence: u32, bytes: &[u8]) -> bool {
        matches!(bytes, b"\r\n" | b"\r\n\r\n") && !self.framer.is_in_start_line()
            || self.is_at(sequence) && self.framer.is_in_message() && buffer.pending.len() < FREE_BYTES
    }

    pub fn receive(&mut self, buffer: &mut Buffer, mut data: Data, sink: &mut Sink) {
        let is_text = || data.bytes.iter().take(32).copied().all(framer::is_text);
        let Some(next) = self.next else {
            let is_earliest =
                buffer.early.first().is_none_or(|first| distance(data.sequence, first.sequence) <= 0);
            // The middle of a message, whose beginning may still come.
            if !(is_earliest && starts_message(data.bytes))
                && (is_text() || !buffer.is_empty())
                && buffer.hold(data)
            {
                return;
            }
            if is_earliest {
                (self.next, self.origin) = (Some(data.sequence), Some(data.sequence));
                if starts_message(data.bytes) {
                    self.framer = Framer::at_start();
                }
            } else {
                self.flush(buffer, sink);
            }
            return self.receive(buffer, data, sink);
        };

        let ahead = distance(data.sequence, next);
        let is_unseen = ahead > 0 || self.is_before_origin(data.sequence);
        if ahead != 0 && (is_unseen || ahead < -WINDOW) {
            glimpse(data, sink);
            let is_worth_holding = self.framer.has_seen_sip || !self.framer.is_hunting() || is_text();
            if (-WINDOW..=WINDOW).contains(&ahead) && is_worth_holding && buffer.hold(data) {
                return;
            }
            self.flush(buffer, sink);
            if !self.is_at(data.sequence) {
                self.jump(buffer, data.sequence, sink);
            }
        } else if ahead < 0 && self.is_misnumbered(buffer, data, ahead.unsigned_abs() as usize) {
            if starts_message(data.bytes) {
                self.cut(buffer, sink);
                self.next = Some(data.sequence);
            } else {
                data.sequence = next;
            }
        }
        self.feed(buffer, data, sink);
        self.drain(buffer, sink);
    }

    /// The peer has answered with this acknowledgment. If it has more than we saw, stop waiting for it.
    pub fn acknowledged(&mut self, buffer: &mut Buffer, acknowledgment: Option<u32>, sink: &mut Sink) {
        let Some(first) = buffer.early.first() else { return };
        let lacked = self.next.unwrap_or(first.sequence.wrapping_sub(1));
        let peer_lacks_it_too = acknowledgment
            .is_some_and(|acknowledgment| (-WINDOW..=0).contains(&distance(acknowledgment, lacked)));
        let ready = if self.is_before_origin(first.sequence) {
            !self.framer.is_in_message()
        } else {
            !peer_lacks_it_too
        };
        if ready {
            self.flush(buffer, sink);
        }
    }

    /// Gives up all that the buffer holds.
    pub fn finish(&mut self, buffer: &mut Buffer, sink: &mut Sink) {
        self.flush(buffer, sink);
        self.cut(buffer, sink);
    }

    fn is_before_origin(&self, sequence: u32) -> bool {
        self.origin.is_some_and(|origin| distance(sequence, origin) < 0)
    }

    /// Whether a segment that claims to be a retransmission holds something else.
    fn is_misnumbered(&self, buffer: &Buffer, data: Data, behind: usize) -> bool {
        if let Some(at) = buffer.pending.len().checked_sub(behind) {
            // A keep-alive probe repeats the last byte as garbage (RFC 9293 section 3.8.4).
            return data.bytes.len() > 1
                && buffer.pending[at..].iter().zip(data.bytes).any(|(old, new)| old != new);
        }
        // What is pending may have come after a keep-alive or a whole message, in the same segment.
        let overlap = data.bytes.get(behind - buffer.pending.len()..).unwrap_or_default();
        let repeats_pending = !overlap.is_empty()
            && !buffer.pending.is_empty()
            && buffer.pending.iter().zip(overlap).all(|(old, new)| old == new);
        if repeats_pending || !starts_message(data.bytes) {
            return false;
        }
        let message = data.bytes.trim_ascii_start();
        let sequence = data.sequence.wrapping_add((data.bytes.len() - message.len()) as u32);
        let hash = header_length(message, 0).map(|_| fingerprint(message));
        let was_skipped = self
            .skipped
            .is_some_and(|(from, to)| distance(sequence, from) >= 0 && distance(sequence, to) < 0);
        let is_forgotten =
            !was_skipped && self.recent[7].is_some_and(|(oldest, _)| distance(sequence, oldest) < 0);
        let is_known =
            |&(start, known): &(u32, u32)| start == sequence && hash.is_none_or(|hash| hash == known);
        !is_forgotten && !self.recent.iter().flatten().any(is_known)
    }

    /// Passes the framer what is new in a segment that starts at or before `next`.
    fn feed(&mut self, buffer: &mut Buffer, data: Data, sink: &mut Sink) {
        let mut next = self.next.unwrap_or(data.sequence);
        let old = distance(next, data.sequence).max(0) as usize;
        if old >= data.bytes.len() + data.missing {
            return;
        }
        for chunk in data.bytes.get(old..).unwrap_or_default().chunks(CHUNK) {
            next = next.wrapping_add(chunk.len() as u32);
            let earlier =
                if buffer.pending.is_empty() { data.frames[0] } else { buffer.frames[0].min(data.frames[0]) };
            let latest =
                if buffer.pending.is_empty() { data.frames[1] } else { buffer.frames[1].max(data.frames[1]) };
            buffer.frames = [earlier, latest];
            let (recent, frames, wrapping) = (&mut self.recent, &mut buffer.frames, self.framer.wrapping());
            self.framer.push(&mut buffer.pending, chunk, &mut |part, bytes, back| {
                if part == Part::Glimpse {
                    return sink(Event::Message(part, bytes, *frames, wrapping));
                }
                let message = Some((next.wrapping_sub(back as u32), fingerprint(bytes)));
                if !recent.contains(&message) {
                    recent.copy_within(..7, 1);
                    recent[0] = message;
                    sink(Event::Message(part, bytes, *frames, wrapping));
                }
                *frames = data.frames;
            });
        }
        self.next = Some(data.sequence.wrapping_add((data.bytes.len() + data.missing) as u32));
        self.origin = self.origin.filter(|&origin| distance(next, origin) < WINDOW);
        if data.missing > 0 {
            self.cut(buffer, sink);
        }
    }

    /// Feeds the early segments that are no longer early.
    fn drain(&mut self, buffer: &mut Buffer, sink: &mut Sink) {
        let at = buffer.early.iter().take_while(|early| self.is_before_origin(early.sequence)).count();
        while buffer
            .early
            .get(at)
            .zip(self.next)
            .is_some_and(|(early, next)| distance(early.sequence, next) <= 0)
        {
            self.feed_early(buffer, at, sink);
        }
    }

    fn feed_early(&mut self, buffer: &mut Buffer, at: usize, sink: &mut Sink) {
        let Early { sequence, bytes, missing, frames } = buffer.early.remove(at);
        let mut early_bytes = std::mem::take(&mut buffer.early_bytes);
        self.feed(buffer, Data { sequence, bytes: &early_bytes[bytes], missing, frames }, sink);
        if buffer.early.is_empty() {
            early_bytes.clear();
        }
        buffer.early_bytes = early_bytes;
    }

    /// Feeds every early segment, over the gaps between them.
    fn flush(&mut self, buffer: &mut Buffer, sink: &mut Sink) {
        let reached = self.next;
        if let Some(first) = buffer.early.first().map(|first| first.sequence)
            && (self.next.is_none() || self.is_before_origin(first))
        {
            self.cut(buffer, sink);
            (self.next, self.origin) = (Some(first), Some(first));
        }
        while let Some(sequence) = buffer.early.first().map(|first| first.sequence) {
            if self.next.is_some_and(|next| distance(sequence, next) > 0) {
                self.jump(buffer, sequence, sink);
            }
            self.feed_early(buffer, 0, sink);
        }
        if let Some((reached, next)) = reached.zip(self.next)
            && distance(reached, next) > 0
        {
            self.cut(buffer, sink);
            self.next = Some(reached);
        }
    }

    fn jump(&mut self, buffer: &mut Buffer, sequence: u32, sink: &mut Sink) {
        if self.framer.has_seen_sip {
            sink(Event::Gap);
        }
        self.cut(buffer, sink);
        self.skipped = self.next.replace(sequence).map(|from| (from, sequence));
    }

    fn cut(&mut self, buffer: &mut Buffer, sink: &mut Sink) {
        let (frames, wrapping) = (buffer.frames, self.framer.wrapping());
        self.framer.gap(&mut buffer.pending, &mut |part, bytes, _| {
            sink(Event::Message(part, bytes, frames, wrapping))
        });
    }
}

/// A live connection must be promoted by a segment that is out of order too.
fn glimpse(data: Data, sink: &mut Sink) {
    if starts_message(data.bytes) {
        sink(Event::Message(Part::Glimpse, framer::whole_lines(data.bytes), data.frames, None));
    }
}

fn fingerprint(message: &[u8]) -> u32 {
    HashKey::FIXED.bytes(&message[..header_length(message, 0).unwrap_or(message.len())]) as u32
}
