//! The loaded program and its maps.

use std::hash::{BuildHasher, RandomState};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use aya::maps::{LpmTrie, MapData, PerCpuArray, XskMap};
use aya::programs::{TestRun as _, TestRunOptions, Xdp};
use aya::{Ebpf, EbpfLoader};
use bluelight_classifier::Side;

use crate::layout::{Dialling, side_index};
use crate::maps::Maps;
use crate::shared::Mapped;
use crate::{Error, KernelCounters, MAX_QUEUES, Pins, Ring, Shared};

pub(crate) const NAME: &str = "bluelight";

pub(crate) static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/bluelight.o"));

/// The program, loaded into the kernel. Once attached, it stays there when this is dropped.
pub struct Program {
    /// `None` for a program that an earlier process loaded.
    pub(crate) object: Option<Ebpf>,
    pub(crate) maps: Maps,
    pub(crate) pins: Pins,
    pub(crate) shared: Arc<Shared>,
    pub(crate) dialling: Mapped<Dialling>,
    pub(crate) trusted: LpmTrie<MapData, [u8; 16], u8>,
    pub(crate) peers: LpmTrie<MapData, [u8; 16], [u32; 2]>,
    sockets: XskMap<MapData>,
    counters: PerCpuArray<MapData, u64>,
}

/// What the kernel's test run made of a frame.
#[derive(Clone, Debug)]
pub struct TestRun {
    /// `XDP_DROP` is 1, `XDP_PASS` 2 and `XDP_REDIRECT` 4.
    pub action: u32,
    /// The frame afterwards.
    pub frame: Vec<u8>,
    /// The mean time of one run.
    pub duration: Duration,
}

impl Program {
    /// Loads the program. It does nothing useful until it is [`configure`](Self::configure)d.
    pub fn load() -> Result<Self, Error> {
        // The program reads no kernel structure, so it has no use for the kernel's BTF.
        let mut object = EbpfLoader::new().btf(None).load(OBJECT).map_err(|error| Error::load(&error))?;
        let program = object.program_mut(NAME).ok_or_else(missing)?;
        <&mut Xdp>::try_from(program).and_then(Xdp::load).map_err(|error| Error::load(&error))?;

        let program = Self::over(Maps::of_object(&object)?, Some(object))?;
        let code = program.xdp()?.fd().map_err(|error| Error::load(&error))?;
        program.maps.bind_to(code.as_fd()).map_err(Error::system("tie the maps to the program"))?;
        program.shared.settings.hash_key.store(RandomState::new().hash_one(0), Relaxed);
        Ok(program)
    }

    /// Opens the maps, and changes nothing in them: they may be those of a program that is forwarding.
    pub(crate) fn over(maps: Maps, object: Option<Ebpf>) -> Result<Self, Error> {
        let shared = Shared {
            settings: maps.mapped("settings")?,
            watches: maps.mapped("watches")?,
            shedding: maps.mapped("shedding")?,
            answered: maps.mapped("answered")?,
        };
        Ok(Self {
            shared: Arc::new(shared),
            dialling: maps.mapped("dialling")?,
            trusted: maps.open("trusted")?,
            peers: maps.open("peers")?,
            sockets: maps.open("sockets")?,
            counters: maps.open("counters")?,
            object,
            maps,
            pins: Pins::default(),
        })
    }

    pub(crate) fn xdp(&self) -> Result<&Xdp, Error> {
        let program = self.object.as_ref().and_then(|object| object.program(NAME));
        program.ok_or_else(missing)?.try_into().map_err(|error| Error::load(&error))
    }

    /// The part that workers use.
    pub fn shared(&self) -> Arc<Shared> {
        Arc::clone(&self.shared)
    }

    /// Tells the program its ports by their index. With no core port it passes frames to the host.
    pub fn set_ports(&self, access: u32, core: Option<u32>) {
        self.shared.settings.ifindex[0].store(access, Relaxed);
        self.shared.settings.ifindex[1].store(core.unwrap_or(0), Relaxed);
    }

    /// SIP in frames longer than this stays in the kernel.
    pub fn set_max_frame(&self, bytes: u32) {
        self.shared.settings.max_frame.store(bytes, Relaxed);
    }

    /// Gives a ring its socket, until the socket closes.
    pub fn set_socket(
        &mut self,
        side: Side,
        queue: u32,
        ring: Ring,
        socket: impl AsRawFd,
    ) -> Result<(), Error> {
        let index = (side_index(side) * MAX_QUEUES + queue as usize) * Ring::ALL.len() + ring as usize;
        self.sockets.set(index as u32, socket, 0).map_err(Error::map("sockets"))
    }

    /// What the program has done so far.
    pub fn counters(&self) -> Result<KernelCounters, Error> {
        KernelCounters::read(&self.counters)
    }

    /// The ordinary new requests that the program has shed so far. It costs less than all the counters.
    pub fn shed(&self) -> Result<u64, Error> {
        KernelCounters::read_shed(&self.counters)
    }

    /// Runs the program `repeat` times on a frame, as if on queue 0 of the access port. Nothing is sent.
    pub fn test_run(&self, frame: &[u8], repeat: u32) -> Result<TestRun, Error> {
        let mut out = vec![0; frame.len()];
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut out),
            repeat,
            ..TestRunOptions::new()
        };
        let result = self.xdp()?.test_run(options).map_err(|error| Error::load(&error))?;
        Ok(TestRun { action: result.return_value, frame: out, duration: result.duration })
    }
}

fn missing() -> Error {
    Error::Load("the object file lacks a part; rebuild it".to_owned())
}
