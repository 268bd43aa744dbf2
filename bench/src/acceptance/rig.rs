//! The four ports, and the fast path between two of them.

use std::collections::HashSet;
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use bluelight_ebpf::{Port, Ports};
use rustix::process::Signal;
use tempfile::TempDir;

use super::frames;
use crate::lab::{self, Lab, Namespace, Process};
use crate::link::Tap;

/// The SIP messages a second that the fast path lets through, until the rate is measured.
pub(super) const LIMIT: u32 = 1000;
/// Linux sends a full-size frame with two tags only if the MTU covers both.
const TESTER_MTU: u32 = 1508;
/// Copper can take ten seconds to find its link.
const LINK_PATIENCE: Duration = Duration::from_secs(30);
/// A cable that has a link carries a frame well within this.
const CABLE_PATIENCE: Duration = Duration::from_secs(3);
/// When nothing has come for this long, nothing more will.
const QUIET: Duration = Duration::from_millis(300);

/// A port, and the namespace that it is in.
#[derive(Clone, Debug)]
pub(super) struct Socket {
    pub namespace: Namespace,
    pub name: String,
}

impl Socket {
    pub fn port(&self) -> anyhow::Result<Port> {
        Ok(self.namespace.enter(|| Port::named(&self.name))??)
    }

    fn await_link(&self) -> anyhow::Result<()> {
        let deadline = Instant::now() + LINK_PATIENCE;
        while !self.port()?.has_carrier {
            ensure!(Instant::now() < deadline, "{} has no link: check its cable", self.name);
            thread::sleep(QUIET);
        }
        Ok(())
    }

    fn set(&self, setting: &str) -> anyhow::Result<()> {
        self.namespace.ip(&format!("link set dev {} {setting}", self.name)).map(drop)
    }
}

/// The four ports: callers, access, core and servers.
#[derive(Clone, Debug)]
pub struct Cabling(pub(super) [Socket; 4]);

impl Cabling {
    /// Ports of this machine, in the order in which a call passes them. They must be four, and not in use.
    pub fn of_ports(names: [&str; 4]) -> anyhow::Result<Self> {
        ensure!(names.iter().collect::<HashSet<_>>().len() == 4, "name four different ports");
        for name in names {
            let port = Port::named(name)?;
            ensure!(
                port.program.is_none(),
                "{name} has an XDP program, so it may be in service: use spare ports, or `bluelight detach` first"
            );
            if let Some(master) = port.master {
                bail!("{name} belongs to {master}, so it may be in service: use spare ports");
            }
        }
        let namespace = Namespace::open(Path::new("/proc/thread-self/ns/net"))?;
        Ok(Self(names.map(|name| Socket { namespace: namespace.clone(), name: name.to_owned() })))
    }

    /// The lab's.
    pub fn of_lab(lab: &Lab) -> Self {
        let ports = [
            (&lab.callers, lab::ETH0),
            (&lab.appliance, lab::ACCESS),
            (&lab.appliance, lab::CORE),
            (&lab.servers, lab::ETH0),
        ];
        Self(ports.map(|(namespace, name)| Socket { namespace: namespace.clone(), name: name.to_owned() }))
    }
}

/// Dropping it puts the ports back as they were.
struct Loan(Vec<(Socket, Port)>);

impl Drop for Loan {
    fn drop(&mut self) {
        for (socket, was) in &self.0 {
            let state = if was.is_up { "up" } else { "down" };
            let detach = || Ports::named(&socket.name, None).and_then(|port| bluelight_ebpf::detach(&port));
            let detached = socket.namespace.enter(detach).and_then(|detached| Ok(detached?));
            if let Err(error) = detached.and_then(|_| socket.set(&format!("mtu {} {state}", was.mtu))) {
                tracing::warn!("cannot restore {}: {error:#}", socket.name);
            }
        }
    }
}

pub(super) struct Rig {
    /// Before the loan, so that it ends before the ports are put back.
    pub fast_path: Process,
    pub callers: Tap,
    pub servers: Tap,
    pub cabling: Cabling,
    launcher: Launcher,
    _loan: Loan,
}

struct Launcher {
    binary: PathBuf,
    arguments: Vec<String>,
    folder: TempDir,
}

impl Launcher {
    /// Nothing here comes from the operator's configuration, whose control process would route to real centres.
    fn command(&self, namespace: &Namespace, subcommand: &str) -> Command {
        let mut command = namespace.command(&self.binary);
        command.arg(subcommand).current_dir(self.folder.path());
        command.args(["--config", "bluelight.toml", "--state", ".", "--control", "control.sock"]);
        command
    }

    fn start(&self, cabling: &Cabling) -> anyhow::Result<Process> {
        let [_, access, core, _] = &cabling.0;
        let mut command = self.command(&access.namespace, "run");
        command.args(["--access", &access.name, "--core", &core.name]).args(&self.arguments);
        Process::ready("the fast path", &mut command)
    }

    fn configure(&self, text: &str) -> anyhow::Result<()> {
        fs::write(self.folder.path().join("bluelight.toml"), text).context("cannot write a temporary file")
    }
}

