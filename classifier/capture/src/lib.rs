//! Reads captures and SIP text files as people have them, and writes captures.
//!
//! [`Reader`] tells the format from the first bytes, never from a name, and needs no seeking. It lends each
//! frame straight out of its buffer. A damaged file gives all that comes before the damage, and a
//! [`Warning`].

mod ahead;
mod compression;
mod exported_pdu;
mod foreign;
mod input;
mod link;
mod nflog;
mod pcap;
mod pcapng;
mod syslog;
mod text;
mod writer;

use std::io::{self, Read};
use std::ops::Range;
use std::time::Duration;

use bluelight_classifier::Origin;
use bluelight_classifier::wire::LinkType;

use ahead::ReadAhead;
pub use foreign::mentions_sip;
use input::{Input, Source};
pub use writer::Writer;

/// No frame or block is longer, even with segmentation offload.
const MAX_RECORD: usize = 16 << 20;

/// One frame of a capture, or one message of a text file.
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    /// Counted from 1, as Wireshark does.
    pub number: u64,
    /// Since the Unix epoch; zero where the file has no times.
    pub time: Duration,
    /// `None` for a SIP message out of a text file or an exported PDU.
    pub link: Option<LinkType>,
    /// What the file holds of it.
    pub bytes: &'a [u8],
    /// Its length on the wire.
    pub original_length: usize,
}

/// Why a file can't be read at all.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The operating system's reason.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// It is something else.
    #[error("this is {what}, not a capture (pcap, pcapng) or a SIP message{cure}")]
    Foreign {
        /// What it is.
        what: &'static str,
        /// What to do about it, after a colon, or nothing.
        cure: &'static str,
    },
    /// It ends before any frame could begin.
    #[error("the capture is cut off inside its file header")]
    NoHeader,
    /// None of its frames is of a kind that we read.
    #[error("its link type is {}; we read Ethernet, Linux cooked, raw IP, loopback, NFLOG and exported PDUs", link::name(*.0))]
    LinkType(u32),
    /// A text file past the limit.
    #[error("a text file may hold {} MiB of SIP at most: split it", text::MAX_BYTES >> 20)]
    TextTooLong,
}

/// What a file lacks.
#[derive(Clone, Debug, Eq, PartialEq, thiserror::Error)]
pub enum Warning {
    /// It ends in the middle of a frame.
    #[error("the file is cut off at frame {0}; what it holds was read")]
    CutOff(u64),
    /// It makes no sense from some point on.
    #[error("the file is damaged at frame {0} ({1}); the rest was not read")]
    Damaged(u64, String),
    /// Frames were longer on the wire.
    #[error("{0} frames were truncated by a short snap length, so calls may be missed; capture with -s 0")]
    Snapped(u64),
    /// Frames of some interface are of a kind that we don't read.
    #[error("{frames} frames were passed over, because we don't read the link type {}", link::name(*.link_type))]
    LinkType {
        /// The last such link type.
        link_type: u32,
        /// How many frames.
        frames: u64,
    },
}

/// A frame as a format finds it.
struct Found {
    time: Duration,
    link_type: u32,
    /// In the input's buffer.
    bytes: Range<usize>,
    original_length: usize,
}

/// What is left of a frame without any header that the capturing tool gave it.
struct Contents {
    link: Option<LinkType>,
    origin: Option<Origin>,
    /// In the frame.
    bytes: Range<usize>,
}

/// Why a format can't go on.
enum Stop {
    End,
    /// With the part of the last frame that is there.
    CutOff(Option<Found>),
    Damaged(&'static str),
}

enum Format {
    Pcap(pcap::Pcap),
    Pcapng(pcapng::Pcapng),
    Text(text::Messages),
}

/// Reads pcap, pcapng or SIP text, plain or compressed with gzip, zstd or xz.
pub struct Reader<'a> {
    input: Input<'a>,
    format: Format,
    number: u64,
    snapped: u64,
    passed_over: (u32, u64),
    ended: bool,
    flaw: Option<Warning>,
}

impl<'a> Reader<'a> {
    /// Reads enough of `source` to know its format.
    pub fn new(source: impl Read + 'a) -> Result<Self, Error> {
        Self::of(Source::Plain(Box::new(source)))
    }

    /// As [`new`](Self::new), but another thread reads `source`, a little ahead. That is faster for a large file.
    pub fn reading_ahead(source: impl Read + Send + 'static) -> Result<Self, Error> {
        Self::of(Source::Ahead(ReadAhead::start(source).map_err(Error::Io)?))
    }

