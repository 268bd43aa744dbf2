//! Cuts a TCP or TLS stream into messages (RFC 3261 section 18.3).
//!
//! Content-Length is believed until the stream shows it to be wrong: until what follows the body is no message, or
//! the rest of the body doesn't come. Only then does a start line within a body count, so that text in a correct
//! message can't pass for a message of its own.

use std::time::Duration;

use bluelight_classifier::limits::MESSAGE_BYTES;
use bytes::{Buf, Bytes, BytesMut};

use crate::framing::{BodyKind, is_start_line, may_become_start_line, start_within};
use crate::{Message, Name};

/// How long to wait for more of a message that looks whole.
const BRIEFLY: Duration = Duration::from_millis(250);

/// How long to wait for more of one that doesn't. TCP needs this long to resend a segment that was lost twice.
const AT_LENGTH: Duration = Duration::from_millis(2500);

/// What a stream held next.
#[derive(Debug)]
pub enum Frame {
    /// A whole message.
    Message(Bytes),
    /// A keep-alive, to be answered with one CRLF (RFC 5626 section 4.4.1).
    Ping,
}

/// The next message's start can't be found, so the connection is of no more use.
#[derive(Debug, Eq, PartialEq)]
pub struct Unframeable;

/// A message whose header block has come. Its places are offsets in the buffer.
#[derive(Debug)]
struct Body {
    kind: BodyKind,
    start: usize,
    /// Where Content-Length says that it ends; `start` if there is none.
    end: usize,
    has_length: bool,
    /// The first start line before `end`.
    inner_start: Option<usize>,
    /// Whether something other than a message follows `end`.
    has_overrun: bool,
}

impl Body {
    /// Takes the next whole line, which starts at `at`. Returns the message's end if the line shows it.
    fn read_line(&mut self, line: &[u8], at: usize) -> Option<usize> {
        let start = start_within(line).map(|offset| at + offset);
        let beyond = line.get(self.end.saturating_sub(at)..).unwrap_or_default();
        if beyond.trim_ascii().is_empty() {
            self.inner_start = self.inner_start.or(start);
            return None;
        }
        if !self.has_overrun && is_start_line(beyond) && may_become_start_line(beyond) {
            return Some(self.end);
        } else if !self.has_overrun && is_start_line(beyond) && start.is_none_or(|start| start >= self.end) {
            // A few letters before a known method are the end of a body that was stated too short.
            let is_glued = |start: &usize| !line[..start - at].trim_ascii().is_empty();
            return Some(start.filter(is_glued).unwrap_or(self.end));
        }
        self.has_overrun = true;
        self.inner_start.or(start)
    }

    /// The message's end, if all of `buffer` shows it. The last line starts at `line`, and is not whole.
    fn end_in(&self, buffer: &[u8], line: usize) -> Option<usize> {
        let stated = buffer.get(self.start..self.end)?;
        if self.has_overrun || (!self.has_length && self.kind != BodyKind::None) {
            return self.kind.is_closed(&buffer[self.start..]).then_some(buffer.len());
        }
        let next = &buffer[line.max(self.end)..];
        let next = &next[..next.len().min(16)];
        let may_end = stated.is_empty() || self.kind.may_end(stated);
        (may_end && may_become_start_line(next.trim_ascii_start())).then_some(self.end)
    }
}

/// The unread part of a stream. How it is cut into reads adds nothing to the cost.
#[derive(Debug, Default)]
pub struct Deframer {
    buffer: BytesMut,
    /// Where the first line that is not whole starts, and how far it has been searched for its end.
    line: usize,
    searched: usize,
    body: Option<Body>,
    /// What is left of a body that was too long to keep.
    skipping: usize,
    /// The bytes since the last message that were part of none. `None` before the first message.
    stray: Option<usize>,
    blank_lines: u8,
}

impl Deframer {
    /// Where to put what is read.
    pub fn buffer(&mut self) -> &mut BytesMut {
        self.buffer.reserve(2048);
        &mut self.buffer
    }

    /// Whether part of a message has arrived.
    pub fn is_within_a_message(&self) -> bool {
        !self.buffer.is_empty()
    }

    /// How long the stream may be quiet before it is time to [`flush`](Self::flush), if a body is unfinished.
    pub fn patience(&self) -> Option<Duration> {
        let body = self.body.as_ref()?;
        let content = &self.buffer[body.start..];
        let looks_whole = if self.buffer.len() < body.end {
            body.kind.is_closed(content) && body.inner_start.is_none()
        } else if body.has_length && !body.has_overrun {
            true
        } else {
            !content.is_empty() && body.kind.may_end(content)
        };
        Some(if looks_whole { BRIEFLY } else { AT_LENGTH })
    }

    /// Whether what is arriving seems to be later messages, and so is no reason to wait longer for this one.
    pub fn may_have_missed_an_end(&self) -> bool {
        self.body.as_ref().is_some_and(|body| body.inner_start.is_some())
    }

