//! The traffic that the benchmarks share.

use std::net::SocketAddr;

use crate::lab;
use crate::link::Mac;
use crate::traffic::{Frame, Framing, Recording, Scenario, Variation};

/// To an address that no host has, so that the far side spends no time on answers.
pub const FRAMING: Framing =
    Framing { source: Mac(lab::CALLER.mac), destination: Mac(lab::NOBODY), mtu: 1500 };

/// About 1,000 varied ordinary INVITEs, new calls in every lap.
pub fn invites() -> anyhow::Result<Recording> {
    let scenario = "duration = 1\n[[traffic]]\nkind = 'call'\nrate = 1000\nsources = 50000";
    Ok(Recording::of(Scenario::parse(scenario)?, FRAMING))
}

/// A tenth of a second of INVITEs at these rates a second, in one frame each, new calls in every lap.
pub fn surge(ordinary: u32, emergency: u32) -> anyhow::Result<Recording> {
    let scenario = format!(
        "duration = 0.1\n[[traffic]]\nkind = 'emergency'\nrate = {emergency}\ndial = ['urn:service:sos', '112']\n\
         [[traffic]]\nkind = 'call'\nrate = {ordinary}\nsources = 50000"
    );
    Ok(Recording::of(Scenario::parse(&scenario)?, FRAMING))
}

/// UDP frames of 64 bytes, the check sequence included, between many ports.
pub fn bulk() -> Recording {
    let frames = (20_000..21_000).flat_map(|port| datagram(port, port, &[0; 18]));
    Recording::new(frames.collect(), Variation::None)
}

/// The frames of a datagram from the callers' host to the server.
pub fn datagram(from: u16, to: u16, payload: &[u8]) -> Vec<Frame> {
    let (ends, mut frames) =
        ((SocketAddr::from((lab::CALLER.v4, from)), (lab::SERVER.v4, to).into()), Vec::new());
    FRAMING.frames(ends, from.into(), payload, |bytes| {
        frames.push(Frame { bytes: bytes.to_vec(), ..Frame::default() })
    });
    frames
}
