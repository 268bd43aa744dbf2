//! The frames that the program forwarded and the kernel then failed to send, as `bpf/redirects.c` counts them.

use std::fs;
use std::os::unix::fs::MetadataExt;

use aya::maps::{MapData, PerCpuArray};
use aya::programs::RawTracePoint;
use aya::{Ebpf, EbpfLoader};
use bluelight_classifier::Side;

use crate::layout::side_index;
use crate::maps::Maps;
use crate::{Error, Ports};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/redirects.o"));

/// Why a redirect failed.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum RedirectFailure {
    /// The frame is longer than the other port's MTU allows.
    TooBig,
    /// The other port is down.
    PortDown,
    /// The other port has no transmit queue for this processor, or is being reconfigured.
    NoQueue,
    /// The other port's driver sends no redirected frames, or none in several buffers.
    Unsupported,
    /// The other port's transmit queue is full.
    TransmitFull,
    /// Any other error.
    Other,
}

impl RedirectFailure {
    /// Every reason, in the order of `enum loss`.
    pub const ALL: &[Self] =
        &[Self::TooBig, Self::PortDown, Self::NoQueue, Self::Unsupported, Self::TransmitFull, Self::Other];

    /// The name used in metrics.
    pub const fn name(self) -> &'static str {
        match self {
            Self::TooBig => "too_big",
            Self::PortDown => "port_down",
            Self::NoQueue => "no_queue",
            Self::Unsupported => "unsupported",
            Self::TransmitFull => "transmit_full",
            Self::Other => "other",
        }
    }
}

/// Counts the failed redirects of two ports, for as long as it lives.
pub struct RedirectFailures {
    _tracers: Ebpf,
    totals: PerCpuArray<MapData, u64>,
}

impl RedirectFailures {
    /// Starts counting. It takes a kernel with BTF and tracepoints that is not locked down for confidentiality.
    pub fn count(ports: &Ports) -> Result<Self, Error> {
        let namespace = fs::metadata("/proc/thread-self/ns/net")
            .map_err(Error::system("find our network namespace"))?
            .ino() as u32;
        let core = ports.core.as_ref().map_or(0, |core| core.index);
        let mut tracers = EbpfLoader::new()
            .override_global("namespace_inode", &namespace, true)
            .override_global("access_index", &ports.access.index, true)
            .override_global("core_index", &core, true)
            .load(OBJECT)
            .map_err(Error::tracing)?;
        // Each is named for its tracepoint.
        for (name, program) in tracers.programs_mut() {
            let tracer = <&mut RawTracePoint>::try_from(program).map_err(Error::tracing)?;
            tracer.load().and_then(|()| tracer.attach(name)).map_err(Error::tracing)?;
        }
        Ok(Self { totals: Maps::of_object(&tracers)?.open("losses")?, _tracers: tracers })
    }

    /// The frames that came in on `side` and were lost for this reason.
    pub fn frames(&self, side: Side, loss: RedirectFailure) -> Result<u64, Error> {
        let index = side_index(side) * RedirectFailure::ALL.len() + loss as usize;
        Ok(self.totals.get(&(index as u32), 0).map_err(Error::map("losses"))?.iter().sum())
    }
}
