//! The frames that we make ourselves, all for callers: 503s, and what the control process sends.

use std::time::Duration;

use bluelight_classifier::handoff::Envelope;
use bluelight_classifier::rejection::reject;
use bluelight_classifier::sip::Message;
use bluelight_classifier::wire::{Content, Datagram, Dscp, LinkType, Packet, return_path};
use bluelight_classifier::{Class, Transport};

use super::Wire;
use crate::frames::Slot;

pub(super) struct Answers {
    response: Vec<u8>,
    frame: Vec<u8>,
    /// Workers start far apart, so that their fragments are not mixed up.
    next_id: u32,
    pub frames: u64,
    pub rejections: u64,
}

impl Answers {
    pub fn new(worker: u8) -> Self {
        let (response, frame) = (Vec::with_capacity(16 * 1024), Vec::with_capacity(4096));
        Self { response, frame, next_id: u32::from(worker.reverse_bits()) << 8, frames: 0, rejections: 0 }
    }

    /// Answers a request that is being shed, if it came over UDP in one frame and through no tunnel.
    pub fn reject(
        &mut self,
        slot: Slot,
        retry_after: u32,
        wire: &mut impl Wire,
        now: Duration,
    ) -> Option<()> {
        let frame = wire.bytes(slot);
        let packet = Packet::parse(LinkType::Ethernet, frame)?;
        let (Content::Udp(udp), [ip]) = (packet.content, packet.layers()) else { return None };
        let path = return_path(frame.get(..ip.header as usize)?)?;
        reject(&Message::parse(udp.payload())?, retry_after, &mut self.response).then_some(())?;

        let response = std::mem::take(&mut self.response);
        let (source, destination) =
            ((packet.destination, udp.ports().1).into(), (packet.source, udp.ports().0).into());
        let envelope = Envelope {
            source,
            destination,
            transport: Transport::Udp,
            class: Class::Normal,
            path,
            message: &response,
        };
        self.send(&envelope, None, wire, now);
        self.rejections += 1;
        self.response = response;
        Some(())
    }

    pub fn send(&mut self, envelope: &Envelope, dscp: Option<Dscp>, wire: &mut impl Wire, now: Duration) {
        let Envelope { source, destination, class, path, message, .. } = *envelope;
        self.next_id = self.next_id.wrapping_add(1);
        let datagram = Datagram {
            link_header: path.as_bytes(),
            source,
            destination,
            dscp,
            id: self.next_id,
            mtu: wire.mtu(),
            payload: message,
        };
        if !datagram.link_header.is_empty() {
            datagram.frames(&mut self.frame, |frame| {
                self.frames += u64::from(wire.send_to_caller(frame, class.is_urgent(), now))
            });
        }
    }
}
