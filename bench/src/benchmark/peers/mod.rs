//! The devices that take turns in the lab's wire.

mod bare;

use std::any::Any;
use std::fs;
use std::net::Ipv4Addr;
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use bare::Forwarder;
pub use bare::Program;
use rustix::process::Signal;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use tempfile::TempDir;

use super::{Bench, metrics};
use crate::lab::{ACCESS, CORE, ETH0, Lab, NOBODY, Namespace, Process, SERVER};
use crate::link::{Interface, Mac, Sender};

/// Where Kamailio forwards to, as in `kamailio.cfg`.
const NEXT_HOP: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 2);

/// The one source whose headers Bluelight believes.
pub const TRUSTED: Ipv4Addr = Ipv4Addr::new(198, 19, 255, 1);

/// What may stand between the two ports.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Device {
    /// Nothing: frames end at the access port, which shows what the generator alone costs.
    Absent,
    Bridge,
    BareXdp,
    /// An XDP program that drops everything.
    BareDrop,
    BareAfXdp,
    Bluelight,
    Kamailio,
    /// A bridge with HTB on its core port, and u32 filters on the request line.
    Htb,
}

impl Device {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Absent => "the generator alone",
            Self::Bridge => "Linux bridge",
            Self::BareXdp => "bare XDP",
            Self::BareDrop => "bare XDP_DROP",
            Self::BareAfXdp => "bare AF_XDP",
            Self::Bluelight => "Bluelight",
            Self::Kamailio => "Kamailio",
            Self::Htb => "HTB",
        }
    }
}

/// What the servers behind a device can take.
#[derive(Clone, Copy, Debug)]
pub struct Limit {
    /// Messages a second.
    pub messages: u32,
    /// How many of them are emergencies, for a device that limits only the others.
    pub emergencies: u32,
    /// The average frame, for a device that counts bytes.
    pub frame_bytes: usize,
}

/// A new lab with a device in it. The device has the machine's last core to itself.
pub struct Rig {
    process: Option<Process>,
    /// What else must live for the device to work.
    _parts: Option<Box<dyn Any + Send + Sync>>,
    pub lab: Lab,
    _folder: TempDir,
}

impl Rig {
    pub fn new(bench: &Bench<'_>, device: Device, limit: Option<Limit>) -> anyhow::Result<Self> {
        let (lab, folder) = (Lab::new()?, tempfile::tempdir()?);
        let (mut process, mut parts) = (None, None::<Box<dyn Any + Send + Sync>>);
        let _core = Pin::to_last_core()?;
        match device {
            Device::Absent => {}
            Device::Bridge => lab.bridge()?,
            Device::BareXdp => {
                parts = Some(Box::new(lab.appliance.enter(|| Program::redirect(ACCESS, CORE))??))
            }
            Device::BareDrop => parts = Some(Box::new(lab.appliance.enter(|| Program::sink(ACCESS))??)),
            Device::BareAfXdp => {
                parts = Some(Box::new(lab.appliance.enter(|| Forwarder::start(ACCESS, CORE))??))
            }
            Device::Bluelight => {
                let mut command = lab.bluelight_run(bench.binary);
                command
                    .arg("--state")
                    .arg(folder.path())
                    .args(["--metrics", metrics::ADDRESS, "--trusted", &TRUSTED.to_string()])
                    .args(limit.map(|it| format!("--limit={}", it.messages)));
                process = Some(Process::ready("bluelight run", &mut command)?);
            }
            Device::Kamailio => process = Some(kamailio(&lab, folder.path(), limit)?),
            Device::Htb => htb(&lab, limit.context("HTB needs a rate")?)?,
        }
        Ok(Self { process, _parts: parts, lab, _folder: folder })
    }

    /// A sender on the callers' side.
    pub fn sender(&self) -> anyhow::Result<Sender> {
        self.lab.callers.enter(|| Sender::open(Interface::named(ETH0)?, None))?
    }

    /// Sends a signal to the device's process.
    pub fn signal(&self, signal: Signal) -> anyhow::Result<()> {
        self.process.as_ref().context("the device has no process")?.signal(signal)
    }

    /// The processor time of the device's own processes so far. Fails if they have ended.
    pub fn cpu_time(&self) -> anyhow::Result<Duration> {
        self.process
            .as_ref()
            .map_or(Ok(Duration::ZERO), |process| process.check().and_then(|()| process.cpu_time()))
    }
}

