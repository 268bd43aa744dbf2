//! What changes in a frame from one lap to the next. No length changes, and checksums are adjusted.

use std::hash::BuildHasher;
use std::ops::Range;

use bluelight_classifier::wire::{checksum, protocol};
use foldhash::quality::FixedState;

use super::layers::{IPV4_CHECKSUM, IPV6_HEADER, layers, put_checksum, put_word, word};

/// How laps after the first differ from it.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub enum Variation {
    /// Not at all.
    #[default]
    None,
    /// In the IPv4 identification or the IPv6 flow label, so that a receiver can tell the laps apart.
    Stamped,
    /// Also in Call-IDs, tags, branches and TCP connections, so that every call is new.
    NewCalls,
}

/// The field of an IP header that tells laps apart.
pub fn lap_stamp(ip: &[u8]) -> u16 {
    match *ip {
        [0x40..0x50, _, _, _, high, low, ..] | [_, _, high, low, ..] => u16::from_be_bytes([high, low]),
        _ => 0,
    }
}

/// The text that stands for an identifier in each lap, from some character of it onwards.
#[derive(Clone, Copy, Debug)]
pub struct Token {
    seed: u64,
    skipped: u8,
}

impl Token {
    /// The characters that 64 bits give, at five bits each.
    pub const LONGEST: usize = 12;

    pub fn of(identifier: &[u8]) -> Self {
        Self { seed: FixedState::default().hash_one(identifier), skipped: 0 }
    }

    pub fn skip(self, characters: usize) -> Self {
        Self { skipped: self.skipped + characters as u8, ..self }
    }

    /// The multiplier is odd, so `n` characters repeat only after 32^n laps.
    fn text(self, lap: u64) -> impl Iterator<Item = u8> {
        let value = self.seed.wrapping_add(lap.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        let digit =
            move |place: usize| b"0123456789abcdefghijklmnopqrstuv"[(value >> (5 * place)) as usize & 31];
        (usize::from(self.skipped)..Self::LONGEST).map(digit)
    }
}

/// One change to a frame. The checksum over a fragment's bytes is in another frame, so the two are apart.
#[derive(Clone, Debug)]
pub enum Patch {
    /// Writes a token's text.
    Write { token: Token, place: Range<u32> },
    /// Adjusts the checksum for a token's text, which replaces bytes that summed to `old`.
    Sum { token: Token, length: u8, is_odd: bool, old: u16 },
}

impl Patch {
    pub fn write(token: Token, place: Range<usize>) -> Self {
        Self::Write { token, place: place.start as u32..place.end as u32 }
    }

    pub fn sum(token: Token, old: &[u8], position: usize) -> Self {
        let is_odd = position % 2 == 1;
        Self::Sum { token, length: old.len() as u8, is_odd, old: sum(old.iter().copied(), is_odd) }
    }
}

/// The one's-complement sum of at most [`Token::LONGEST`] bytes.
fn sum(bytes: impl Iterator<Item = u8>, is_odd: bool) -> u16 {
    let shifted =
        |(index, byte): (usize, u8)| u32::from(byte) << if (index % 2 == 1) == is_odd { 8 } else { 0 };
    (bytes.enumerate().map(shifted).sum::<u32>() % 0xffff) as u16
}

/// Where one frame changes.
#[derive(Clone, Debug, Default)]
pub struct Changes {
    /// The outermost IP header.
    ip: Option<u32>,
    /// The innermost checksum and its protocol. Mending it keeps the outer ones right.
    checksum: Option<(u32, u8)>,
    tcp: Option<u32>,
    patches: Vec<Patch>,
}

impl Changes {
    pub fn new(frame: &[u8], variation: Variation, patches: Vec<Patch>) -> Self {
        let layers = layers(frame);
        let checksum =
            layers.iter().rev().find_map(|it| Some((it.checksum_field(frame)? as u32, it.protocol)));
        let tcp =
            layers.last().filter(|it| it.protocol == protocol::TCP && it.checksum_field(frame).is_some());
        Self {
            ip: layers.first().map(|layer| layer.header as u32),
            checksum,
            tcp: tcp.filter(|_| variation == Variation::NewCalls).map(|layer| layer.payload.start as u32),
            patches,
        }
    }

    /// Turns the first lap's frame into that of `lap`.
    pub fn apply(&self, frame: &mut [u8], lap: u64) {
        if let Some(ip) = self.ip {
            stamp(&mut frame[ip as usize..], lap as u16);
        }
        let mut checksum = self.checksum.map_or(0, |(at, _)| word(frame, at as usize));
        for patch in &self.patches {
            match *patch {
                Patch::Write { token, ref place } => {
                    let bytes = &mut frame[place.start as usize..place.end as usize];
                    bytes.iter_mut().zip(token.text(lap)).for_each(|(byte, new)| *byte = new);
                }
                Patch::Sum { token, length, is_odd, old } => {
                    checksum =
                        checksum::updated(checksum, old, sum(token.text(lap).take(length.into()), is_odd));
                }
            }
        }
        if let Some(tcp) = self.tcp {
            reconnect(&mut frame[tcp as usize..], lap, &mut checksum);
        }
        if let Some((at, protocol)) = self.checksum.filter(|_| self.tcp.is_some() || !self.patches.is_empty())
        {
            put_checksum(frame, at as usize, checksum, protocol);
        }
    }
}

fn stamp(ip: &mut [u8], lap: u16) {
    // An odd step visits every value, and a large one keeps clear of the next frame's own.
    let step = lap.wrapping_mul(40_503);
    let (old, new) = (lap_stamp(ip), lap_stamp(ip).wrapping_add(step));
    if ip[0] >> 4 == 4 {
        put_word(ip, 4, new);
        put_word(ip, IPV4_CHECKSUM, checksum::updated(word(ip, IPV4_CHECKSUM), old, new));
    } else {
        put_word(ip, 2, new);
        if ip[6] == protocol::FRAGMENT && ip.len() >= IPV6_HEADER + 8 {
            put_word(ip, IPV6_HEADER + 4, word(ip, IPV6_HEADER + 4).wrapping_add(step));
        }
    }
}

/// Moves a segment to another connection, where it isn't a retransmission of the last lap's: the client
/// gets another port, and sequence numbers move on.
fn reconnect(tcp: &mut [u8], lap: u64, checksum: &mut u16) {
    const EPHEMERAL: Range<u64> = 32_768..65_536;
    let mut change = |at: usize, new: &dyn Fn(u64) -> u64| {
        let (old, new) = (word(tcp, at), new(word(tcp, at).into()) as u16);
        put_word(tcp, at, new);
        *checksum = checksum::updated(*checksum, old, new);
    };
    let port = |port: u64| match EPHEMERAL.contains(&port) {
        true => {
            EPHEMERAL.start + port.wrapping_add(lap.wrapping_mul(7919)) % (EPHEMERAL.end - EPHEMERAL.start)
        }
        false => port,
    };
    [0, 2].into_iter().for_each(|at| change(at, &port));
    // The upper halves of the sequence and acknowledgment numbers.
    [4, 8].into_iter().for_each(|at| change(at, &|high| high.wrapping_add(lap.wrapping_mul(257))));
}
