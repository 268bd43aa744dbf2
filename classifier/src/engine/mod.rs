//! Frames in, verdicts out. `classify` on a capture and `run` on a wire both use this.

mod arrival;
mod call;
mod callback;
mod calls;
mod capacity;
mod cells;
mod fragments;
mod hints;
mod ipsec;
mod judge;
mod memory;
mod ordinary;
mod report;
mod sctp;
mod stream;
mod wrappers;

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

pub use call::{Call, CallKey, Custody, Phase};
pub(crate) use callback::caller_hash;
pub use calls::CallSnapshot;
pub use capacity::Capacity;
pub(crate) use cells::{Cells, Padded, lock};
pub use memory::Memory;
pub use report::{Counters, Frame, FrameId, Observer, Rank, Ruling, Seen, Side};

use crate::handoff::Envelope;
use crate::sip::{Message, without_cut_line};
use crate::wire::{self, Content, Esp, Fragment, Packet, Tcp, Udp, protocol};
use crate::{Class, Flow, Network, Reason, Rules, Transport, Verdict, limits};
use arrival::{Arrival, Sighting};
use fragments::{Assembly, DatagramKey};
use judge::{Carriage, Judge};
use stream::{Direction, Protocol, Reading, Segment};

const SIP_TLS_PORT: u16 = 5061;

const CACHE_LINE: usize = 64;
/// The cache lines that hold the headers of most messages.
const HEADER_LINES: usize = 12;

/// One worker's reader of frames. On a wire it allocates nothing after it is made.
///
/// The time is any clock that the caller keeps to: since boot, or a capture's own.
pub struct Engine {
    rules: Arc<Rules>,
    memory: Arc<Memory>,
    /// Which of the tables of connections is its own.
    number: usize,
    counters: Counters,
    /// One for each level at which a tunnel's datagram may be fragmented again.
    spares: Vec<Assembly>,
    /// Made when a capture first shows SCTP.
    associations: Option<Box<sctp::Associations>>,
}

impl Engine {
    /// An engine that shares `memory` with any others.
    pub fn new(rules: Arc<Rules>, memory: Arc<Memory>) -> Self {
        let spares = (0..=limits::TUNNEL_DEPTH).map(|_| Assembly::new()).collect();
        Self {
            rules,
            number: memory.next_engine(),
            memory,
            counters: Counters::default(),
            spares,
            associations: None,
        }
    }

    /// The rules in force.
    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    /// Changes the rules. Calls in progress keep their class.
    pub fn set_rules(&mut self, rules: Arc<Rules>) {
        self.rules = rules;
    }

    /// What this engine has met.
    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// Reads a frame.
    #[inline(always)]
    pub fn read(&mut self, frame: Frame, now: Duration, observer: &mut impl Observer) {
        self.counters.frames += 1;
        let mut packet = Packet::BLANK;
        if packet.read(frame.link, frame.bytes).is_none() {
            return observer.frames(&[frame.id], frame.side, None);
        }
        let link_header = match packet.layers() {
            [only] => frame.bytes.get(..only.header as usize),
            _ => None,
        };
        let Frame { id, side, bytes, .. } = frame;
        let arrival = Arrival { frames: &[id], bytes, side, link_header, spi: None, is_copy: false, now };
        self.packet(&packet, &arrival, observer);
    }

