//! A cable of the lab: a veth pair that behaves like a wire.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::ensure;

use super::Namespace;

/// The settings of a veth pair.
#[derive(Clone, Copy, Debug)]
pub struct Veth {
    /// Receive and transmit queues at each end.
    pub queues: u32,
    /// The MTU of both ends.
    pub mtu: u32,
}

impl Default for Veth {
    fn default() -> Self {
        Self { queues: 1, mtu: 1500 }
    }
}

/// One end of a veth pair.
#[derive(Clone, Copy, Debug)]
pub struct End<'a> {
    /// Where the interface is made.
    pub namespace: &'a Namespace,
    /// The interface's name.
    pub name: &'a str,
    /// The interface's MAC address.
    pub mac: [u8; 6],
}

impl Veth {
    /// Makes the pair, and returns once both ends carry frames.
    pub fn join(self, near: End<'_>, far: End<'_>) -> anyhow::Result<()> {
        let Self { queues, mtu } = self;
        let describe = |end: End<'_>| {
            let mac = end.mac.map(|byte| format!("{byte:02x}")).join(":");
            format!("name {} address {mac} mtu {mtu} numrxqueues {queues} numtxqueues {queues}", end.name)
        };
        let (first, second, place) = (describe(near), describe(far), far.namespace.path());
        near.namespace.ip(&format!("link add {first} type veth peer {second} netns {place}"))?;
        // Up first: GRO that is turned on while a veth is down doesn't let its peer redirect frames.
        [near, far]
            .iter()
            .try_for_each(|end| end.namespace.ip(&format!("link set {} up", end.name)).map(drop))?;
        for End { namespace, name, .. } in [near, far] {
            // XDP sees frames as a wire would carry them only if nothing is left for a NIC to finish. A veth
            // takes redirected frames only while it has GRO or an XDP program of its own.
            let offloads = "tx off tso off gso off txvlan off rxvlan off gro on";
            namespace.output("ethtool", &format!("--offload {name} {offloads}"))?;
            // Keeps GRO from merging TCP segments before a tap sees them. iproute2 before 5.19 lacks the
            // setting, and all else works without it.
            let _ = namespace.ip(&format!("link set {name} gro_max_size 0"));
        }
        near.wait_for_carrier()?;
        far.wait_for_carrier()
    }
}

impl End<'_> {
    /// The kernel notices the carrier a moment after the peer comes up, and drops frames until then.
    fn wait_for_carrier(self) -> anyhow::Result<()> {
        let deadline = Instant::now() + Duration::from_secs(30);
        while !self.namespace.ip(&format!("link show {}", self.name))?.contains("state UP") {
            ensure!(Instant::now() < deadline, "the lab's interface {} did not come up", self.name);
            thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    }
}
