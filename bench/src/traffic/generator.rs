//! The frames of a scenario. Callers keep to their script whatever the device does, as a tester's must.

use std::cmp::{Ordering, Reverse};
use std::collections::{BinaryHeap, VecDeque};
use std::iter::Peekable;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bluelight_classifier::wire::{Datagram, ethernet_header};

use super::{Arrivals, Call, Category, Frame, Kind, Scenario, Source};
use crate::hosts;
use crate::link::Mac;

/// G.711 in packets of 20 ms (RFC 3551).
pub const PACKET_TIME: Duration = Duration::from_millis(20);
const SAMPLES: u32 = 160;
const CHALLENGE_TIME: Duration = Duration::from_millis(50);

/// How datagrams become frames.
#[derive(Clone, Copy, Debug)]
pub struct Framing {
    /// The source address of every frame.
    pub source: Mac,
    /// Its destination.
    pub destination: Mac,
    /// Longer datagrams are fragmented.
    pub mtu: usize,
}

impl Default for Framing {
    fn default() -> Self {
        Self { source: Mac(hosts::CALLER.mac), destination: Mac(hosts::SERVER.mac), mtu: 1500 }
    }
}

impl Framing {
    /// Gives the frames of a UDP datagram to `emit`. `id` is its IP identification.
    pub fn frames(&self, ends: (SocketAddr, SocketAddr), id: u32, payload: &[u8], emit: impl FnMut(&[u8])) {
        let (source, destination) = ends;
        let link_header = &ethernet_header(self.source.0, self.destination.0, source.ip());
        let datagram = Datagram { link_header, source, destination, dscp: None, id, mtu: self.mtu, payload };
        datagram.frames(&mut Vec::with_capacity(payload.len() + 128), emit);
    }
}

/// Makes a scenario's frames as they are needed. Each lap has new calls.
#[derive(Debug)]
pub struct Generator {
    scenario: Arc<Scenario>,
    framing: Framing,
    laps: u64,
    arrivals: Peekable<Arrivals>,
    in_progress: BinaryHeap<Reverse<Event>>,
    ready: VecDeque<Frame>,
    datagrams: u32,
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Begin,
    Authenticate,
    Acknowledge,
    Speak(u32),
    HangUp,
}

#[derive(Debug)]
struct Event {
    at: Duration,
    step: Step,
    call: Call,
}

impl Generator {
    /// A generator that hasn't begun its first lap.
    pub fn new(scenario: Scenario, framing: Framing) -> Self {
        let scenario = Arc::new(scenario);
        let arrivals = Arrivals::new(Arc::clone(&scenario), 0).peekable();
        let (in_progress, ready) = Default::default();
        Self { scenario, framing, laps: 0, arrivals, in_progress, ready, datagrams: 0 }
    }

    fn next_event(&mut self) -> Option<Event> {
        let soonest = self.in_progress.peek().map_or(Duration::MAX, |Reverse(event)| event.at);
        match self.arrivals.next_if(|call| call.at <= soonest) {
            Some(call) => Some(Event { at: call.at, step: Step::Begin, call }),
            None => self.in_progress.pop().map(|Reverse(event)| event),
        }
    }

    fn act(&mut self, Event { at, step, call }: Event) {
        let (mut ends, mut category) = ((call.caller, call.server), call.category());
        let (near, far, speaks) = call.media();
        let (ringing, talk) = call.timing().unzip();
        let end = call.at + ringing.unwrap_or_default() + talk.unwrap_or_default();
        let speech = |packet| {
            if speaks && at + PACKET_TIME < end {
                (at + PACKET_TIME, Step::Speak(packet))
            } else {
                (end, Step::HangUp)
            }
        };
        let (payload, next) = match step {
            Step::Begin if call.kind() == Kind::Registration => {
                (call.register(false).into_bytes(), Some((at + CHALLENGE_TIME, Step::Authenticate)))
            }
            Step::Authenticate => (call.register(true).into_bytes(), None),
            Step::Begin => (call.invite().into_bytes(), ringing.map(|time| (at + time, Step::Acknowledge))),
            Step::Acknowledge => (call.ack(&call.assumed_dialog()).into_bytes(), Some(speech(0))),
            Step::Speak(packet) => {
                ends = (near, far);
                category = if category.is_emergency() { Category::EmergencyMedia } else { Category::Other };
                (silence(call.id, packet), Some(speech(packet + 1)))
            }
            Step::HangUp => (call.bye(&call.assumed_dialog()).into_bytes(), None),
        };
        self.datagrams = self.datagrams.wrapping_add(1);
        self.framing.frames(ends, self.datagrams, &payload, |bytes| {
            self.ready.push_back(Frame { at, category, bytes: bytes.to_vec() });
        });
        if let Some((at, step)) = next.filter(|&(at, _)| at < self.period()) {
            self.in_progress.push(Reverse(Event { at, step, call }));
        }
    }
}

