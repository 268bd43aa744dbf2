//! Calls over UDP from every address of a scenario, in frames that no kernel's IP stack has a part in.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use bluelight_classifier::wire::{Content, LinkType, Packet};
use bluelight_classifier::{Capacity, Engine, Memory, NetworkSet, Observer, Seen, Side};
use bluelight_sip::flow::{Flow, Transport};
use bytes::Bytes;

use super::neighbours::{self, Discovery};
use super::{Heard, Network, READS_AT_ONCE};
use crate::link::{Mac, Sender, Tap};
use crate::traffic::{Arrivals, Call, Framing, Scenario};

/// Every caller's port for SIP. Audio has the others.
const SIP_PORT: u16 = 5060;

/// An interface on which the tester plays many hosts.
pub struct Frames {
    sender: Sender,
    tap: Tap,
    framing: Framing,
    callers: NetworkSet,
    server: SocketAddr,
    /// It puts together the few responses that come in fragments.
    engine: Engine,
    start: Instant,
    frames: u64,
    overflowed: u64,
}

impl Frames {
    /// Listens on the sender's interface, which must be in the calling thread's namespace. Frames go to `next_hop`,
    /// or else to whoever says that it has the server's address.
    pub fn open(
        sender: Sender,
        scenario: &Arc<Scenario>,
        source: Option<Mac>,
        next_hop: Option<Mac>,
    ) -> anyhow::Result<Self> {
        let mut calls = (0..1000).flat_map(|lap| Arrivals::new(Arc::clone(scenario), lap));
        let first = calls.next().context("the scenario has no calls")?;
        let (interface, callers) = (sender.interface(), scenario.callers());
        ensure!(
            !callers.contains(first.server.ip()),
            "the target {} is among the callers' own addresses: change `callers` in the scenario's [addresses]",
            first.server.ip()
        );
        let source = source.unwrap_or(interface.mac());
        let mut frames = Self {
            tap: Tap::open(interface.name())?,
            framing: Framing { source, destination: next_hop.unwrap_or_default(), mtu: interface.mtu() },
            sender,
            callers,
            server: first.server,
            engine: Engine::new(
                Arc::default(),
                Arc::new(Memory::new(&Capacity { datagrams: 1024, ..Capacity::SMALL })),
            ),
            start: Instant::now(),
            frames: 0,
            overflowed: 0,
        };
        if next_hop.is_none() {
            frames.framing.destination = frames.find(first.caller.ip(), first.server.ip())?;
        }
        Ok(frames)
    }

    fn find(&mut self, own: IpAddr, wanted: IpAddr) -> anyhow::Result<Mac> {
        let owner = |frame: &[u8]| match Discovery::parse(frame) {
            Some(Discovery::Answer(mac, address)) if address == wanted => Some(mac),
            _ => None,
        };
        for _ in 0..3 {
            let question = neighbours::question((self.framing.source, own), wanted);
            self.sender.push(&question.context("the callers and the target differ in IP version")?)?;
            self.sender.flush()?;
            let answer = self.tap.receive_if(Duration::from_secs(1), |frame| owner(frame).is_some())?;
            if let Some(mac) = answer.as_deref().and_then(owner) {
                return Ok(mac);
            }
        }
        bail!(
            "no host on {} has the address {wanted}: check --target, or give the router's --destination-mac",
            self.sender.interface().name()
        )
    }

    fn send_datagram(&mut self, from: SocketAddr, to: SocketAddr, payload: &[u8]) -> anyhow::Result<()> {
        self.frames += 1;
        let mut sent = Ok(());
        self.framing.frames((from, to), self.frames as u32, payload, |frame| {
            if sent.is_ok() {
                sent = self.sender.push(frame);
            }
        });
        sent
    }

    fn take_in(&mut self, frame: &[u8], heard: &mut Vec<Heard>) -> anyhow::Result<()> {
        // A host that checks whether an address is free, or announces its own, is not asking for ours.
        if let Some(Discovery::Question { asker, wanted }) = Discovery::parse(frame)
            && self.callers.contains(wanted)
            && !asker.1.is_unspecified()
            && asker.1 != wanted
            && let Some(answer) = neighbours::answer((self.framing.source, wanted), asker)
        {
            return self.sender.push(&answer);
        }
        let packet = Packet::parse(LinkType::Ethernet, frame);
        let Some(packet) = packet.filter(|packet| self.callers.contains(packet.destination)) else {
            return Ok(());
        };
        match packet.content {
            Content::Udp(datagram) => {
                let (from, to) = (
                    (packet.source, datagram.ports().0).into(),
                    (packet.destination, datagram.ports().1).into(),
                );
                heard.push(match datagram.ports().1 {
                    SIP_PORT => message(from, to, datagram.payload()),
                    _ => Heard::Audio { from, to, packet: datagram.payload().to_vec() },
                });
            }
            Content::Fragment(_) => {
                self.frames += 1;
                let frame = bluelight_classifier::Frame {
                    id: self.frames,
                    side: Side::Unknown,
                    link: LinkType::Ethernet,
                    bytes: frame,
                };
                self.engine.read(frame, self.start.elapsed(), &mut Reassembled(heard));
            }
            _ => {}
        }
        Ok(())
    }
}

fn message(from: SocketAddr, to: SocketAddr, bytes: &[u8]) -> Heard {
    Heard::Message(Flow::new(Transport::Udp, to, from), Bytes::copy_from_slice(bytes))
}

struct Reassembled<'a>(&'a mut Vec<Heard>);

impl Observer for Reassembled<'_> {
    fn message(&mut self, seen: &Seen<'_>) {
        if seen.whole {
            self.0.push(message(seen.flow.source, seen.flow.destination, seen.message.as_bytes()));
        }
    }
}

impl Network for Frames {
    fn target(&self) -> String {
        format!("{} through {}", self.server, self.sender.interface().name())
    }

    fn is_one_host(&self) -> bool {
        false
    }

    fn ends(&mut self, call: &Call) -> (Flow, SocketAddr) {
        (Flow::new(Transport::Udp, call.caller, call.server), call.media().0)
    }

    fn send(&mut self, flow: &Flow, message: &[u8]) -> anyhow::Result<()> {
        self.send_datagram(flow.local, flow.peer, message)
    }

    fn send_audio(&mut self, from: SocketAddr, to: SocketAddr, packet: &[u8]) -> anyhow::Result<()> {
        self.send_datagram(from, to, packet)
    }

    fn flush(&mut self) -> anyhow::Result<()> {
        self.sender.flush()
    }

    fn receive(&mut self, until: Instant, heard: &mut Vec<Heard>) -> anyhow::Result<()> {
        let mut patience = until.saturating_duration_since(Instant::now());
        for _ in 0..READS_AT_ONCE {
            let Some(frame) = self.tap.receive(std::mem::take(&mut patience))? else { break };
            self.take_in(&frame, heard)?;
        }
        Ok(())
    }

    fn drops(&mut self) -> anyhow::Result<u64> {
        self.overflowed += self.tap.take_drops()?;
        Ok(self.overflowed + self.sender.drops()?)
    }
}
