//! `--write`: saves the frames of emergency calls, in their original order.
//!
//! A fragment or segment can come long before the frame that shows what it is part of, so those frames pass
//! through a window of bounded size before they are written or forgotten.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufWriter};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bluelight_capture::{Record, Writer};
use bluelight_classifier::wire::{Content, Datagram, LinkType, Packet, ethernet_header};
use bluelight_classifier::{Class, Flow, FrameId, Observer, Ruling, Seen, Side, Transport};

use super::rows::has_addresses;

const WINDOW_BYTES: usize = 32 << 20;

struct Recent {
    number: FrameId,
    time: Duration,
    link: LinkType,
    bytes: Vec<u8>,
    original_length: usize,
    stream: Option<Flow>,
    /// False while it waits for the rest of its datagram.
    is_read: bool,
    is_wanted: bool,
}

impl Recent {
    fn size(&self) -> usize {
        size_of::<Self>() + self.bytes.len()
    }
}

pub struct Saver {
    writer: Writer<BufWriter<File>>,
    window: VecDeque<Recent>,
    window_bytes: usize,
    /// The time of the record being read, if that is a message with no frame.
    unframed: Option<Duration>,
    saved: u64,
    /// Messages that began before the window.
    missed: u64,
    failed: Option<io::Error>,
}

impl Saver {
    pub fn new(file: File) -> io::Result<Self> {
        let writer = Writer::new(BufWriter::new(file))?;
        Ok(Self {
            writer,
            window: VecDeque::new(),
            window_bytes: 0,
            unframed: None,
            saved: 0,
            missed: 0,
            failed: None,
        })
    }

    /// Takes a record before the engine reads it.
    pub fn offer(&mut self, record: &Record) {
        // Whether a whole datagram is wanted is known by now.
        let is_settled = |recent: &mut Recent| recent.is_read && !recent.is_wanted && recent.stream.is_none();
        self.window_bytes -= self.window.pop_back_if(is_settled).map_or(0, |recent| recent.size());
        self.shrink_to(WINDOW_BYTES);
        self.unframed = record.link.is_none().then_some(record.time);
        let Some(link) = record.link else { return };
        let stream = Packet::parse(link, record.bytes).and_then(|packet| {
            let Content::Tcp(tcp) = packet.content else { return None };
            let (source, destination) =
                ((packet.source, tcp.ports().0).into(), (packet.destination, tcp.ports().1).into());
            Some(Flow { source, destination, transport: Transport::Tcp })
        });
        let Record { number, time, original_length, .. } = *record;
        let recent = Recent {
            number,
            time,
            link,
            bytes: record.bytes.to_vec(),
            original_length,
            stream,
            is_read: false,
            is_wanted: false,
        };
        self.window_bytes += recent.size();
        self.window.push_back(recent);
    }

    pub fn end_file(&mut self) {
        self.shrink_to(0);
    }

    /// The frames saved, and the messages that lack some.
    pub fn finish(self) -> io::Result<(u64, u64)> {
        self.failed.map_or_else(|| self.writer.finish(), Err).map(|_| (self.saved, self.missed))
    }

    fn shrink_to(&mut self, bytes: usize) {
        while self.window_bytes > bytes
            && let Some(recent) = self.window.pop_front()
        {
            self.window_bytes -= recent.size();
            if recent.is_wanted {
                self.write(recent.time, recent.link, &recent.bytes, recent.original_length);
            }
        }
    }

    fn write(&mut self, time: Duration, link: LinkType, frame: &[u8], original_length: usize) {
        self.saved += 1;
        self.failed = self.failed.take().or(self.writer.write(time, link, frame, original_length).err());
    }

    fn position(&self, frame: FrameId) -> usize {
        self.window.partition_point(|recent| recent.number < frame)
    }

    /// A message with no frame is given a datagram: between two addresses kept for documentation, if it has none.
    fn write_unframed(&mut self, seen: &Seen, time: Duration) {
        let [caller, server] = [1, 2].map(|host| SocketAddr::new(IpAddr::from([192, 0, 2, host]), 5060));
        let (source, destination) = match *seen.flow {
            Flow { source, destination, .. }
                if has_addresses(seen) && source.is_ipv4() == destination.is_ipv4() =>
            {
                (source, destination)
            }
            _ if seen.message.method().is_some() => (caller, server),
            _ => (server, caller),
        };
        let link_header = &ethernet_header([2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2], source.ip());
        let message = seen.message.as_bytes();
        let payload = &message[..message.len().min(Datagram::MAX_PAYLOAD)];
        let datagram = Datagram {
            link_header,
            source,
            destination,
            dscp: None,
            id: self.saved as u32,
            mtu: 65_535,
            payload,
        };
        datagram.frames(&mut Vec::new(), |frame| self.write(time, LinkType::Ethernet, frame, frame.len()));
    }
}

impl Observer for Saver {
    fn message(&mut self, seen: &Seen) {
        if seen.verdict.class != Class::Emergency {
            return;
        }
        if let Some(time) = self.unframed {
            return self.write_unframed(seen, time);
        }
        let (first, after) = (self.position(seen.first_frame), self.position(seen.frame + 1));
        self.missed +=
            u64::from(self.window.get(first).is_none_or(|recent| recent.number != seen.first_frame));
        // A message in HEP has other addresses than the stream that brought it.
        let carrier = self.window.get(first).and_then(|recent| recent.stream).unwrap_or(*seen.flow);
        for recent in self.window.range_mut(first.min(after)..after) {
            recent.is_wanted |= recent.stream == Some(carrier) || recent.number == seen.frame;
        }
    }

    fn frames(&mut self, frames: &[FrameId], _: Side, ruling: Option<&Ruling>) {
        let find = |frame: &FrameId| self.window.binary_search_by_key(frame, |recent| recent.number).ok();
        let positions: Vec<usize> = frames.iter().filter_map(find).collect();
        positions.iter().for_each(|&at| self.window[at].is_read = true);
        let Some(ruling) = ruling else { return };
        // A promoted connection carries ordinary calls too, so a segment is wanted for its message alone.
        let is_wanted = match ruling.stream {
            Some(_) => positions.iter().any(|&at| self.window[at].is_wanted),
            None => ruling.class == Class::Emergency,
        };
        for at in positions {
            (self.window[at].stream, self.window[at].is_wanted) = (ruling.stream, is_wanted);
        }
    }
}
