//! The frames that we make ourselves: 503s, and what the control process sends or hands back.

use std::time::Duration;

use bluelight_classifier::handoff::Envelope;
use bluelight_classifier::rejection::reject;
use bluelight_classifier::sip::Message;
use bluelight_classifier::wire::{Content, Datagram, Dscp, Esp, LinkType, Packet, return_path};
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

    /// Answers a request that is being shed, if it came over UDP in one frame and through no tunnel or ESP.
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
        // The header of ESP can read as a method, and the rest of the line then as a URI.
        if Esp::of(&packet, frame).is_some_and(|esp| esp.open().is_some()) {
            return None;
        }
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
        let mut sent = 0;
        self.build(envelope, dscp, wire.mtu(), |frame| {
            sent += u64::from(wire.send_to_caller(frame, envelope.class.is_urgent(), now))
        });
        self.frames += sent;
    }

    /// Makes a caller's frames again, and adds them to `slots` while it has spare capacity.
    pub fn restore(&mut self, envelope: &Envelope, wire: &mut impl Wire, slots: &mut Vec<Slot>) {
        // The way back from the way back is the way that the request came.
        let Some(path) = return_path(envelope.path.as_bytes()) else { return };
        self.build(&Envelope { path, ..*envelope }, None, wire.mtu(), |frame| {
            if slots.len() < slots.capacity() {
                slots.extend(wire.take_in(frame));
            }
        });
    }

    fn build(&mut self, envelope: &Envelope, dscp: Option<Dscp>, mtu: usize, emit: impl FnMut(&[u8])) {
        let Envelope { source, destination, path, message: payload, .. } = *envelope;
        self.next_id = self.next_id.wrapping_add(1);
        let (link_header, id) = (path.as_bytes(), self.next_id);
        if !link_header.is_empty() {
            Datagram { link_header, source, destination, dscp, id, mtu, payload }
                .frames(&mut self.frame, emit);
        }
    }
}
