//! Cuts a TCP or TLS stream into messages (RFC 3261 section 18.3).

use bluelight_classifier::limits::MESSAGE_BYTES;
use bytes::{Buf, Bytes, BytesMut};

use super::{Message, Name};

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

/// The unread part of a stream. Each byte is searched once, however it arrives.
#[derive(Debug, Default)]
pub struct Deframer {
    buffer: BytesMut,
    searched: usize,
    /// The length of the message at the front, once its header block is whole.
    length: Option<usize>,
    /// What is left of a body that was too long to keep.
    skipping: usize,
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

    /// The next frame, or `None` until more has been read. A message over the size limit is cut to it: the
    /// call in it still goes through.
    pub fn next_frame(&mut self) -> Result<Option<Frame>, Unframeable> {
        let skipped = self.skipping.min(self.buffer.len());
        self.buffer.advance(skipped);
        self.skipping -= skipped;
        while let Some(byte @ (b'\r' | b'\n')) = self.buffer.first().copied() {
            self.buffer.advance(1);
            self.blank_lines += u8::from(byte == b'\n');
            if self.blank_lines == 2 {
                self.blank_lines = 0;
                return Ok(Some(Frame::Ping));
            }
        }
        if self.length.is_none() {
            self.length = self.measure()?;
        }
        let Some(length) = self.length else { return Ok(None) };
        let kept = length.min(MESSAGE_BYTES);
        if self.buffer.len() < kept {
            return Ok(None);
        }
        // A copy, so that a message kept for a call doesn't pin the connection's buffer.
        let message = Bytes::copy_from_slice(&self.buffer[..kept]);
        self.buffer.advance(kept);
        (self.searched, self.length, self.skipping, self.blank_lines) = (0, None, length - kept, 0);
        Ok(Some(Frame::Message(message)))
    }

    fn measure(&mut self) -> Result<Option<usize>, Unframeable> {
        let mut line_ends =
            memchr::memchr_iter(b'\n', &self.buffer[self.searched..]).map(|at| at + self.searched);
        let end = line_ends.find(|&at| matches!(self.buffer[..at], [.., b'\n'] | [.., b'\n', b'\r']));
        let Some(end) = end.filter(|end| *end < MESSAGE_BYTES) else {
            self.searched = self.buffer.len();
            return if self.searched < MESSAGE_BYTES { Ok(None) } else { Err(Unframeable) };
        };
        let head = Message::parse(Bytes::copy_from_slice(&self.buffer[..=end])).map_err(|_| Unframeable)?;
        Ok(Some(end + 1 + head.number(Name::ContentLength).unwrap_or(0) as usize))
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
