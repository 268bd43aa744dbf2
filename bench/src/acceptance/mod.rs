//! The acceptance test: each guarantee of the fast path, tried on the operator's own ports.
//!
//! ```text
//!  callers ──cable── access [ bluelight run ] core ──cable── servers
//! ```
//!
//! All four ports are this machine's. The frames go between documentation addresses, to a MAC address that no
//! host has, and no SIP is sent until a harmless frame has shown that each cable ends where it should.

mod checks;
mod frames;
mod rate;
mod report;
mod rig;

use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::ensure;
pub use report::{Check, PortFacts, Rate, Report};
pub use rig::Cabling;

use rig::Rig;

/// Runs `binary` on the access and core ports, tries it, and leaves all four ports as they were.
///
/// `tuning` is further arguments for `bluelight run`, and `duration` is the length of each measurement of rate.
pub fn run(
    cabling: &Cabling,
    binary: &Path,
    tuning: &[String],
    duration: Duration,
    stop: &AtomicBool,
) -> anyhow::Result<Report> {
    let mut rig = Rig::open(cabling, binary, tuning)?;
    let mut report = Report::about(&rig)?;
    for (guarantee, name, check) in checks::ALL {
        ensure!(!stop.load(Relaxed), "interrupted");
        tracing::info!("checking: {name}");
        // A fast path that ends or won't start again is a result too.
        let (passed, found) = check(&mut rig).unwrap_or_else(|error| (false, format!("{error:#}")));
        report.checks.push(Check { guarantee, name, passed, found });
        rig.revive()?;
    }
    tracing::info!("measuring the rate");
    report.rates = rate::measure(&mut rig, duration, stop)?;
    ensure!(!stop.load(Relaxed), "interrupted");
    Ok(report)
}