    /// Gives up waiting for the rest of a body, and returns the message as it is.
    pub fn flush(&mut self) -> Option<Frame> {
        let body = self.body.as_ref()?;
        let is_as_stated = |rest: &[u8]| body.has_length && may_become_start_line(rest.trim_ascii_start());
        let end = match self.buffer.get(body.end..) {
            Some(rest) if is_as_stated(rest) => body.end,
            _ => body.inner_start.unwrap_or(self.buffer.len()),
        };
        Some(self.cut(end))
    }

    /// The next frame, or `None` until more has been read. A message over the size limit is cut to it: the
    /// call in it still goes through.
    pub fn next_frame(&mut self) -> Result<Option<Frame>, Unframeable> {
        let skipped = self.skipping.min(self.buffer.len());
        self.buffer.advance(skipped);
        self.skipping -= skipped;
        while self.body.is_none() {
            if self.take_ping() {
                return Ok(Some(Frame::Ping));
            }
            let Some(line) = self.next_line() else {
                let unframed = self.buffer.len() + self.stray.unwrap_or(0);
                return if unframed < MESSAGE_BYTES { Ok(None) } else { Err(Unframeable) };
            };
            self.read_head(line)?;
        }
        Ok(self.find_end().map(|end| self.cut(end)))
    }

    fn take_ping(&mut self) -> bool {
        while let Some(byte @ (b'\r' | b'\n')) = self.buffer.first().copied() {
            self.discard(1);
            self.blank_lines += u8::from(byte == b'\n');
            if self.blank_lines == 2 {
                self.blank_lines = 0;
                return true;
            }
        }
        false
    }

    fn next_line(&mut self) -> Option<std::ops::Range<usize>> {
        let found = memchr::memchr(b'\n', &self.buffer[self.searched..]);
        self.searched = found.map_or(self.buffer.len(), |at| self.searched + at + 1);
        found.map(|_| std::mem::replace(&mut self.line, self.searched)..self.searched)
    }

    fn read_head(&mut self, line: std::ops::Range<usize>) -> Result<(), Unframeable> {
        let text = &self.buffer[line.clone()];
        if line.end > MESSAGE_BYTES {
            return Err(Unframeable);
        } else if line.start == 0 && !is_start_line(text) {
            // The late end of a body that was given up on. A stream that starts this way is not SIP at all.
            let length = start_within(text).filter(|at| *at > 0).unwrap_or(line.end);
            self.stray = Some(self.stray.ok_or(Unframeable)? + length);
            self.discard(length);
        } else if matches!(text, b"\n" | b"\r\n") {
            // A status code out of range is the relay's to drop, and no reason to lose the connection.
            let head = Message::parse(Bytes::copy_from_slice(&self.buffer[..line.end])).ok();
            let length = head.as_ref().and_then(|head| head.number(Name::ContentLength));
            self.body = Some(Body {
                kind: head.as_ref().map_or(BodyKind::None, Message::body_kind),
                start: line.end,
                end: line.end.saturating_add(length.unwrap_or(0) as usize),
                has_length: length.is_some(),
                inner_start: None,
                has_overrun: false,
            });
        }
        Ok(())
    }

    fn find_end(&mut self) -> Option<usize> {
        while let Some(line) = self.next_line() {
            if let Some(end) = self.body.as_mut()?.read_line(&self.buffer[line.clone()], line.start) {
                return Some(end);
            }
        }
        let body = self.body.as_ref()?;
        let overlong = body.inner_start.unwrap_or(body.end.max(self.buffer.len()));
        body.end_in(&self.buffer, self.line).or((self.buffer.len() > MESSAGE_BYTES).then_some(overlong))
    }

    fn cut(&mut self, end: usize) -> Frame {
        let present = end.min(self.buffer.len());
        // A copy, so that a message kept for a call doesn't pin the connection's buffer.
        let message = Bytes::copy_from_slice(&self.buffer[..present.min(MESSAGE_BYTES)]);
        self.discard(present);
        (self.body, self.skipping, self.stray, self.blank_lines) = (None, end - present, Some(0), 0);
        Frame::Message(message)
    }

