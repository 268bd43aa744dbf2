//! What the acceptance test found, and on what.

use std::fmt;

use serde::Serialize;

use super::rig::{Rig, Socket};
use crate::report::grouped;

/// The results, with all that is needed to tell whether they hold for another machine.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The version of this format.
    pub version: u32,
    /// Bluelight's version.
    pub bluelight: &'static str,
    /// The kernel's release.
    pub kernel: String,
    /// The modes and the workers, as the fast path logged them.
    pub fast_path: String,
    /// The four ports, in the order in which a call passes them.
    pub ports: Vec<PortFacts>,
    /// The checks, in the order in which they ran.
    pub checks: Vec<Check>,
    /// The rates.
    pub rates: Vec<Rate>,
}

/// A port while the test ran. What its driver doesn't say is `None`.
#[derive(Debug, Serialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names say it")]
pub struct PortFacts {
    pub role: &'static str,
    pub name: String,
    pub driver: Option<String>,
    pub firmware: Option<String>,
    pub bus: Option<String>,
    pub queues: u32,
    pub mtu: u32,
}

/// One check.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Check {
    /// The number of its guarantee in the manual.
    pub guarantee: Option<u8>,
    /// What should hold.
    pub name: &'static str,
    /// Whether it did.
    pub passed: bool,
    /// What was measured.
    pub found: String,
}

/// Frames a second, with no limit set.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Rate {
    /// The kind of frame.
    pub traffic: &'static str,
    /// Its length, without the frame check sequence.
    pub bytes: usize,
    /// The most that the tester could send.
    pub offered: u64,
    /// What crossed.
    pub delivered: u64,
}

impl PortFacts {
    fn of(role: &'static str, socket: &Socket) -> anyhow::Result<Self> {
        let port = socket.port()?;
        let info = socket.namespace.output("ethtool", &format!("--driver {}", socket.name))?;
        let field = |name: &str| {
            let value = info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?.trim();
            (!["", "N/A"].contains(&value)).then(|| value.to_owned())
        };
        let (firmware, bus) = (field("firmware-version"), field("bus-info"));
        Ok(Self {
            role,
            name: port.name,
            driver: port.driver,
            firmware,
            bus,
            queues: port.rx_queues,
            mtu: port.mtu,
        })
    }
}

impl Report {
    pub(super) fn about(rig: &Rig) -> anyhow::Result<Self> {
        let ports = ["callers", "access", "core", "servers"].into_iter().zip(&rig.cabling.0);
        let log = rig.fast_path.last_lines();
        Ok(Self {
            version: 1,
            bluelight: env!("CARGO_PKG_VERSION"),
            kernel: rustix::system::uname().release().to_string_lossy().into_owned(),
            fast_path: log
                .lines()
                .find_map(|line| line.split_once("ready: "))
                .unwrap_or_default()
                .1
                .to_owned(),
            ports: ports.map(|(role, socket)| PortFacts::of(role, socket)).collect::<Result<_, _>>()?,
            checks: Vec::new(),
            rates: Vec::new(),
        })
    }

    /// The number of checks that have failed.
    pub fn failures(&self) -> usize {
        self.checks.iter().filter(|check| !check.passed).count()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "Bluelight {} on Linux {}: {}\n", self.bluelight, self.kernel, self.fast_path)?;
        for PortFacts { role, name, driver, firmware, bus, queues, mtu } in &self.ports {
            let [driver, firmware, bus] = [driver, firmware, bus].map(|it| it.as_deref().unwrap_or("none"));
            writeln!(
                f,
                "{role:<8} {name}: driver {driver}, firmware {firmware}, bus {bus}, queues {queues}, MTU {mtu}"
            )?;
        }
        writeln!(f)?;
        for Check { guarantee, name, passed, found } in &self.checks {
            let number = guarantee.map_or_else(String::new, |number| number.to_string());
            writeln!(f, "{:<6} {number:>1}  {name}: {found}", if *passed { "ok" } else { "FAILED" })?;
        }
        writeln!(f, "\n{:<24}{:>12}{:>12}", "frames a second", "offered", "delivered")?;
        for Rate { traffic, bytes, offered, delivered } in &self.rates {
            let traffic = format!("{traffic}, {} bytes", grouped(*bytes as u64));
            writeln!(f, "{traffic:<24}{:>12}{:>12}", grouped(*offered), grouped(*delivered))?;
        }
        Ok(())
    }
}
