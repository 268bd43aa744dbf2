//! The program's sample of who sends SIP to the servers.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::layout::AllAtomic;
use crate::shared::Mapped;
use crate::{Error, Program};

const SAMPLES: u32 = 4096;
const ONE_IN: u64 = 16;

/// As in `bpf/samples.h`.
#[repr(C)]
struct Record {
    taken: AtomicU32,
    pad: [AtomicU32; 15],
    sources: [[AtomicU32; 4]; SAMPLES as usize],
}

#[allow(unsafe_code)]
// SAFETY: every field is an atomic integer, or an array of them.
unsafe impl AllAtomic for Record {}

/// A reader of the sample. It has what the program sheds too.
pub struct Samples {
    record: Mapped<Record>,
    taken: u32,
}

impl Program {
    /// A reader that starts from now.
    pub fn samples(&self) -> Result<Samples, Error> {
        let record = self.maps.mapped::<Record>("samples")?;
        Ok(Samples { taken: record.taken.load(Relaxed), record })
    }
}

impl Samples {
    /// About how many frames of SIP have come from the callers since the last call, and the sources of some.
    pub fn read(&mut self) -> (u64, Vec<IpAddr>) {
        let before = std::mem::replace(&mut self.taken, self.record.taken.load(Relaxed));
        let new = self.taken.wrapping_sub(before);
        let source = |back: u32| {
            let words = &self.record.sources[(self.taken.wrapping_sub(back) % SAMPLES) as usize];
            let words = words.each_ref().map(|word| word.load(Relaxed).to_ne_bytes());
            Ipv6Addr::from(std::array::from_fn::<u8, 16, _>(|at| words[at / 4][at % 4])).to_canonical()
        };
        (u64::from(new) * ONE_IN, (1..=new.min(SAMPLES)).map(source).collect())
    }
}