/// Keeps the calling thread, and the threads and processes that it starts, on some cores until it is dropped.
pub struct Pin(CpuSet);

impl Pin {
    pub fn to_last_core() -> anyhow::Result<Self> {
        Self::to(|core, last| core == last)
    }

    /// Away from the device, unless the machine has only one core.
    pub fn to_other_cores() -> anyhow::Result<Self> {
        Self::to(|core, last| core != last)
    }

    fn to(wanted: fn(usize, usize) -> bool) -> anyhow::Result<Self> {
        let (before, mut now) = (sched_getaffinity(None)?, CpuSet::new());
        let cores: Vec<usize> = (0..CpuSet::MAX_CPU).filter(|&core| before.is_set(core)).collect();
        let last = cores.last().copied().unwrap_or(0);
        cores.iter().filter(|&&core| cores.len() == 1 || wanted(core, last)).for_each(|&core| now.set(core));
        sched_setaffinity(None, &now)?;
        Ok(Self(before))
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let _ = sched_setaffinity(None, &self.0);
    }
}

/// A proxy is a host, not a wire: it takes the server's address, and the same frames reach it.
fn kamailio(lab: &Lab, folder: &Path, limit: Option<Limit>) -> anyhow::Result<Process> {
    let nobody = Mac(NOBODY);
    for change in [
        format!("link set {ACCESS} address {nobody}"),
        format!("address add {}/24 dev {ACCESS}", SERVER.v4),
        format!("route add {NEXT_HOP} dev {CORE}"),
        format!("neighbour add {NEXT_HOP} lladdr {nobody} dev {CORE}"),
    ] {
        lab.appliance.ip(&change)?;
    }
    let definitions: Vec<_> =
        limit.iter().map(|it| format!("LIMIT={}", it.messages - it.emergencies)).collect();
    start_kamailio(&lab.appliance, include_str!("kamailio.cfg"), &definitions, folder)
}

/// Returns once it listens on port 5060 of `host`.
pub fn start_kamailio(
    host: &Namespace,
    script: &str,
    definitions: &[String],
    folder: &Path,
) -> anyhow::Result<Process> {
    let configuration = folder.join("kamailio.cfg");
    fs::write(&configuration, script)?;
    // In a PID namespace, so that its workers die with it even if we are killed.
    let mut command = host.command("unshare");
    command
        .args(["--pid", "--kill-child", "kamailio", "-DD", "-E", "-f"])
        .arg(configuration)
        .arg("-Y")
        .arg(folder);
    command.args(definitions.iter().flat_map(|definition| ["-A", definition]));
    let process = Process::spawn("Kamailio", &mut command)?;
    let is_bound =
        || fs::read_to_string("/proc/thread-self/net/udp").is_ok_and(|sockets| sockets.contains(":13C4 "));
    host.enter(|| process.wait_until(is_bound))??;
    Ok(process)
}

fn htb(lab: &Lab, limit: Limit) -> anyhow::Result<()> {
    /// The IPv4 and UDP headers.
    const BEFORE_SIP: usize = 28;
    lab.bridge()?;
    let rate = limit.messages as usize * limit.frame_bytes * 8;
    let mut changes = vec![
        "qdisc add dev core root handle 1: htb default 20".to_owned(),
        format!("class add dev core parent 1: classid 1:1 htb rate {rate} burst 30k cburst 30k"),
        format!(
            "class add dev core parent 1:1 classid 1:10 htb rate {} ceil {rate} burst 30k cburst 30k prio 0",
            rate / 10 * 9
        ),
        format!("class add dev core parent 1:1 classid 1:20 htb rate {} ceil {rate} prio 1", rate / 10),
    ];
    for start in ["INVITE urn:service:sos", "INVITE sip:112@", "INVITE sip:911@"] {
        let bytes =
            (BEFORE_SIP..).zip(start.bytes()).map(|(at, byte)| format!("match u8 {byte} 0xff at {at} "));
        changes.push(format!(
            "filter add dev core parent 1: protocol ip u32 {}flowid 1:10",
            bytes.collect::<String>()
        ));
    }
    changes.iter().try_for_each(|change| lab.appliance.output("tc", change).map(drop))
}