    fn discard(&mut self, length: usize) {
        self.buffer.advance(length);
        (self.line, self.searched) = (0, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frames(stream: &[u8], step: usize) -> Result<Vec<Bytes>, Unframeable> {
        let (mut deframer, mut frames) = (Deframer::default(), Vec::new());
        for piece in stream.chunks(step) {
            deframer.buffer().extend_from_slice(piece);
            while let Some(frame) = deframer.next_frame()? {
                frames.push(if let Frame::Message(bytes) = frame { bytes } else { "ping".into() });
            }
        }
        Ok(frames)
    }

    #[test]
    fn messages_are_the_same_however_the_stream_is_cut() {
        let (first, second) = ("INFO sip:a SIP/2.0\r\nl: 4\r\n\r\n\r\n\r\n", "SIP/2.0 200 OK\nVia: x\n\n");
        let stream = format!("\r\n{first}\r\n\r\n{second}");
        for step in 1..=stream.len() {
            assert_eq!(frames(stream.as_bytes(), step).unwrap(), [first, "ping", second], "{step}");
        }
    }

    /// The body of each message, when the stream then goes quiet.
    fn bodies(stream: &str, step: usize) -> Vec<(String, String)> {
        let (mut deframer, mut frames) = (Deframer::default(), Vec::new());
        for piece in stream.as_bytes().chunks(step) {
            deframer.buffer().extend_from_slice(piece);
            frames.extend(std::iter::from_fn(|| deframer.next_frame().unwrap()));
        }
        frames.extend(std::iter::from_fn(|| deframer.next_frame().unwrap().or_else(|| deframer.flush())));
        let read = |frame| {
            let Frame::Message(bytes) = frame else { return None };
            let message = Message::parse(bytes).unwrap();
            Some((message.method().to_owned(), String::from_utf8_lossy(message.body()).trim().to_owned()))
        };
        frames.into_iter().filter_map(read).collect()
    }

    #[test]
    fn a_wrong_or_missing_length_loses_neither_the_body_nor_the_next_message() {
        let ack = "ACK sip:a SIP/2.0\r\nVia: SIP/2.0/TCP h\r\nl: 0\r\n\r\n";
        for (media_type, body) in [
            ("multipart/mixed;boundary=b", "--b\r\nContent-Type: a/b\r\n\r\n<a/>\r\n--b--\r\n"),
            ("multipart/mixed;boundary=b", "--b\r\n\r\n<a/>\r\n--b--"),
            ("application/sdp", "v=0\r\nm=audio 4 RTP/AVP 0\r\n"),
            ("application/pidf+xml", "<a>\r\n<b/></a>"),
        ] {
            let lengths = (0..body.len() + 2 * ack.len() + 9).map(|length| format!("l: {length}\r\n"));
            for length in lengths.chain(["", "l: many\r\n", "l: 99999999\r\n"].map(String::from)) {
                for count in [0, 1, 3] {
                    // A length that ends just where a later message does can't be told from a right one.
                    let swallows = |acks: usize| {
                        (0..=4).any(|short| {
                            length == format!("l: {}\r\n", body.len() + acks * ack.len() - short)
                        })
                    };
                    if (1..=count).any(swallows) {
                        continue;
                    }
                    let stream = format!(
                        "INVITE sip:a SIP/2.0\r\nc: {media_type}\r\n{length}\r\n{body}{}",
                        ack.repeat(count)
                    );
                    let mut wanted = vec![("ACK".to_owned(), String::new()); count];
                    wanted.insert(0, ("INVITE".to_owned(), body.trim().to_owned()));
                    assert_eq!(bodies(&stream, stream.len()), wanted, "{stream}");
                }
            }
        }
    }

    #[test]
    fn a_message_within_a_body_of_the_right_length_stays_text() {
        for media_type in ["text/plain", "application/sdp", "multipart/mixed;boundary=b", "message/sipfrag"] {
            let body = "--b--\r\nINVITE urn:service:sos SIP/2.0\r\nl: 0\r\n\r\nPR";
            let head = format!("MESSAGE sip:a SIP/2.0\r\nc: {media_type}\r\nl: {}\r\n\r\n", body.len());
            let stream = format!("{head}{body}ACK sip:a SIP/2.0\r\n\r\n");
            for step in 1..=stream.len() {
                let wanted = [("MESSAGE".to_owned(), body.to_owned()), ("ACK".to_owned(), String::new())];
                assert_eq!(bodies(&stream, step), wanted, "{media_type} {step}");
            }
        }
    }

    #[test]
    fn the_late_end_of_a_body_is_skipped_but_another_protocol_is_refused() {
        let bye = "BYE sip:a SIP/2.0\r\n\r\n";
        assert_eq!(frames(format!("{bye}a=x\r\n</a>{bye}").as_bytes(), bye.len()).unwrap(), [bye, bye]);
        assert_eq!(frames(b"GET / HTTP/1.1\r\n\r\n", 5), Err(Unframeable));
    }

    #[test]
    fn an_overlong_body_is_cut_and_the_stream_goes_on() {
        let next = "BYE sip:a SIP/2.0\r\n\r\n";
        let stream = format!("INVITE sip:a SIP/2.0\r\nl: 300000\r\n\r\n{}{next}", "x".repeat(300_000));
        let frames = frames(stream.as_bytes(), 5000).unwrap();
        assert_eq!((frames[0].len(), &frames[1][..]), (MESSAGE_BYTES, next.as_bytes()));
    }

    #[test]
    fn an_endless_header_block_is_refused() {
        assert_eq!(frames(&vec![b'a'; MESSAGE_BYTES + 1], 4096), Err(Unframeable));
    }
}
