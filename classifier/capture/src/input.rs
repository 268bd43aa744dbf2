//! A buffer over a stream, and numbers in either byte order.

use std::io::{self, ErrorKind, Read};
use std::ops::Range;

use crate::ahead::{HEADROOM, ReadAhead};

/// Small enough to stay in the processor's cache between the read and its use.
const BUFFER: usize = 64 * 1024;

pub(crate) enum Source<'a> {
    Plain(Box<dyn Read + 'a>),
    Ahead(ReadAhead),
}

impl Read for Source<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Plain(source) => source.read(buffer),
            Self::Ahead(source) => source.read(buffer),
        }
    }
}

/// An error ends the stream and is kept, so that what came before it is still read.
pub(crate) struct Input<'a> {
    source: Source<'a>,
    buffer: Vec<u8>,
    unread: Range<usize>,
    error: Option<io::Error>,
}

impl<'a> Input<'a> {
    pub fn new(source: Source<'a>) -> Self {
        Self { source, buffer: vec![0; BUFFER], unread: 0..0, error: None }
    }

    /// The unread bytes: at least `wanted` of them, unless the stream ends first.
    #[inline]
    pub fn peek(&mut self, wanted: usize) -> &[u8] {
        if self.unread.len() < wanted {
            self.fill(wanted);
        }
        &self.buffer[self.unread.clone()]
    }

    fn fill(&mut self, wanted: usize) {
        if let Source::Ahead(source) = &mut self.source
            && self.unread.len() <= HEADROOM
        {
            match source.next_chunk() {
                Ok(Some((mut buffer, new))) => {
                    let start = new.start - self.unread.len();
                    buffer[start..new.start].copy_from_slice(&self.buffer[self.unread.clone()]);
                    source.give_back(std::mem::replace(&mut self.buffer, buffer));
                    self.unread = start..new.end;
                }
                Ok(None) => {}
                Err(error) => self.error = Some(error),
            }
            if self.unread.len() >= wanted {
                return;
            }
        }
        self.buffer.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        while self.unread.end < wanted && self.error.is_none() {
            // Growing with the data, not with what a header claims, keeps a damaged file cheap.
            if self.unread.end == self.buffer.len() {
                self.buffer.resize(wanted.min(2 * self.buffer.len()), 0);
            }
            match self.source.read(&mut self.buffer[self.unread.end..]) {
                Ok(0) => break,
                Ok(length) => self.unread.end += length,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => self.error = Some(error),
            }
        }
    }

    /// Passes up to `length` peeked bytes. Their range is good for [`bytes`](Self::bytes) until the next peek.
    #[inline]
    pub fn consume(&mut self, length: usize) -> Range<usize> {
        let start = self.unread.start;
        self.unread.start += length.min(self.unread.len());
        start..self.unread.start
    }

    #[inline]
    pub fn bytes(&self, range: Range<usize>) -> &[u8] {
        &self.buffer[range]
    }

    pub fn take_error(&mut self) -> Option<io::Error> {
        self.error.take()
    }

    /// The unread bytes and the rest of the stream.
    pub fn into_parts(self) -> (Vec<u8>, Source<'a>) {
        (self.buffer[self.unread].to_vec(), self.source)
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) enum ByteOrder {
    #[default]
    Little,
    Big,
}

impl ByteOrder {
    /// The `N` bytes at `at` as a number.
    #[inline]
    pub fn read<const N: usize>(self, bytes: &[u8], at: usize) -> Option<u64> {
        let mut number = [0; 8];
        number[..N].copy_from_slice(bytes.get(at..)?.first_chunk::<N>()?);
        Some(match self {
            Self::Little => u64::from_le_bytes(number),
            Self::Big => u64::from_be_bytes(number) >> (64 - 8 * N),
        })
    }
}
