//! The lab: hosts in network namespaces of their own, which no frame can leave.
//!
//! ```text
//!  callers                    appliance                    servers
//!  eth0 ─────────────── access         core ─────────────── eth0
//!  192.0.2.1                     mgmt                       192.0.2.2
//!  2001:db8::1                    │ 198.51.100.1            2001:db8::2
//!  198.18.0.0/15                  │ 2001:db8:1::1
//!  2001:2::/48                   eth0 centres
//!                                   198.51.100.2, 2001:db8:1::2
//! ```
//!
//! Nothing joins `access` to `core` until a device does: `bluelight run`, or [`Lab::bridge`].

mod namespace;
mod process;
mod stage;
mod veth;

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::OnceLock;

pub use namespace::Namespace;
pub use process::Process;
pub(crate) use process::resident_bytes;
pub use stage::OnlyCentre;
pub use veth::{End, Veth};

pub use crate::hosts::{APPLIANCE, CALLER, CENTRE, Host, NOBODY, SERVER, SUBSCRIBERS};
pub use crate::link::Tap;

/// The appliance's port towards the callers.
pub const ACCESS: &str = "access";
/// The appliance's port towards the servers.
pub const CORE: &str = "core";
/// The appliance's port towards the centres.
pub const MANAGEMENT: &str = "mgmt";
/// The one interface of the callers, of the servers and of the centres.
pub const ETH0: &str = "eth0";

/// The standard topology.
#[derive(Debug)]
pub struct Lab {
    /// Where calls come from.
    pub callers: Namespace,
    /// Where the device under test runs.
    pub appliance: Namespace,
    /// Where calls go.
    pub servers: Namespace,
    /// Where the control process sends emergency calls.
    pub centres: Namespace,
    bluelight: OnceLock<PathBuf>,
}

impl Lab {
    /// Builds the lab, with one queue a port and an MTU of 1,500.
    pub fn new() -> anyhow::Result<Self> {
        Self::with(Veth::default())
    }

    /// Builds the lab, with these settings on the links to `access` and `core`.
    pub fn with(wire: Veth) -> anyhow::Result<Self> {
        let lab = Self {
            callers: Namespace::new()?,
            appliance: Namespace::new()?,
            servers: Namespace::new()?,
            centres: Namespace::new()?,
            bluelight: OnceLock::new(),
        };
        let port = |name, mac| End { namespace: &lab.appliance, name, mac };
        let eth0 = |namespace, host: Host| End { namespace, name: ETH0, mac: host.mac };

        // The two ports are a wire, with no voice of their own.
        lab.appliance.sysctl("ipv6/conf/default/disable_ipv6", "1")?;
        wire.join(port(ACCESS, [2, 0, 0, 0, 0, 0xa]), eth0(&lab.callers, CALLER))?;
        wire.join(port(CORE, [2, 0, 0, 0, 0, 0xc]), eth0(&lab.servers, SERVER))?;
        Veth::default().join(port(MANAGEMENT, APPLIANCE.mac), eth0(&lab.centres, CENTRE))?;
        lab.appliance.sysctl(&format!("ipv6/conf/{MANAGEMENT}/disable_ipv6"), "0")?;

        for (namespace, name, host) in [
            (&lab.callers, ETH0, CALLER),
            (&lab.servers, ETH0, SERVER),
            (&lab.appliance, MANAGEMENT, APPLIANCE),
            (&lab.centres, ETH0, CENTRE),
        ] {
            namespace.ip(&format!("address add {}/24 dev {name}", host.v4))?;
            namespace.ip(&format!("address add {}/64 dev {name} nodad", host.v6))?;
        }
        lab.callers.sysctl("ipv6/ip_nonlocal_bind", "1")?;
        for (range, router) in SUBSCRIBERS.iter().zip([CALLER.v4.to_string(), CALLER.v6.to_string()]) {
            lab.callers.ip(&format!("route add local {range} dev lo"))?;
            lab.servers.ip(&format!("route add {range} via {router}"))?;
        }
        Ok(lab)
    }

    /// The command `bluelight run --access access --core core` in the appliance, given the path of the
    /// binary.
    pub fn bluelight_run(&self, binary: impl AsRef<Path>) -> Command {
        self.bluelight.get_or_init(|| binary.as_ref().to_owned());
        self.on_the_ports(binary.as_ref(), "run")
    }

    /// Takes Bluelight's programs off the ports, if it ever ran.
    pub fn detach(&self) {
        if let Some(binary) = self.bluelight.get() {
            let mut detach = self.on_the_ports(binary, "detach");
            // It fails when there is nothing to take off, which is as good.
            let _ = detach.stdout(Stdio::null()).stderr(Stdio::null()).process_group(0).status();
        }
    }

    fn on_the_ports(&self, binary: &Path, subcommand: &str) -> Command {
        let mut command = self.appliance.command(binary);
        command.args([subcommand, "--access", ACCESS, "--core", CORE]);
        command
    }

    /// Joins the two ports with a Linux bridge, named `br0`: the wire without Bluelight.
    pub fn bridge(&self) -> anyhow::Result<()> {
        self.appliance.ip("link add br0 type bridge forward_delay 0 mcast_snooping 0")?;
        // Where bridge netfilter is loaded, it would reassemble fragments and slow the bridge down.
        for table in ["iptables", "ip6tables", "arptables"] {
            let _ = self.appliance.sysctl(&format!("bridge/bridge-nf-call-{table}"), "0");
        }
        self.appliance.ip("link set br0 up")?;
        for port in [ACCESS, CORE] {
            self.appliance.ip(&format!("link set {port} master br0"))?;
            self.appliance.ip(&format!("link set {port} type bridge_slave learning off"))?;
        }
        Ok(())
    }

    /// Takes the bridge away again.
    pub fn remove_bridge(&self) -> anyhow::Result<()> {
        self.appliance.ip("link delete br0").map(drop)
    }
}
