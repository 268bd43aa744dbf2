//! TCP connections: their bytes in order, cut into messages, and the class that each has been promoted to.

mod framer;
mod half;
mod part;
mod shards;
mod starts;
mod wrapping;

use std::net::IpAddr;
use std::time::Duration;

pub(super) use framer::split;
pub(super) use half::Event;
pub(super) use part::Part;
pub(super) use shards::Shards;
pub(super) use starts::count_starts;
pub(super) use wrapping::Wrapping;

use super::{Call, CallKey, Capacity, FrameId, Phase, Side};
use crate::fair::{FairTable, Sender};
use crate::wire::Tcp;
use crate::{Class, Flow};
use half::{Buffer, Data, Half};

/// How long a stream may stay silent in the middle of a message or before a gap.
const PATIENCE: Duration = Duration::from_secs(30);

/// Gets what one direction of a connection gives up, and may promote the connection.
pub(super) type Sink<'a> = dyn FnMut(Direction, &mut Promotion, Event) + 'a;

/// One direction of a connection.
#[derive(Clone, Copy)]
pub(super) struct Direction {
    pub flow: Flow,
    pub payer: IpAddr,
    pub side: Side,
}

/// What is known once a segment has been read.
pub(super) struct Reading {
    pub protocol: Protocol,
    /// The class of its connection.
    pub class: Class,
    /// Whether it gives the servers no work beyond the start lines that can be seen in it.
    pub is_free: bool,
    /// Whether a message has begun in its connection.
    pub has_seen_sip: bool,
}

/// The urgent calls that a connection carries.
#[derive(Clone, Copy, Default)]
pub(super) struct Promotion {
    /// Those that last longest, each with its class and the second at which it expires.
    calls: [Option<(Option<CallKey>, Class, u32)>; 3],
}

impl Promotion {
    pub fn note(&mut self, class: Class, call: Option<Call>, now: Duration) {
        let (key, expiry) =
            call.map_or((None, (now + PATIENCE).as_secs() as u32), |call| (Some(call.key), call.expiry));
        let is_over = call.is_some_and(|call| call.phase == Phase::Ended);
        let worth = |place: &Option<(Option<CallKey>, Class, u32)>| {
            place.map(|(known, _, expiry)| (known != key, expiry))
        };
        let own = self.calls.iter().position(|place| place.is_some_and(|(known, ..)| known == key));
        let weakest = (0..self.calls.len()).min_by_key(|&index| worth(&self.calls[index]));
        if let Some(place) = own.or(weakest).map(|index| &mut self.calls[index])
            && (own.is_some() || !is_over || place.is_none())
        {
            *place = Some((key, class, expiry));
        }
    }

    fn class(&self, now: Duration) -> Class {
        let live = self.calls.iter().flatten().filter(|(.., expiry)| u64::from(*expiry) > now.as_secs());
        live.map(|(_, class, _)| *class).min().unwrap_or(Class::Normal)
    }
}

/// What a connection has turned out to carry.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(super) enum Protocol {
    /// SIP, or nothing that says otherwise.
    #[default]
    MaybeSip,
    Tls,
    /// Something else, from its first byte. SIP quoted in it is no call.
    Other,
}

#[derive(Default)]
struct Connection {
    halves: [Half; 2],
    first_sequences: [Option<u32>; 2],
    protocol: Protocol,
    promotion: Promotion,
}

impl Connection {
    fn has_seen_sip(&self) -> bool {
        self.halves.iter().any(|half| half.framer.has_seen_sip)
    }
}

struct Held {
    buffer: Buffer,
    direction: Direction,
    deadline: Duration,
}

/// A segment in its surroundings.
pub(super) struct Segment<'a> {
    pub tcp: Tcp<'a>,
    pub missing: usize,
    pub direction: Direction,
    pub sender: Sender,
    pub on_sip_port: bool,
    /// The first and the last frame that carried it.
    pub frames: [FrameId; 2],
}

struct Streams {
    connections: FairTable<Flow, Connection>,
    held: FairTable<Flow, Held>,
    /// Never empty between calls.
    free: Vec<Buffer>,
}

/// The name of a connection, and which of its halves `flow` is.
fn connection_of(flow: Flow) -> (Flow, usize) {
    if flow.source <= flow.destination { (flow, 0) } else { (flow.reversed(), 1) }
}

impl Streams {
    pub fn new(capacity: &Capacity) -> Self {
        Self {
            connections: FairTable::new(capacity.connections),
            held: FairTable::new(capacity.partial_streams),
            free: (0..=capacity.partial_streams).map(|_| Buffer::new()).collect(),
        }
    }

