//! What only a capture is searched for: SCTP, and the copies that a router or a server has sent to a collector.

use std::time::Duration;

use super::arrival::Sighting;
use super::judge::{Carriage, Judge};
use super::sctp::{Associations, Piece};
use super::stream::{self, Part};
use super::{Arrival, Engine, FrameId, Observer, Rank, Ruling, Side};
use crate::sip::{Message, without_cut_line};
use crate::wire::sctp::{self, Sctp};
use crate::wire::{Hep, LinkType, Packet, Udp, tzsp};
use crate::{Carrier, Class, Origin};

impl Engine {
    /// Reads a message that came in no frame, but with a note of where it went.
    pub fn read_copy(
        &mut self,
        id: FrameId,
        origin: &Origin,
        bytes: &[u8],
        now: Duration,
        observer: &mut impl Observer,
    ) {
        self.counters.frames += 1;
        self.judge().copy(origin, bytes, [id; 2], true, now, observer);
    }

    /// Reads a datagram that may wrap something.
    #[inline(never)]
    pub(super) fn unwrap(
        &mut self,
        packet: &Packet,
        udp: &Udp,
        arrival: &Arrival,
        observer: &mut impl Observer,
    ) {
        if let Some(bytes) = tzsp::frame(udp.payload()).filter(|_| !arrival.is_copy)
            && let Some(mut inner) = Packet::parse(LinkType::Ethernet, bytes)
        {
            inner.tunnel_source = packet.tunnel_source.or(inner.tunnel_source);
            let within = Arrival { bytes, link_header: None, is_copy: true, ..*arrival };
            return self.packet_within(&inner, &within, observer);
        }
        let ruling = self
            .hep_records(packet, udp.payload(), arrival, observer)
            .or_else(|| {
                self.sctp(packet, udp.has_port(sctp::UDP_PORT).then(|| udp.payload())?, arrival, observer)
            })
            .or_else(|| self.udp(packet, udp, arrival, observer));
        observer.frames(arrival.frames, arrival.side, ruling.as_ref());
    }

    fn hep_records(
        &mut self,
        packet: &Packet,
        mut rest: &[u8],
        arrival: &Arrival,
        observer: &mut impl Observer,
    ) -> Option<Ruling> {
        let mut classes = Vec::new();
        while let Some(length) = Hep::length(rest) {
            classes.extend(self.judge().hep(rest, arrival.span(), arrival.now, observer));
            rest = rest.get(length..).unwrap_or_default();
        }
        let (class, cost) = (*classes.iter().min()?, classes.len() as u32);
        let (payer, side) = (self.payer(packet), arrival.side);
        Some(Ruling { class, rank: Rank::of(class), cost, payer, side, stream: None })
    }

    /// Reads the SCTP packet in `bytes`. It gets a ruling if it holds SIP, or a piece of what may be.
    #[inline(never)]
    pub(super) fn sctp(
        &mut self,
        packet: &Packet,
        bytes: &[u8],
        arrival: &Arrival,
        observer: &mut impl Observer,
    ) -> Option<Ruling> {
        let (sctp, Arrival { side, now, .. }) = (Sctp::new(bytes)?, *arrival);
        let (source, destination) =
            ((packet.source, sctp.ports().0).into(), (packet.destination, sctp.ports().1).into());
        let origin = Origin { source, destination, carrier: Carrier::Sctp, time: None };
        let payer = self.payer(packet);
        let (sender, mut class, mut cost) = (self.rules.fairness().sender(payer), None, 0);
        for chunk in sctp.user_data() {
            if chunk.is_first && chunk.is_last && Message::parse(chunk.data).is_none() {
                continue;
            }
            let class = class.get_or_insert(Class::Normal);
            let associations = self.associations.get_or_insert_with(|| Box::new(Associations::new()));
            let [given_up, completed] = associations.add(sctp.association(), chunk, origin, sender, arrival);
            self.user_message(given_up, now, observer);
            if let Some(found) = self.user_message(completed, now, observer) {
                (*class, cost) = (found.min(*class), cost + 1);
            }
        }
        class.map(|class| Ruling {
            class,
            rank: Rank::of(class),
            cost,
            payer,
            side,
            stream: Some(origin.flow()),
        })
    }

    /// Judges what there is of the messages whose pieces were `due`.
    pub(super) fn release_sctp(&mut self, due: Duration, now: Duration, observer: &mut impl Observer) {
        while let message @ Some(_) = self.associations.as_mut().and_then(|it| it.expire(due)) {
            self.user_message(message, now, observer);
        }
    }

    fn user_message(
        &mut self,
        message: Option<Piece>,
        now: Duration,
        observer: &mut impl Observer,
    ) -> Option<Class> {
        let Piece { origin, bytes, frames, is_last, is_whole, .. } = message?;
        self.judge().copy(&origin, &bytes, frames, is_last && is_whole, now, observer)
    }
}

impl Judge<'_> {
    /// Reports the message in the HEP record that `bytes` begin with, and gives its class.
    pub fn hep(
        &mut self,
        bytes: &[u8],
        frames: [FrameId; 2],
        now: Duration,
        observer: &mut impl Observer,
    ) -> Option<Class> {
        let Hep { origin, message } = Hep::parse(bytes)?;
        let Some(message) = message else {
            observer.compressed();
            return None;
        };
        self.copy(&origin, message, frames, Hep::length(bytes)? <= bytes.len(), now, observer)
    }

    /// Reports the messages in `bytes`, and gives their highest class. Only a piece of TCP can hold several.
    pub fn copy(
        &mut self,
        origin: &Origin,
        bytes: &[u8],
        frames: [FrameId; 2],
        whole: bool,
        now: Duration,
        observer: &mut impl Observer,
    ) -> Option<Class> {
        let (flow, mut highest) = (&origin.flow(), None);
        let mut report = |bytes: &[u8], whole: bool| {
            let Some(message) = &Message::parse(bytes) else { return };
            let sighting = Sighting { message, flow, payer: flow.source.ip(), side: Side::Unknown, now };
            let carriage = Carriage { frames, whole, link_header: None, origin: Some(origin) };
            let (class, _) = self.report(&sighting, carriage, observer);
            highest = Some(class.min(highest.unwrap_or(class)));
        };
        match origin.carrier {
            Carrier::Tcp => stream::split(bytes, |part, bytes| report(bytes, part == Part::Whole)),
            _ => report(if whole { bytes } else { without_cut_line(bytes) }, whole),
        }
        highest
    }
}