    /// Reads frames in order, fetching each from memory while it reads the one before.
    #[inline]
    pub fn read_batch<'a>(
        &mut self,
        frames: impl IntoIterator<Item = Frame<'a>>,
        now: Duration,
        observer: &mut impl Observer,
    ) {
        let mut frames = frames.into_iter().peekable();
        while let Some(frame) = frames.next() {
            if let Some(next) = frames.peek() {
                (0..HEADER_LINES)
                    .for_each(|line| cells::prefetch(next.bytes.as_ptr().wrapping_add(line * CACHE_LINE)));
            }
            self.read(frame, now, observer);
        }
    }

    /// Reads a message that came in no frame. Its source counts as trusted only if `any` is.
    pub fn read_message(&mut self, id: FrameId, bytes: &[u8], now: Duration, observer: &mut impl Observer) {
        let Some(message) = Message::parse(bytes) else { return };
        let nowhere = SocketAddr::from((Ipv6Addr::UNSPECIFIED, 0));
        let flow = Flow { source: nowhere, destination: nowhere, transport: Transport::Udp };
        let carriage = Carriage { frames: [id; 2], whole: true, link_header: None, origin: None };
        self.judge().report(
            &Sighting { message: &message, flow: &flow, payer: nowhere.ip(), side: Side::Unknown, now },
            carriage,
            observer,
        );
    }

    /// Follows a message that the control process sends to a caller, and gives its class: that of its call, if
    /// the call is known.
    pub fn sent_by_control(
        &mut self,
        envelope: &Envelope,
        now: Duration,
        observer: &mut impl Observer,
    ) -> Class {
        let Some(message) = &Message::parse(envelope.message) else { return envelope.class };
        let side = Side::Core;
        let flow =
            Flow { source: envelope.source, destination: envelope.destination, transport: Transport::Udp };
        // The call is its caller's, whoever speaks first in it.
        let payer = envelope.destination.ip();
        let sighting = Sighting { message, flow: &flow, payer, side, now };
        let known = self.memory.calls.sent_by_control(&self.rules, envelope.class, &sighting);
        let (call, class) = known.map_or((None, envelope.class), |(call, class)| (Some(call), class));
        let (verdict, rank) = (&Verdict::of(class, Reason::SameCall), Rank::of(class));
        observer.message(&Seen {
            message,
            verdict,
            rank,
            call,
            flow: &flow,
            payer,
            side,
            frame: 0,
            first_frame: 0,
            whole: true,
            link_header: None,
        });
        class
    }

    /// Until `until`, INVITEs from `centre` to `caller` have the class `callback`.
    pub fn open_callback_window(&self, caller: &[u8], centre: Network, until: Duration) {
        self.memory.calls.open_callback_window(&self.rules, caller, centre, until);
    }

    /// Gives up what has waited too long. Call it several times a second.
    pub fn expire(&mut self, now: Duration, observer: &mut impl Observer) {
        self.release(now, now, observer);
        self.memory.calls.expire(now);
    }

    /// Gives up all that waits, at the end of the input.
    pub fn finish(&mut self, now: Duration, observer: &mut impl Observer) {
        self.release(Duration::MAX, now, observer);
    }

    fn release(&mut self, due: Duration, now: Duration, observer: &mut impl Observer) {
        if let Some(mut assembly) = self.spares.pop() {
            for part in 0..self.memory.fragments.len() {
                loop {
                    let Some(key) = lock(&self.memory.fragments[part].0).expire(due, &mut assembly) else {
                        break;
                    };
                    self.counters.incomplete_datagrams += u64::from(!assembly.is_echo);
                    self.datagram(key, &assembly, None, now, observer);
                }
            }
            self.spares.push(assembly);
        }
        self.release_sctp(due, now, observer);
        let mut judge = Judge { rules: &self.rules, calls: &self.memory.calls, counters: &mut self.counters };
        self.memory.streams.expire(self.number, due, &mut |direction, promotion, event| {
            judge.stream_event(direction, promotion, event, now, observer);
        });
    }

    #[inline]
    fn judge(&mut self) -> Judge<'_> {
        Judge { rules: &self.rules, calls: &self.memory.calls, counters: &mut self.counters }
    }

    #[inline(always)]
    fn packet<'a>(&mut self, packet: &Packet<'a>, arrival: &Arrival<'a>, observer: &mut impl Observer) {
        let is_capture = arrival.side == Side::Unknown;
        let mut ruling = match &packet.content {
            Content::Udp(udp) if is_capture && may_wrap(udp) => {
                return self.unwrap(packet, udp, arrival, observer);
            }
            Content::Udp(udp) if udp.is_on_ipsec_port() => return self.esp(packet, arrival, observer),
            Content::Udp(udp) => self.udp(packet, udp, arrival, observer),
            Content::Tcp(tcp) => self.tcp(packet, tcp, arrival, observer),
            Content::Fragment(fragment) => return self.fragment(packet, fragment, arrival, observer),
            Content::TooDeep => count(&mut self.counters.too_deep),
            Content::Other(protocol::ESP) => return self.esp(packet, arrival, observer),
            Content::Other(protocol::SCTP) if is_capture => {
                self.sctp(packet, packet.payload(arrival.bytes).unwrap_or_default(), arrival, observer)
            }
            Content::Other(protocol::SCTP) => count(&mut self.counters.sctp_packets),
            Content::Other(_) => None,
        };
        if let Some(spi) = arrival.spi.filter(|_| !is_capture) {
            ruling = Some(self.in_order(ruling, packet, spi, arrival.side));
        }
        observer.frames(arrival.frames, arrival.side, ruling.as_ref());
    }

    /// As [`packet`](Self::packet), for the rarer ones that were put together or unwrapped.
    #[inline(never)]
    fn packet_within<'a>(
        &mut self,
        packet: &Packet<'a>,
        arrival: &Arrival<'a>,
        observer: &mut impl Observer,
    ) {
        self.packet(packet, arrival, observer);
    }

    #[inline(always)]
    fn payer(&self, packet: &Packet) -> IpAddr {
        let in_tunnel = |outer| self.rules.fairness().payer_in_tunnel(outer, packet.source);
        packet.tunnel_source.map_or(packet.source, in_tunnel)
    }

    #[inline]
    fn is_sip_port(&self, (source, destination): (u16, u16)) -> bool {
        self.rules.sip_ports().iter().any(|&port| port == source || port == destination)
    }

    fn count_tls(&mut self, ports: (u16, u16)) -> Option<Ruling> {
        let is_sip = self.is_sip_port(ports) || ports.0 == SIP_TLS_PORT || ports.1 == SIP_TLS_PORT;
        self.counters.sip_tls_packets += u64::from(is_sip);
        count(&mut self.counters.tls_packets)
    }

    #[inline(always)]
    fn udp(
        &mut self,
        packet: &Packet,
        udp: &Udp,
        arrival: &Arrival,
        observer: &mut impl Observer,
    ) -> Option<Ruling> {
        let Arrival { side, link_header, now, .. } = *arrival;
        let ports = udp.ports();
        if !self.is_sip_port(ports) && !arrival.is_read_on_any_port() {
            return None;
        }
        let payload = if packet.missing == 0 { udp.payload() } else { without_cut_line(udp.payload()) };
        let message = &mut Message::blank();
        let Some(()) = message.read(payload) else {
            return match udp.payload() {
                // RFC 3948: zero in place of an SPI means IKE.
                [spi @ .., _, _, _, _] if udp.is_on_ipsec_port() && !spi.starts_with(&[0; 4]) => {
                    count(&mut self.counters.ipsec_packets)
                }
                // A DTLS record (RFC 9147 section 4).
                [20..=25, 0xfe, 0xfc..=0xff, ..] => self.count_tls(ports),
                _ => None,
            };
        };
        let (flow, payer) = (&flow(packet, ports, Transport::Udp), self.payer(packet));
        let carriage =
            Carriage { frames: arrival.span(), whole: packet.missing == 0, link_header, origin: None };
        let (class, rank) =
            self.judge().report(&Sighting { message, flow, payer, side, now }, carriage, observer);
        Some(Ruling { class, rank, cost: 1, payer, side, stream: None })
    }

    #[inline(never)]
    fn tcp(
        &mut self,
        packet: &Packet,
        tcp: &Tcp,
        arrival: &Arrival,
        observer: &mut impl Observer,
    ) -> Option<Ruling> {
        let Arrival { side, now, .. } = *arrival;
        let on_sip_port = self.is_sip_port(tcp.ports());
        if !on_sip_port && !arrival.is_read_on_any_port() {
            return None;
        }
        let (flow, payer) = (flow(packet, tcp.ports(), Transport::Tcp), self.payer(packet));
        if on_sip_port {
            observer.segment(&flow, tcp, side);
        }
        let segment = Segment {
            tcp: *tcp,
            missing: packet.missing,
            direction: Direction { flow, payer, side },
            sender: self.rules.fairness().sender(payer),
            on_sip_port,
            frames: arrival.span(),
        };
        let (mut evicted, mut found_sip) = (0, false);
        let mut judge = Judge { rules: &self.rules, calls: &self.memory.calls, counters: &mut self.counters };
        let Reading { protocol, class, is_free, has_seen_sip } = self.memory.streams.read(
            self.number,
            &segment,
            now,
            &mut evicted,
            &mut |from, promotion, event| {
                found_sip |= event.begins_in(segment.frames[0]) && from.flow == flow;
                judge.stream_event(from, promotion, event, now, observer);
            },
        );
        self.counters.evicted_streams += evicted;
        match protocol {
            Protocol::Tls if !tcp.payload().is_empty() => self.count_tls(tcp.ports()),
            Protocol::MaybeSip if on_sip_port || has_seen_sip || found_sip || class.is_urgent() => {
                // Counting by the bytes charges a retransmission again, as it must if the first was shed.
                let cost = stream::count_starts(tcp.payload()).max((found_sip || !is_free).into());
                Some(Ruling { class, rank: Rank::of(class), cost, payer, side, stream: Some(flow) })
            }
            _ => None,
        }
    }

    #[inline(never)]
    fn fragment(
        &mut self,
        packet: &Packet,
        fragment: &Fragment,
        arrival: &Arrival,
        observer: &mut impl Observer,
    ) {
        let Arrival { frames, side, link_header, now, .. } = *arrival;
        let Some(mut assembly) = self.spares.pop_if(|_| frames.len() <= limits::FRAGMENTS) else {
            self.counters.too_deep += 1;
            return observer.frames(frames, side, Some(&unreadable(self.payer(packet), side)));
        };
        let (source, destination) = (packet.source, packet.destination);
        let protocol = if source.is_ipv4() { fragment.protocol } else { 0 };
        let key =
            DatagramKey { source, destination, id: fragment.id, protocol, from_core: side == Side::Core };
        let sender = self.rules.fairness().sender(self.payer(packet));
        let left = self.memory.fragments_of(&key).add(key, sender, fragment, packet, arrival, &mut assembly);
        if let Some(left) = left {
            self.counters.evicted_datagrams += u64::from(!assembly.is_complete() && !assembly.is_echo);
            self.datagram(left, &assembly, link_header.filter(|_| left == key), now, observer);
        }
        self.spares.push(assembly);
    }

    /// Reads a datagram that has left the table of fragments, complete or not.
    fn datagram(
        &mut self,
        key: DatagramKey,
        assembly: &Assembly,
        link_header: Option<&[u8]>,
        now: Duration,
        observer: &mut impl Observer,
    ) {
        let (payload, missing) = assembly.payload();
        let mut packet = Packet::reassembled(key.source, key.destination, assembly.protocol, payload);
        packet.missing = packet.missing.max(missing);
        packet.tunnel_source = assembly.tunnel_source.or(packet.tunnel_source);
        let link_header = link_header.filter(|_| packet.layers().len() == 1);
        let &Assembly { ref frames, side, spi, is_echo, .. } = assembly;
        let arrival = Arrival { frames, bytes: payload, side, link_header, spi, is_copy: false, now };
        let can_be_judged = || {
            matches!(packet.content, Content::Udp(_))
                || Esp::of(&packet, payload).is_some_and(|esp| esp.open().is_some())
        };
        if assembly.is_complete() || (!is_echo && can_be_judged()) {
            self.packet_within(&packet, &arrival, observer);
        } else {
            // It may be part of a SIP message, so it must not be a way around the limit.
            observer.frames(frames, side, Some(&unreadable(self.payer(&packet), side)));
        }
    }
}

#[inline]
fn flow(packet: &Packet, (source, destination): (u16, u16), transport: Transport) -> Flow {
    Flow {
        source: (packet.source, source).into(),
        destination: (packet.destination, destination).into(),
        transport,
    }
}

/// Whether a datagram may hold HEP, TZSP or SCTP.
#[inline(always)]
fn may_wrap(udp: &Udp) -> bool {
    udp.payload().starts_with(wire::hep::MAGIC)
        || wire::tzsp::has_header(udp.payload())
        || udp.has_port(wire::sctp::UDP_PORT)
}

fn unreadable(payer: IpAddr, side: Side) -> Ruling {
    Ruling { class: Class::Normal, rank: Rank::New, cost: 1, payer, side, stream: None }
}

/// Counts a packet that gets no ruling.
fn count(counter: &mut u64) -> Option<Ruling> {
    *counter += 1;
    None
}
