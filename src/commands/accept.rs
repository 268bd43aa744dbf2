//! `bluelight accept`.

use std::io::{Write, stdout};
use std::num::NonZeroU16;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::anyhow;
use bluelight_bench::acceptance::{self, Cabling};
use bluelight_bench::lab::Lab;
use bluelight_bench::link::Interface;

use crate::failure::{Failure, Outcome};
use crate::load_test::options::{refuse_default_route, seconds};
use crate::load_test::output::{OutputFile, json};
use crate::load_test::terminal::stop_flag;

#[derive(clap::Args)]
pub struct Args {
    /// The port that plays the callers, cabled to --access
    #[arg(long, value_name = "IF", conflicts_with = "lab")]
    callers: Option<String>,

    /// The port under test towards the callers
    #[arg(long, value_name = "IF", conflicts_with = "lab")]
    access: Option<String>,

    /// The port under test towards the servers
    #[arg(long, value_name = "IF", conflicts_with = "lab")]
    core: Option<String>,

    /// The port that plays the servers, cabled to --core
    #[arg(long, value_name = "IF", conflicts_with = "lab")]
    servers: Option<String>,

    /// Use virtual ports in network namespaces of our own
    #[arg(long)]
    lab: bool,

    /// Send although a port carries a default route, by which a call could reach a real centre
    #[arg(long)]
    allow_default_route: bool,

    /// The length of each measurement of rate
    #[arg(long, value_name = "SECONDS", default_value = "3", value_parser = seconds)]
    duration: Duration,

    /// Also write the report to this file as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,

    /// As for `run`
    #[arg(long, value_name = "MODE", value_parser = ["auto", "native", "generic"], help_heading = "Tuning")]
    xdp_mode: Option<String>,

    /// As for `run`
    #[arg(long, value_name = "MODE", value_parser = ["auto", "zero-copy", "copy"], help_heading = "Tuning")]
    copy_mode: Option<String>,

    /// As for `run`
    #[arg(long, value_name = "N", help_heading = "Tuning")]
    workers: Option<NonZeroU16>,
}

impl Args {
    fn cabling(&self) -> Outcome<Cabling> {
        let [Some(callers), Some(access), Some(core), Some(servers)] =
            [&self.callers, &self.access, &self.core, &self.servers].map(Option::as_deref)
        else {
            let cure = "name four spare ports with --callers, --access, --core and --servers, or use --lab";
            return Err(Failure::usage(anyhow!(cure)));
        };
        let names = [callers, access, core, servers];
        for name in names {
            let interface = Interface::named(name).map_err(Failure::usage)?;
            if !self.allow_default_route {
                refuse_default_route(&interface)?;
            }
        }
        Cabling::of_ports(names).map_err(Failure::usage)
    }

    fn tuning(&self) -> Vec<String> {
        let workers = self.workers.map(|workers| workers.to_string());
        let flags = [("xdp-mode", &self.xdp_mode), ("copy-mode", &self.copy_mode), ("workers", &workers)];
        flags.into_iter().filter_map(|(flag, value)| Some(format!("--{flag}={}", value.as_ref()?))).collect()
    }
}

pub fn run(args: &Args) -> Outcome {
    let lab = args.lab.then(Lab::new).transpose()?;
    let cabling = lab.as_ref().map_or_else(|| args.cabling(), |lab| Ok(Cabling::of_lab(lab)))?;
    let file = args.json.as_ref().map(|path| OutputFile::open(path, &[])).transpose()?;
    let (binary, stop) = (std::env::current_exe()?, stop_flag()?);
    let report = acceptance::run(&cabling, &binary, &args.tuning(), args.duration, &stop)?;

    // The file comes first, so that a closed pipe can't lose it, nor hide a failure.
    file.map(|file| file.write(&json(&report)?)).transpose()?;
    let printed = write!(stdout(), "{report}");
    match report.failures() {
        0 => Ok(printed?),
        failures => Err(anyhow!("{failures} of {} checks failed", report.checks.len()).into()),
    }
}
