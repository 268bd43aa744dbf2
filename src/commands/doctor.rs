//! `bluelight doctor`: prints the findings.

use std::io::{Write, stdout};

use anyhow::anyhow;
use bluelight_ebpf::Ports;
use bluelight_fastpath::{Finding, Severity, Tap, examine_host, examine_ports, examine_tap};
use clap::Args;

use crate::config::Config;
use crate::config::run::PortArgs;
use crate::failure::Outcome;

#[derive(Args, Debug)]
pub struct DoctorArgs {
    #[command(flatten)]
    ports: PortArgs,

    /// Check this mirror port for `run --tap`
    #[arg(long, value_name = "IF", conflicts_with_all = ["access", "core", "one_port"])]
    tap: Option<String>,
}

fn examine(args: &DoctorArgs) -> Outcome<Vec<Finding>> {
    let config = Config::load(args.ports.config.as_deref())?;
    let about_ports =
        |severity, text: String| vec![Finding { severity, subject: "ports".to_owned(), text, cure: None }];
    let fault = |error: bluelight_ebpf::Error| about_ports(Severity::Fault, error.to_string());
    if let Some(name) = args.ports.tap(args.tap.as_deref(), &config)? {
        return Ok(Tap::port(name).map_or_else(fault, |port| examine_tap(&port)));
    }
    let ports = match args.ports.given(&config)? {
        Some((access, core)) => {
            Ports::named(&access, core.as_deref()).map_or_else(fault, |it| examine_ports(&it))
        }
        None => about_ports(
            Severity::Note,
            "name them with --access and --core to check their driver, offloads, MTU, queues and interrupts"
                .to_owned(),
        ),
    };
    Ok([examine_host(), ports].concat())
}

pub fn run(args: &DoctorArgs) -> Outcome {
    let findings = examine(args)?;
    let mut out = stdout().lock();
    let width = findings.iter().map(|finding| finding.subject.len()).max().unwrap_or(0);
    for Finding { severity, subject, text, cure } in &findings {
        let mark = match severity {
            Severity::Fine => "ok",
            Severity::Note => "note",
            Severity::Warning => "WARNING",
            Severity::Fault => "FAULT",
        };
        writeln!(out, "{mark:<7}  {subject:<width$}  {text}")?;
        cure.as_ref().map_or(Ok(()), |cure| writeln!(out, "{:<7}  {:<width$}  $ {cure}", "", ""))?;
    }
    match findings.iter().filter(|finding| finding.severity == Severity::Fault).count() {
        0 => Ok(()),
        _ => {
            Err(anyhow!("`bluelight run` will not start, or will lose frames, until each FAULT is mended")
                .into())
        }
    }
}