impl Rig {
    pub fn open(cabling: &Cabling, binary: &Path, tuning: &[String]) -> anyhow::Result<Self> {
        let before = cabling.0.iter().map(|socket| Ok((socket.clone(), socket.port()?)));
        let loan = Loan(before.collect::<anyhow::Result<_>>()?);
        let [callers, access, core, servers] = &cabling.0;
        cabling.0.iter().try_for_each(|socket| socket.set("up"))?;
        for tester in [callers, servers] {
            if tester.port()?.mtu < TESTER_MTU {
                tester
                    .set(&format!("mtu {TESTER_MTU}"))
                    .context("the test ports must carry two VLAN tags")?;
            }
        }
        cabling.0.iter().try_for_each(Socket::await_link)?;
        let tap = |socket: &Socket| socket.namespace.tap(&socket.name);
        let (near, far) = (tap(callers)?, tap(servers)?);
        for (tester, own, socket) in [(callers, &near, access), (servers, &far, core)] {
            ensure!(
                is_heard(own, &tap(socket)?, CABLE_PATIENCE)?,
                "no frame from {} reaches {}: join the two with a cable",
                tester.name,
                socket.name
            );
        }
        ensure!(
            !is_heard(&near, &far, QUIET)?,
            "{} reaches {} without Bluelight: use two cables, and no switch",
            callers.name,
            servers.name
        );

        let launcher =
            Launcher { binary: binary.to_owned(), arguments: tuning.to_vec(), folder: tempfile::tempdir()? };
        launcher.configure(&format!("limit = {LIMIT}"))?;
        let fast_path = launcher.start(cabling)?;
        let rig =
            Self { fast_path, callers: near, servers: far, cabling: cabling.clone(), launcher, _loan: loan };
        // Attaching restarts many cards.
        rig.await_link()?;
        Ok(rig)
    }

    /// If nothing ever crosses, the results will say so.
    pub fn await_link(&self) -> anyhow::Result<()> {
        is_heard(&self.callers, &self.servers, LINK_PATIENCE).map(drop)
    }

    /// Starts another fast path, and gives back the earlier one.
    pub fn restart(&mut self) -> anyhow::Result<Process> {
        Ok(std::mem::replace(&mut self.fast_path, self.launcher.start(&self.cabling)?))
    }

    /// After a check: a fast path that serves with the first configuration, and nothing left on the wire.
    pub fn revive(&mut self) -> anyhow::Result<()> {
        // It may have ended.
        let _ = self.fast_path.signal(Signal::CONT);
        self.launcher.configure(&format!("limit = {LIMIT}"))?;
        arrivals(&self.servers)?;
        if self.fast_path.check().is_err() {
            self.restart()?;
        }
        Ok(())
    }

    /// Gives the fast path this file, and waits until it logs `outcome`.
    pub fn reload(&self, text: &str, outcome: &str) -> anyhow::Result<()> {
        self.launcher.configure(text)?;
        self.fast_path.forget_log();
        self.fast_path.signal(Signal::HUP)?;
        self.fast_path.wait_until(|| self.fast_path.last_lines().contains(outcome))
    }

    /// A control process in a namespace of its own, from which no call can go anywhere.
    pub fn start_control(&self) -> anyhow::Result<Process> {
        let mut command = self.launcher.command(&Namespace::new()?, "control");
        command.args(["--default-route", "sip:nobody@127.0.0.1:5070"]);
        self.fast_path.forget_log();
        let control = Process::ready("the control process", &mut command)?;
        self.fast_path.wait_until(|| self.fast_path.last_lines().contains("the control process is up"))?;
        Ok(control)
    }

    /// What `bluelight doctor` says of the two ports.
    pub fn doctor(&self) -> anyhow::Result<(bool, String)> {
        let [_, access, core, _] = &self.cabling.0;
        let mut command = access.namespace.command(&self.launcher.binary);
        command.args(["doctor", "--access", &access.name, "--core", &core.name]);
        let output = command.stdin(Stdio::null()).process_group(0).output()?;
        Ok((output.status.success(), String::from_utf8_lossy(&output.stdout).into_owned()))
    }
}

fn is_heard(from: &Tap, at: &Tap, patience: Duration) -> anyhow::Result<bool> {
    let (probe, deadline) = (frames::probe(), Instant::now() + patience);
    while Instant::now() < deadline {
        // A port that has no link yet refuses to send, or complains once when it gets one.
        let heard = from.send(&probe).and_then(|()| at.receive_if(QUIET, |frame| frame == probe));
        match heard {
            Ok(Some(_)) => return Ok(true),
            Ok(None) => {}
            Err(_) => thread::sleep(QUIET),
        }
    }
    Ok(false)
}

/// Our frames that have come, once the wire is quiet.
pub(super) fn arrivals(tap: &Tap) -> anyhow::Result<HashSet<Vec<u8>>> {
    let mut frames = HashSet::new();
    let deadline = Instant::now() + LINK_PATIENCE;
    while let Some(frame) = tap.receive_if(QUIET, frames::is_ours)? {
        ensure!(Instant::now() < deadline, "our frames keep coming: the cables make a loop");
        frames.insert(frame);
    }
    Ok(frames)
}