    /// Reads a segment. Counts evictions in `evicted`, and tells `count` of a connection that is new (true) or is
    /// forgotten (false).
    pub fn read(
        &mut self,
        segment: &Segment,
        now: Duration,
        evicted: &mut u64,
        count: &mut dyn FnMut(Flow, bool),
        sink: &mut Sink,
    ) -> Reading {
        let Segment { tcp, direction: direction @ Direction { flow, .. }, sender, .. } = *segment;
        let (key, half) = connection_of(flow);
        let length = tcp.payload().len() + segment.missing;
        let untracked = Reading {
            protocol: Protocol::MaybeSip,
            class: Class::Normal,
            is_free: length == 0,
            has_seen_sip: false,
        };
        if self.connections.touch(&key).is_none() {
            if length == 0 && !tcp.opens() {
                return untracked;
            }
            count(key, true);
            if let Some((old, mut connection)) = self.connections.insert(sender, key, Connection::default()) {
                count(old, false);
                *evicted += u64::from(connection.has_seen_sip());
                for flow in [old, old.reversed()] {
                    if let Some(held) = self.held.remove(&flow) {
                        self.free.push(finish(held, Some(&mut connection), sink));
                    }
                }
            }
        }

        if !tcp.opens() && (tcp.acknowledgment().is_some() || length > 0) {
            self.hear_peer(flow.reversed(), tcp.acknowledgment(), sink);
        }
        let held = self.held.remove(&flow).map(|held| held.buffer);
        let (Some(mut buffer), Some(connection)) =
            (held.or_else(|| self.free.pop()), self.connections.get_mut(&key))
        else {
            return untracked;
        };
        let is_free = length == 0 || connection.halves[half].is_free(&buffer, tcp.sequence(), tcp.payload());
        connection.receive(half, &mut buffer, segment, sink);
        let outcome = Reading {
            protocol: connection.protocol,
            class: connection.promotion.class(now),
            is_free,
            has_seen_sip: connection.has_seen_sip(),
        };

        if buffer.is_empty() {
            self.free.push(buffer);
        } else if let Some((old, held)) =
            self.held.insert(sender, flow, Held { buffer, direction, deadline: now + PATIENCE })
        {
            let connection = self.connections.get_mut(&connection_of(old).0);
            *evicted += u64::from(connection.as_ref().is_some_and(|connection| connection.has_seen_sip()));
            self.free.push(finish(held, connection, sink));
        }
        outcome
    }

    fn hear_peer(&mut self, flow: Flow, acknowledgment: Option<u32>, sink: &mut Sink) -> Option<()> {
        let (key, half) = connection_of(flow);
        let Held { buffer, direction, .. } = self.held.get_mut(&flow)?;
        let Connection { halves, promotion, .. } = self.connections.get_mut(&key)?;
        halves[half].acknowledged(buffer, acknowledgment, &mut |event| sink(*direction, promotion, event));
        if buffer.is_empty() {
            self.free.push(self.held.remove(&flow)?.buffer);
        }
        Some(())
    }

    /// Gives up the streams that have been silent in the middle of something for too long.
    pub fn expire(&mut self, now: Duration, sink: &mut Sink) {
        while let Some((flow, held)) = self.held.take_oldest(|held| held.deadline <= now) {
            self.free.push(finish(held, self.connections.get_mut(&connection_of(flow).0), sink));
        }
    }
}

impl Connection {
    fn receive(&mut self, half: usize, buffer: &mut Buffer, segment: &Segment, sink: &mut Sink) {
        let Segment { tcp, missing, direction, frames, .. } = *segment;
        let (sequence, bytes) = (tcp.sequence(), tcp.payload());
        if tcp.opens() && self.first_sequences[half] != Some(sequence) {
            self.halves[half].finish(buffer, &mut |event| sink(direction, &mut self.promotion, event));
            self.halves[half] = Half::opened_at(sequence);
            self.first_sequences[half] = Some(sequence);
            self.protocol = Protocol::MaybeSip;
        }
        if direction.side == Side::Unknown {
            self.look_for_wrapping(half, buffer, segment, sink);
        }
        if !self.has_seen_sip() && !bytes.is_empty() {
            let first_line =
                bytes[..bytes.len().min(1024)].split(|&byte| byte == b'\r').next().unwrap_or_default();
            let is_http = first_line.starts_with(b"HTTP/1.") || first_line.ends_with(b" HTTP/1.1");
            if is_tls_record(bytes) {
                self.protocol = Protocol::Tls;
            } else if is_http && !segment.on_sip_port {
                self.protocol = Protocol::Other;
            } else if self.protocol == Protocol::Tls && starts::starts_message(bytes) {
                self.protocol = Protocol::MaybeSip;
            }
        }

        let Self { halves, promotion, protocol, first_sequences } = self;
        let mut sink = |event: Event<'_>| sink(direction, promotion, event);
        if *protocol == Protocol::MaybeSip && bytes.len() + missing > 0 {
            halves[half].receive(buffer, Data { sequence, bytes, missing, frames }, &mut sink);
        }
        if tcp.closes() && halves[half].is_at(sequence.wrapping_add((bytes.len() + missing) as u32)) {
            halves[half].finish(buffer, &mut sink);
            first_sequences[half] = None;
        }
    }

    fn look_for_wrapping(&mut self, half: usize, buffer: &mut Buffer, segment: &Segment, sink: &mut Sink) {
        let (&Segment { tcp, direction, .. }, half) = (segment, &mut self.halves[half]);
        if half.framer.wrapping().is_none()
            && self.protocol != Protocol::Tls
            && let Some((wrapping, at)) = Wrapping::shown_by(tcp.payload(), half.framer.has_seen_sip)
        {
            half.finish(buffer, &mut |event| sink(direction, &mut self.promotion, event));
            *half = Half::wrapped_at(tcp.sequence().wrapping_add(at as u32), wrapping);
            self.protocol = Protocol::MaybeSip;
        }
    }
}

/// RFC 8446 section 5.1: a content type, a version and a length.
fn is_tls_record(bytes: &[u8]) -> bool {
    matches!(bytes, [20..=23, 3, 0..=4, 0..=0x48, _, ..])
}

fn finish(mut held: Held, connection: Option<&mut Connection>, sink: &mut Sink) -> Buffer {
    let mut forgotten = Connection::default();
    let Connection { halves, promotion, .. } = connection.unwrap_or(&mut forgotten);
    halves[connection_of(held.direction.flow).1]
        .finish(&mut held.buffer, &mut |event| sink(held.direction, promotion, event));
    held.buffer
}
