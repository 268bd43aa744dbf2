//! The pcap format (draft-ietf-opsawg-pcap).

use std::time::Duration;

use crate::input::{ByteOrder, Input};
use crate::{Error, Found, MAX_RECORD, Stop};

const MICROSECONDS: u64 = 0xa1b2_c3d4;
const NANOSECONDS: u64 = 0xa1b2_3c4d;
/// Written by some routers, with eight more bytes before each frame.
const MODIFIED: u64 = 0xa1b2_cd34;
const FILE_HEADER: usize = 24;

pub(crate) struct Pcap {
    order: ByteOrder,
    nanoseconds_in_a_unit: u64,
    record_header: usize,
    link_type: u32,
}

fn flavour(header: &[u8]) -> Option<(ByteOrder, u64)> {
    [ByteOrder::Little, ByteOrder::Big].into_iter().find_map(|order| {
        let magic = order.read::<4>(header, 0)?;
        [MICROSECONDS, NANOSECONDS, MODIFIED].contains(&magic).then_some((order, magic))
    })
}

pub(crate) fn has_magic(start: [u8; 4]) -> bool {
    flavour(&start).is_some()
}

impl Pcap {
    pub fn new(input: &mut Input) -> Result<Self, Error> {
        let pcap = Self::of_header(input.peek(FILE_HEADER)).ok_or(Error::NoHeader)?;
        input.consume(FILE_HEADER);
        Ok(pcap)
    }

    fn of_header(header: &[u8]) -> Option<Self> {
        let (order, magic) = flavour(header)?;
        Some(Self {
            order,
            nanoseconds_in_a_unit: if magic == NANOSECONDS { 1 } else { 1000 },
            record_header: if magic == MODIFIED { 24 } else { 16 },
            // The upper bits describe the frame check sequence.
            link_type: order.read::<4>(header, 20)? as u32 & 0xffff,
        })
    }

    #[inline(always)]
    pub fn next(&mut self, input: &mut Input) -> Result<Found, Stop> {
        loop {
            let header = input.peek(self.record_header);
            let [Some(seconds), Some(fraction), Some(length), Some(original_length)] =
                [0, 4, 8, 12].map(|at| self.order.read::<4>(header, at))
            else {
                return Err(if header.is_empty() { Stop::End } else { Stop::CutOff(None) });
            };
            // Another file header, where files were joined with `cat`.
            if flavour(header).is_some() && matches!(header[4..8], [2, 0, 4, 0] | [0, 2, 0, 4]) {
                *self = Self::new(input).map_err(|_| Stop::CutOff(None))?;
                continue;
            }
            let length = length as usize;
            if length > MAX_RECORD {
                return Err(Stop::Damaged("no frame is that long"));
            }
            input.peek(self.record_header + length);
            input.consume(self.record_header);
            let found = Found {
                time: Duration::from_secs(seconds)
                    + Duration::from_nanos(fraction * self.nanoseconds_in_a_unit),
                link_type: self.link_type,
                bytes: input.consume(length),
                original_length: length.max(original_length as usize),
            };
            return if found.bytes.len() == length { Ok(found) } else { Err(Stop::CutOff(Some(found))) };
        }
    }
}
