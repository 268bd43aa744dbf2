//! ESP with no cipher, which is how phones speak to their P-CSCF. Its ports are negotiated, so any may be SIP's.

use std::num::NonZeroU32;

use super::{Arrival, Engine, Observer, Rank, Ruling, Side, count, flow};
use crate::wire::{Content, Esp, Packet};
use crate::{Class, Transport};

impl Engine {
    /// Reads a packet that is ESP, or is on the port of ESP in UDP.
    #[inline(never)]
    pub(super) fn esp<'a>(
        &mut self,
        packet: &Packet<'a>,
        arrival: &Arrival<'a>,
        observer: &mut impl Observer,
    ) {
        if arrival.spi.is_none()
            && let Some(esp) = Esp::of(packet, arrival.bytes)
            && let Some(inner) = esp.open()
        {
            // With no link header there is no way back, so nothing in ESP is answered or diverted.
            let within = Arrival { spi: Some(esp.spi()), link_header: None, bytes: &[], ..*arrival };
            return self.packet_within(&inner, &within, observer);
        }
        let ruling = match &packet.content {
            Content::Udp(udp) => self.udp(packet, udp, arrival, observer),
            _ => count(&mut self.counters.ipsec_packets),
        };
        observer.frames(arrival.frames, arrival.side, ruling.as_ref());
    }

    /// Puts a packet in line with the others of its SPI, whose receiver drops any that comes too late.
    pub(super) fn in_order(
        &self,
        ruling: Option<Ruling>,
        packet: &Packet,
        spi: NonZeroU32,
        side: Side,
    ) -> Ruling {
        let transport = match packet.content {
            Content::Tcp(_) => Transport::Tcp,
            _ => Transport::Udp,
        };
        let stream = Some(flow(packet, ((spi.get() >> 16) as u16, spi.get() as u16), transport));
        let free = Ruling {
            class: Class::Normal,
            rank: Rank::New,
            cost: 0,
            payer: self.payer(packet),
            side,
            stream,
        };
        Ruling { stream, ..ruling.unwrap_or(free) }
    }
}
