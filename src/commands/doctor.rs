//! `bluelight doctor`: prints the findings.

use std::io::{Write, stdout};

use anyhow::anyhow;
use bluelight_ebpf::Ports;
use bluelight_fastpath::{Finding, Severity, examine_host, examine_ports};

use crate::config::Config;
use crate::config::run::PortArgs;
use crate::failure::Outcome;

pub fn run(args: &PortArgs) -> Outcome {
    let mut findings = examine_host();
    let about_ports =
        |severity, text: String| Finding { severity, subject: "ports".to_owned(), text, cure: None };
    match args
        .given(&Config::load(args.config.as_deref())?)?
        .map(|(access, core)| Ports::named(&access, core.as_deref()))
    {
        Some(Ok(ports)) => findings.extend(examine_ports(&ports)),
        Some(Err(error)) => findings.push(about_ports(Severity::Fault, error.to_string())),
        None => findings.push(about_ports(
            Severity::Note,
            "name them with --access and --core to check their driver, offloads, MTU, queues and interrupts"
                .to_owned(),
        )),
    }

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