/// An RTP packet of PCMU (RFC 3550 section 5.1).
pub fn silence(call: u64, packet: u32) -> Vec<u8> {
    let (source, start) = (call as u32, (call >> 32) as u32);
    let sequence = start.wrapping_add(packet) as u16;
    let time = start.wrapping_add(packet.wrapping_mul(SAMPLES));
    let marker = if packet == 0 { 0x80 } else { 0 };
    let samples = [0xff; SAMPLES as usize];
    [&[0x80, marker][..], &sequence.to_be_bytes(), &time.to_be_bytes(), &source.to_be_bytes(), &samples]
        .concat()
}

impl Source for Generator {
    fn start_lap(&mut self) {
        self.arrivals = Arrivals::new(Arc::clone(&self.scenario), self.laps).peekable();
        self.laps += 1;
        self.in_progress.clear();
        self.ready.clear();
    }

    fn next(&mut self, frame: &mut Frame) -> bool {
        while self.ready.is_empty() {
            let Some(event) = self.next_event() else { return false };
            self.act(event);
        }
        self.ready.pop_front().map(|next| *frame = next).is_some()
    }

    fn period(&self) -> Duration {
        self.scenario.duration.get()
    }
}

impl Ord for Event {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.at, self.call.id).cmp(&(other.at, other.call.id))
    }
}

impl PartialOrd for Event {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Event {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Event {}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use bluelight_classifier::wire::{Content, LinkType, Packet};

    use super::*;
    use crate::traffic::sip_text;

    fn generate(text: &str) -> Vec<Frame> {
        Generator::new(Scenario::parse(text).unwrap(), Framing::default()).lap()
    }

    fn packet(frame: &Frame) -> Packet<'_> {
        Packet::parse(LinkType::Ethernet, &frame.bytes).unwrap()
    }

    #[test]
    fn a_seed_fixes_the_frames() {
        let with =
            |seed| generate(&format!("duration = 1\nseed = {seed}\n[[traffic]]\nkind = 'call'\nrate = 50"));
        assert!(with(1) == with(1) && with(1) != with(2));
    }

    #[test]
    fn rates_sources_and_shares_are_as_written() {
        let frames = generate(
            "duration = 4\n[[traffic]]\nkind = 'emergency'\nrate = [[0, 0], [4, 2000]]\nsources = 40\n\
             ipv6 = 0.5\nfragmented = 0.25\ndial = ['urn:service:sos.ambulance', '112']",
        );
        assert!(frames.is_sorted_by_key(|frame| frame.at));
        let is_whole = |frame: &&Frame| matches!(packet(frame).content, Content::Udp(_));
        let whole = frames.iter().filter(is_whole).count() as f64;
        let fragmented = (frames.len() as f64 - whole) / 2.0;
        assert!(
            (2850.0..3150.0).contains(&whole) && (900.0..1100.0).contains(&fragmented),
            "{whole} {fragmented}"
        );
        let early = frames.iter().filter(|frame| frame.at.as_secs() < 2).count() as f64;
        assert!((0.22..0.28).contains(&(early / frames.len() as f64)));
        let sources: BTreeSet<_> = frames.iter().map(|frame| packet(frame).source).collect();
        assert_eq!(sources.len(), 40);
        assert!((10..30).contains(&sources.iter().filter(|source| source.is_ipv6()).count()));
    }

    #[test]
    fn a_call_is_an_invite_an_ack_audio_from_the_offered_port_and_a_bye() {
        let frames =
            generate("duration = 9\n[[traffic]]\nkind = 'call'\nrate = [[1, 9], [1, 0]]\ntalk = 1\nrtp = 1");
        let caller = packet(&frames[0]).source;
        let datagrams = frames.iter().map(packet).filter(|packet| packet.source == caller);
        let datagrams: Vec<_> = datagrams
            .filter_map(|packet| if let Content::Udp(udp) = packet.content { Some(udp) } else { None })
            .collect();
        let [invite, ack, audio @ .., bye] = &datagrams[..] else { panic!("too few frames") };
        for (message, method) in [(invite, "INVITE "), (ack, "ACK "), (bye, "BYE ")] {
            assert!(message.payload().starts_with(method.as_bytes()));
            assert_eq!(
                sip_text::header(message.payload(), "Call-ID"),
                sip_text::header(invite.payload(), "Call-ID")
            );
        }
        let invite = str::from_utf8(invite.payload()).unwrap();
        assert!(
            invite
                .contains(&format!("Content-Length: {}\r\n", invite.split_once("\r\n\r\n").unwrap().1.len()))
        );
        assert!((24..=75).contains(&audio.len()));
        assert!(audio.iter().all(|rtp| invite.contains(&format!("m=audio {} ", rtp.ports().0))));
    }

    #[test]
    fn every_built_in_scenario_reads() {
        for (name, text) in Scenario::BUILT_IN {
            assert!(Scenario::parse(text).unwrap().limit.is_some(), "{name}");
        }
    }
}