    fn of(source: Source<'a>) -> Result<Self, Error> {
        let mut input = compression::undo(Input::new(source))?;
        let format = match input.peek(4).first_chunk().copied() {
            Some(pcapng::MAGIC) => Ok(Format::Pcapng(pcapng::Pcapng::default())),
            Some(magic) if pcap::has_magic(magic) => pcap::Pcap::new(&mut input).map(Format::Pcap),
            _ => text::Messages::new(&mut input).map(Format::Text),
        };
        // Blank lines before a SIP message can spell pcapng's magic number.
        let format = match format {
            Ok(Format::Pcapng(_))
                if !pcapng::has_byte_order(input.peek(12)) && input.peek(12).len() >= 12 =>
            {
                text::Messages::new(&mut input).map(Format::Text)
            }
            format => format,
        };
        let format = format.map_err(|error| input.take_error().map_or(error, Error::Io))?;
        Ok(Self { input, format, number: 0, snapped: 0, passed_over: (0, 0), ended: false, flaw: None })
    }

    /// Whether this is a text file of SIP messages.
    pub fn is_text(&self) -> bool {
        matches!(self.format, Format::Text(_))
    }

    /// The next record, or `None` at the end. Frames of a link type that we don't read are passed over.
    #[inline(always)]
    pub fn next_record(&mut self) -> Option<Record<'_>> {
        self.next_with_origin().map(|(record, _)| record)
    }

    /// As [`next_record`](Self::next_record), and for an exported PDU that is no frame, where it went.
    #[inline(always)]
    pub fn next_with_origin(&mut self) -> Option<(Record<'_>, Option<Origin>)> {
        let (Contents { link, origin, bytes }, found) = loop {
            let found = match &mut self.format {
                _ if self.ended => return None,
                Format::Pcap(pcap) => pcap.next(&mut self.input),
                Format::Pcapng(pcapng) => pcapng.next(&mut self.input),
                Format::Text(_) => return self.next_message().map(|record| (record, None)),
            };
            let found = match found {
                Ok(found) => found,
                Err(stop) => self.stop(stop)?,
            };
            self.number += 1;
            let frame = self.input.bytes(found.bytes.clone());
            let contents = match (link::from_number(found.link_type), found.link_type) {
                (link @ Some(_), _) => Some(Contents { link, origin: None, bytes: 0..frame.len() }),
                (None, link::NFLOG) => nflog::contents(frame),
                (None, link::EXPORTED_PDU) => exported_pdu::contents(frame),
                (None, other) => {
                    self.passed_over = (other, self.passed_over.1 + 1);
                    None
                }
            };
            if let Some(contents) = contents {
                break (contents, found);
            }
        };
        // Some drivers count the four bytes of the frame check sequence but don't deliver them.
        self.snapped += u64::from(found.original_length > found.bytes.len() + 4 && !self.ended);
        let Found { time, bytes: frame, original_length, .. } = found;
        let original_length = original_length.saturating_sub(frame.len() - bytes.len());
        let bytes = self.input.bytes(frame.start + bytes.start..frame.start + bytes.end);
        Some((Record { number: self.number, time, link, bytes, original_length }, origin))
    }

    fn next_message(&mut self) -> Option<Record<'_>> {
        let Format::Text(messages) = &mut self.format else { return None };
        let bytes = messages.next()?;
        self.number += 1;
        Some(Record {
            number: self.number,
            time: Duration::ZERO,
            link: None,
            bytes,
            original_length: bytes.len(),
        })
    }

    #[cold]
    fn stop(&mut self, stop: Stop) -> Option<Found> {
        self.ended = true;
        let frame = self.number + 1;
        let (flaw, last) = match stop {
            Stop::End => (None, None),
            Stop::CutOff(last) => (Some(Warning::CutOff(frame)), last),
            Stop::Damaged(why) => (Some(Warning::Damaged(frame, why.to_owned())), None),
        };
        self.flaw = flaw;
        last
    }

    /// What the file lacked. Call it after the last record.
    pub fn finish(mut self) -> Result<Vec<Warning>, Error> {
        let (link_type, frames) = self.passed_over;
        if frames > 0 && frames == self.number {
            return Err(Error::LinkType(link_type));
        }
        let flaw = match self.input.take_error() {
            Some(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                self.flaw.or(Some(Warning::CutOff(self.number + 1)))
            }
            Some(error) if error.raw_os_error().is_some() => return Err(error.into()),
            Some(error) => Some(Warning::Damaged(self.number + 1, error.to_string())),
            None => self.flaw,
        };
        let snapped = (self.snapped > 0).then_some(Warning::Snapped(self.snapped));
        let passed_over = (frames > 0).then_some(Warning::LinkType { link_type, frames });
        Ok([flaw, snapped, passed_over].into_iter().flatten().collect())
    }
}
