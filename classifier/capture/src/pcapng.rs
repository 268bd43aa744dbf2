//! The pcapng format (draft-ietf-opsawg-pcapng).

use std::time::Duration;

use crate::input::{ByteOrder, Input};
use crate::{Found, MAX_RECORD, Stop};

/// The type of a section header, which reads the same in both byte orders.
pub(crate) const MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
pub(crate) const BYTE_ORDER_MAGIC: u32 = 0x1a2b_3c4d;
pub(crate) const INTERFACE: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
pub(crate) const ENHANCED_PACKET: u32 = 6;
pub(crate) const OPTION_RESOLUTION: u16 = 9;
const OPTION_OFFSET: u16 = 14;

/// The type, and the length at both ends.
const BLOCK_OVERHEAD: usize = 12;
const MAX_INTERFACES: usize = 1 << 16;

#[derive(Default)]
pub(crate) struct Pcapng {
    order: ByteOrder,
    interfaces: Vec<Interface>,
    last_time: Duration,
}

struct Interface {
    link_type: u32,
    units_in_a_second: u64,
    offset_seconds: i64,
}

fn byte_order(section_header: &[u8]) -> Option<ByteOrder> {
    let is_it = |order: &ByteOrder| order.read::<4>(section_header, 8) == Some(BYTE_ORDER_MAGIC.into());
    [ByteOrder::Little, ByteOrder::Big].into_iter().find(is_it)
}

pub(crate) fn has_byte_order(section_header: &[u8]) -> bool {
    byte_order(section_header).is_some()
}

impl Pcapng {
    #[inline(always)]
    pub fn next(&mut self, input: &mut Input) -> Result<Found, Stop> {
        loop {
            let start = input.peek(BLOCK_OVERHEAD);
            if start.len() < BLOCK_OVERHEAD {
                return Err(if start.is_empty() { Stop::End } else { Stop::CutOff(None) });
            }
            if start.starts_with(&MAGIC) {
                self.order = byte_order(start).ok_or(Stop::Damaged("a section has no byte order"))?;
                self.interfaces.clear();
            }
            let [kind, length] = [0, 4].map(|at| self.order.read::<4>(start, at).unwrap_or(0) as u32);
            let length = length as usize;
            if !(BLOCK_OVERHEAD..=MAX_RECORD).contains(&length) {
                return Err(Stop::Damaged("no block has that length"));
            }
            input.peek(length);
            let range = input.consume(length);
            let block = input.bytes(range.clone());
            let found = match kind {
                ENHANCED_PACKET | OBSOLETE_PACKET | SIMPLE_PACKET => {
                    self.packet(kind, block, length, range.start)
                }
                _ => None,
            };
            match (kind, found) {
                (_, found) if block.len() < length => return Err(Stop::CutOff(found)),
                (_, Some(found)) => return Ok(found),
                (ENHANCED_PACKET | OBSOLETE_PACKET | SIMPLE_PACKET, None) => {
                    return Err(Stop::Damaged("a frame is longer than its block or names no interface"));
                }
                (INTERFACE, _) => {
                    let interface = self.interface(block).filter(|_| self.interfaces.len() < MAX_INTERFACES);
                    self.interfaces.push(interface.ok_or(Stop::Damaged("an interface makes no sense"))?);
                }
                _ => {}
            }
        }
    }

    /// `block` is what the file has of `stated` bytes, and starts at `position` in the input's buffer.
    #[inline(always)]
    fn packet(&mut self, kind: u32, block: &[u8], stated: usize, position: usize) -> Option<Found> {
        let word = |at| self.order.read::<4>(block, at);
        let (interface, data, length, original_length) = match kind {
            SIMPLE_PACKET => (0, 12, word(8)?.min(stated.checked_sub(16)? as u64), word(8)?),
            OBSOLETE_PACKET => (self.order.read::<2>(block, 8)?, 28, word(20)?, word(24)?),
            _ => (word(8)?, 28, word(20)?, word(24)?),
        };
        let interface = self.interfaces.get(interface as usize)?;
        let end = Some(data + length as usize).filter(|&end| end <= stated)?.min(block.len());
        if kind != SIMPLE_PACKET {
            self.last_time = interface.time(word(12)? << 32 | word(16)?);
        }
        Some(Found {
            time: self.last_time,
            link_type: interface.link_type,
            bytes: position + data..position + end,
            original_length: original_length.max(length) as usize,
        })
    }

    fn interface(&self, block: &[u8]) -> Option<Interface> {
        let link_type = self.order.read::<2>(block, 8)? as u32;
        let mut interface = Interface { link_type, units_in_a_second: 1_000_000, offset_seconds: 0 };
        let mut options = block.get(16..block.len() - 4)?;
        while let (Some(code), Some(length)) =
            (self.order.read::<2>(options, 0), self.order.read::<2>(options, 2))
        {
            match code as u16 {
                OPTION_RESOLUTION => {
                    let exponent = *options.get(4)?;
                    let base: u64 = if exponent & 0x80 == 0 { 10 } else { 2 };
                    interface.units_in_a_second = base.checked_pow(u32::from(exponent & 0x7f))?;
                }
                OPTION_OFFSET => interface.offset_seconds = self.order.read::<8>(options, 4)? as i64,
                _ => {}
            }
            options = options.get(4 + (length as usize).next_multiple_of(4)..).unwrap_or_default();
        }
        Some(interface)
    }
}

impl Interface {
    #[inline]
    fn time(&self, units: u64) -> Duration {
        let split = |per_second: u64| (units / per_second, units % per_second * (1_000_000_000 / per_second));
        // The usual resolutions are named, because dividing by a constant is much faster.
        let (seconds, fraction) = match self.units_in_a_second {
            1_000_000 => split(1_000_000),
            1_000_000_000 => split(1_000_000_000),
            other => split_slowly(units, other),
        };
        // Bounded as in pcap, so that no sum of times can overflow.
        let seconds = seconds.saturating_add_signed(self.offset_seconds).min(u32::MAX.into());
        Duration::new(seconds, fraction as u32)
    }
}

#[inline(never)]
fn split_slowly(units: u64, per_second: u64) -> (u64, u64) {
    (units / per_second, (u128::from(units % per_second) * 1_000_000_000 / u128::from(per_second)) as u64)
}
