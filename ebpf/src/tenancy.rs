//! Lets a new process move into the program that is attached, in place of replacing it.
//!
//! Some drivers restart a port whenever its program is replaced, and a program's maps know the media in progress.

use std::fmt;
use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use crate::layout::AllAtomic;
use crate::maps::Maps;
use crate::program::OBJECT;
use crate::shared::Mapped;
use crate::{Error, Ports};

/// As in `bpf/tenancy.h`.
#[repr(C)]
struct Record {
    build: AtomicU64,
    /// Counts the processes that have had the program.
    tenant: AtomicU64,
    ifindex: [AtomicU32; 2],
}

#[allow(unsafe_code)]
// SAFETY: every field is an atomic integer, or an array of them.
unsafe impl AllAtomic for Record {}

/// One process's hold on a program.
#[derive(Clone)]
pub(crate) struct Tenancy {
    record: Arc<Mapped<Record>>,
    tenant: u64,
}

impl Tenancy {
    /// Whether these are the maps of this build's program, on just these ports.
    pub fn suits(maps: &Maps, ports: &Ports) -> bool {
        maps.mapped::<Record>("tenancy").is_ok_and(|record| {
            record.build.load(Relaxed) == build()
                && record.ifindex.each_ref().map(|index| index.load(Relaxed)) == indices(ports)
        })
    }

    /// Ends the hold of any earlier process.
    pub fn begin(maps: &Maps, ports: &Ports) -> Result<Self, Error> {
        let record = maps.mapped::<Record>("tenancy")?;
        record.build.store(build(), Relaxed);
        record.ifindex.iter().zip(indices(ports)).for_each(|(place, index)| place.store(index, Relaxed));
        Ok(Self { tenant: record.tenant.fetch_add(1, Relaxed) + 1, record: Arc::new(record) })
    }

    /// False once a later process has begun its own.
    pub fn holds(&self) -> bool {
        self.record.tenant.load(Relaxed) == self.tenant
    }
}

impl fmt::Debug for Tenancy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Tenancy").field(&self.tenant).finish()
    }
}

/// The object file holds the code, its constants and the layout of every map.
fn build() -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(OBJECT);
    hasher.finish()
}

fn indices(ports: &Ports) -> [u32; 2] {
    [ports.access.index, ports.core.as_ref().map_or(0, |core| core.index)]
}
