//! Reads a file on a thread of its own. Copying it out of the kernel takes a third as long as classifying it.

use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread;

/// Each chunk has room in front for the end of the one before, so that a record in both is joined cheaply.
pub(crate) const HEADROOM: usize = 16 * 1024;
const CHUNK: usize = HEADROOM + 256 * 1024;
const CHUNKS: usize = 4;

/// A buffer, and the part of it that has not been used.
pub(crate) type Chunk = (Vec<u8>, Range<usize>);

pub(crate) struct ReadAhead {
    filled: Receiver<io::Result<Chunk>>,
    used: SyncSender<Vec<u8>>,
    /// One that `read` has given a part of.
    begun: Option<Chunk>,
}

impl ReadAhead {
    /// The thread ends with the source, or when this is dropped.
    pub fn start(mut source: impl Read + Send + 'static) -> io::Result<Self> {
        let ((fill, filled), (used, empty)) = (sync_channel(CHUNKS), sync_channel::<Vec<u8>>(CHUNKS));
        thread::Builder::new().name("read-ahead".to_owned()).spawn(move || {
            for mut buffer in std::iter::repeat_n(Vec::new(), CHUNKS).chain(empty) {
                buffer.resize(CHUNK, 0);
                let read = loop {
                    match source.read(&mut buffer[HEADROOM..]) {
                        Err(error) if error.kind() == ErrorKind::Interrupted => {}
                        Ok(0) => return,
                        read => break read,
                    }
                };
                let has_failed = read.is_err();
                if fill.send(read.map(|length| (buffer, HEADROOM..HEADROOM + length))).is_err() || has_failed
                {
                    return;
                }
            }
        })?;
        Ok(Self { filled, used, begun: None })
    }

    /// `None` at the end. Give a buffer [`back`](Self::give_back) for each one taken.
    pub fn next_chunk(&mut self) -> io::Result<Option<Chunk>> {
        self.begun.take().map(Ok).or_else(|| self.filled.recv().ok()).transpose()
    }

    pub fn give_back(&self, buffer: Vec<u8>) {
        let _ = self.used.try_send(buffer);
    }
}

impl Read for ReadAhead {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let Some((buffer, mut unread)) = self.next_chunk()? else { return Ok(0) };
        let length = (&buffer[unread.clone()]).read(into)?;
        unread.start += length;
        if unread.is_empty() {
            self.give_back(buffer);
        } else {
            self.begun = Some((buffer, unread));
        }
        Ok(length)
    }
}
