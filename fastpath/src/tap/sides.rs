//! A mirror port has both directions in one. This tells which port of an appliance each frame would have come in on.

use std::collections::HashSet;
use std::net::IpAddr;

use bluelight_classifier::sip::{Message, Method};
use bluelight_classifier::wire::{Content, Esp, LinkType, Packet};
use bluelight_classifier::{Rules, Side};

const SERVERS: usize = 4096;

/// The hosts that have responded to a registration or to an emergency call, as no phone does.
#[derive(Default)]
pub(super) struct Servers(HashSet<IpAddr>);

impl Servers {
    /// The side and the source of a frame, or `None` if the XDP program would not have given it to a worker.
    pub fn sort(&mut self, frame: &[u8], rules: &Rules) -> Option<(Side, IpAddr)> {
        let outer = Packet::parse(LinkType::Ethernet, frame)?;
        let opened = Esp::of(&outer, frame).and_then(|esp| esp.open());
        let packet = opened.unwrap_or(outer);
        let (ports, payload) = match packet.content {
            Content::Udp(udp) => (udp.ports(), udp.payload()),
            Content::Tcp(tcp) => (tcp.ports(), tcp.payload()),
            // All of a datagram's fragments must have one side, and only its addresses are in them all.
            Content::Fragment(_) => return Some((self.side_of(packet.source, false), packet.source)),
            _ => return None,
        };
        let [from_sip_port, to_sip_port] = [ports.0, ports.1].map(|port| rules.sip_ports().contains(&port));
        if !from_sip_port && !to_sip_port && opened.is_none() {
            return None;
        }
        let is_response = payload.starts_with(b"SIP/2.0 ");
        if is_response
            && self.0.len() < SERVERS
            && !self.0.contains(&packet.source)
            && only_a_server_sends(payload, rules)
        {
            self.0.insert(packet.source);
        }
        let seems_a_servers =
            !self.0.contains(&packet.destination) && (is_response || (from_sip_port && !to_sip_port));
        Some((self.side_of(packet.source, seems_a_servers), packet.source))
    }

    fn side_of(&self, source: IpAddr, seems_a_servers: bool) -> Side {
        if seems_a_servers || self.0.contains(&source) { Side::Core } else { Side::Access }
    }
}

fn only_a_server_sends(response: &[u8], rules: &Rules) -> bool {
    Message::parse(response).is_some_and(|response| match response.cseq_method() {
        Some(Method::Register) => true,
        Some(Method::Invite) => {
            response.to().is_some_and(|to| rules.plan().read(to.uri, &response).is_some())
        }
        _ => false,
    })
}
