//! A text file that is decoded a block at a time, so that a large table is never in memory whole.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read, Seek};
use std::path::{Path, PathBuf};

use encoding_rs::Decoder;

use crate::Fault;
use crate::encoding::{self, MAX_FILE, unreadable};

const BLOCK: usize = 1 << 20;

pub(crate) trait Source: BufRead + Seek + Send + Sync {}

impl<T: BufRead + Seek + Send + Sync> Source for T {}

/// Reading it gives UTF-8 in which every line ends with a line feed alone.
pub struct TextFile {
    pub(crate) path: PathBuf,
    source: Box<dyn Source>,
    decoder: Decoder,
    /// The decoded text, how much of it was read, and how much of that is no longer needed.
    text: String,
    read: usize,
    released: usize,
    /// Whether the last block ended with a carriage return, whose line feed may start the next.
    after_return: bool,
    has_ended: bool,
    /// Whether some bytes could not be decoded, and became U+FFFD.
    pub(crate) is_damaged: bool,
}

impl TextFile {
    /// Opens a file of at most [`MAX_FILE`] bytes. A pipe can't be read twice, so it is kept in memory.
    pub fn open(path: &Path) -> Result<Self, Fault> {
        if path.metadata().is_ok_and(|metadata| metadata.is_file() && metadata.len() <= MAX_FILE) {
            Self::new(path, BufReader::new(File::open(path).map_err(unreadable(path))?))
        } else {
            Self::new(path, Cursor::new(encoding::read_bytes(path, MAX_FILE)?))
        }
    }

    pub(crate) fn new(path: &Path, mut source: impl Source + 'static) -> Result<Self, Fault> {
        let sample = sample(&mut source).map_err(unreadable(path))?;
        let encoding = encoding::detect(&sample).map_err(|message| Fault::new(path, message))?;
        let mut file = Self {
            path: path.to_owned(),
            source: Box::new(source),
            decoder: encoding.new_decoder_with_bom_removal(),
            text: String::new(),
            read: 0,
            released: 0,
            after_return: false,
            has_ended: false,
            is_damaged: false,
        };
        file.decode_block().map_err(unreadable(path))?;
        Ok(file)
    }

    /// The first mebibyte or so, as long as nothing has been read.
    pub fn start(&self) -> &str {
        &self.text
    }

    /// A warning if the encoding had to be guessed.
    pub fn doubt(&self) -> Option<Fault> {
        encoding::doubt(&self.path, self.decoder.encoding())
    }

    /// All of the text, for a format that can't be read in pieces.
    pub fn into_string(mut self) -> Result<String, Fault> {
        while !self.has_ended {
            self.decode_block().map_err(unreadable(&self.path))?;
        }
        match self.text.find(char::REPLACEMENT_CHARACTER).filter(|_| self.is_damaged) {
            Some(at) => Err(Fault::new(&self.path, encoding::damage_after(&self.text[..at]))),
            None => Ok(self.text),
        }
    }

    /// The next `length` bytes of the text, for the last time. Any of them that are unread are skipped.
    pub(crate) fn release(&mut self, length: usize) -> &str {
        let text = self.text.get(self.released..self.released + length).unwrap_or_default();
        self.released += text.len();
        self.read = self.read.max(self.released);
        text
    }

    fn decode_block(&mut self) -> io::Result<()> {
        self.text.drain(..self.released);
        self.read -= std::mem::take(&mut self.released);
        let mut bytes = Vec::new();
        self.has_ended = self.source.by_ref().take(BLOCK as u64).read_to_end(&mut bytes)? < BLOCK;
        let mut block = String::with_capacity(self.decoder.max_utf8_buffer_length(bytes.len()).unwrap_or(0));
        self.is_damaged |= self.decoder.decode_to_string(&bytes, &mut block, self.has_ended).2;
        let rest = block.strip_prefix('\n').filter(|_| self.after_return).unwrap_or(&block);
        // Old programs pad a file with zeros, or end it with Ctrl-Z.
        let rest = if self.has_ended { rest.trim_end_matches(['\0', '\u{1a}']) } else { rest };
        self.text.push_str(&rest.replace("\r\n", "\n").replace('\r', "\n"));
        self.after_return = block.ends_with('\r');
        Ok(())
    }
}

impl Read for TextFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.read == self.text.len() && !self.has_ended {
            self.decode_block()?;
        }
        let length = (&self.text.as_bytes()[self.read..]).read(buffer)?;
        self.read += length;
        Ok(length)
    }
}

/// What tells encodings apart: the start of the file, and a block of lines that aren't ASCII, wherever they are.
/// The other lines are left empty, so that a fault still has the right line number.
fn sample(source: &mut impl Source) -> io::Result<Vec<u8>> {
    let (mut sample, mut line, mut kept) = (Vec::new(), Vec::new(), 0);
    while kept < BLOCK && source.read_until(b'\n', &mut line)? > 0 {
        let is_telling = sample.len() < 1_024 || !line.is_ascii();
        sample.extend_from_slice(if is_telling { &line } else { b"\n" });
        kept += if is_telling { line.len() } else { 0 };
        line.clear();
    }
    source.rewind()?;
    Ok(sample)
}
