//! Forwarding with no thought at all, which no appliance can beat: in XDP, and through `AF_XDP`.

#![allow(unsafe_code, reason = "the rings of an AF_XDP socket are memory shared with the kernel")]

use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

use anyhow::Context;
use aya::Ebpf;
use aya::maps::{DevMap, PerCpuArray, XskMap};
use aya::programs::{Xdp, XdpMode};
use xsk_rs::FrameDesc;

use crate::link::{Interface, XskPort, umem};

const FRAMES: u32 = 2048;
const BATCH: usize = 64;

/// One of the programs of `bare.bpf.c`, on an interface of the calling thread's namespace until it is dropped.
pub struct Program(Ebpf);

impl Program {
    fn attach(name: &str, interface: &str) -> anyhow::Result<Self> {
        let mut object = Ebpf::load(aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/bare.bpf.o")))?;
        let program: &mut Xdp = object.program_mut(name).context("no such program")?.try_into()?;
        program.load()?;
        program.attach(interface, XdpMode::Driver)?;
        Ok(Self(object))
    }

    /// Sends every frame that arrives on `from` out of `to`.
    pub fn redirect(from: &str, to: &str) -> anyhow::Result<Self> {
        let mut program = Self::attach("to_port", from)?;
        DevMap::try_from(program.0.map_mut("port").context("no such map")?)?.set(
            0,
            Interface::named(to)?.index(),
            None,
            0,
        )?;
        Ok(program)
    }

    /// Counts and drops every frame that arrives: the cheapest far end.
    pub fn sink(interface: &str) -> anyhow::Result<Self> {
        Self::attach("count", interface)
    }

    /// The frames that a sink has had.
    pub fn frames(&self) -> anyhow::Result<u64> {
        let counters = PerCpuArray::<_, u64>::try_from(self.0.map("frames").context("no such map")?)?;
        Ok(counters.get(&0, 0)?.iter().sum())
    }
}

/// A thread that moves frames from one interface to another in one UMEM, without looking at them.
pub struct Forwarder {
    _program: Program,
    done: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Forwarder {
    pub fn start(from: &str, to: &str) -> anyhow::Result<Self> {
        let (memory, frames) = umem(FRAMES)?;
        let (mut inlet, outlet) = (XskPort::bind(&memory, from)?, XskPort::bind(&memory, to)?);
        // SAFETY: the frames are of this memory, and the fill ring has room for them all.
        unsafe { inlet.fill.produce(&frames) };
        let mut program = Program::attach("to_socket", from)?;
        XskMap::try_from(program.0.map_mut("socket").context("no such map")?)?.set(
            0,
            inlet.receive.fd().as_raw_fd(),
            0,
        )?;
        let done = Arc::new(AtomicBool::new(false));
        let is_done = Arc::clone(&done);
        let thread = thread::spawn(move || {
            if let Err(error) = forward(inlet, outlet, &is_done) {
                tracing::error!("the bare forwarder failed: {error:#}");
            }
        });
        Ok(Self { _program: program, done, thread: Some(thread) })
    }
}

fn forward(mut inlet: XskPort, mut outlet: XskPort, done: &AtomicBool) -> anyhow::Result<()> {
    let mut batch = [FrameDesc::default(); BATCH];
    while !done.load(Ordering::Relaxed) {
        // SAFETY: all four rings are of one memory, and each frame is on one ring at a time. Every ring has
        // room for all frames.
        unsafe {
            let received = inlet.receive.consume(&mut batch);
            if received == 0 {
                inlet.receive.poll(10)?;
            }
            outlet.transmit.produce(&batch[..received]);
            outlet.kick()?;
            let completed = outlet.completion.consume(&mut batch);
            inlet.fill.produce(&batch[..completed]);
        }
    }
    Ok(())
}

impl Drop for Forwarder {
    fn drop(&mut self) {
        self.done.store(true, Ordering::Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}
