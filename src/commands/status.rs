//! `bluelight status`: what the status page shows, in a terminal.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use bluelight_classifier::Class;
use bluelight_formats::escape::printable;
use clap::{Args, ValueEnum};
use serde_json::Value;

use crate::config::Config;
use crate::failure::Outcome;

const PATIENCE: Duration = Duration::from_secs(5);
const MAX_ANSWER: u64 = 64 << 20;

#[derive(Args, Debug)]
pub struct StatusArgs {
    /// Where the control process serves HTTP [default: as in --config, else 127.0.0.1:8080]
    #[arg(long, value_name = "ADDR:PORT")]
    http: Option<SocketAddr>,

    /// The control process's configuration file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// How to print it
    #[arg(long, value_enum, default_value = "table")]
    format: Format,

    /// The same as --format json
    #[arg(long, conflicts_with = "format")]
    json: bool,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq, ValueEnum)]
enum Format {
    Table,
    Json,
}

impl StatusArgs {
    pub fn run(self) -> Outcome {
        let configured =
            Config::load(self.config.as_deref())?.control.http.0.first().map(|listener| listener.0);
        let mut address = self.http.or(configured).unwrap_or((Ipv4Addr::LOCALHOST, 8080).into());
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        let ask = || {
            fetch(address).with_context(|| {
                format!("no control process answers at {address}: start it, or name it with --http")
            })
        };
        let (before, start) = (ask()?, Instant::now());
        if self.json || self.format == Format::Json {
            return Ok(writeln!(io::stdout(), "{before:#}")?);
        }
        std::thread::sleep(Duration::from_secs(1));
        Ok(write_table(&mut io::stdout().lock(), &before, &ask()?, start.elapsed())?)
    }
}

fn fetch(address: SocketAddr) -> anyhow::Result<Value> {
    let mut stream = TcpStream::connect_timeout(&address, PATIENCE)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    write!(stream, "GET /api/v1/status HTTP/1.0\r\nHost: {address}\r\n\r\n")?;
    let mut answer = String::new();
    stream.take(MAX_ANSWER).read_to_string(&mut answer)?;
    let (head, body) = answer.split_once("\r\n\r\n").context("its answer is not HTTP")?;
    ensure!(
        head.split(' ').nth(1) == Some("200"),
        "it says {}",
        printable(head.lines().next().unwrap_or_default())
    );
    Ok(serde_json::from_str(body)?)
}

fn write_table(out: &mut impl Write, before: &Value, now: &Value, interval: Duration) -> io::Result<()> {
    let total = |status: &Value, pointer: &str| status.pointer(pointer).and_then(Value::as_u64).unwrap_or(0);
    let rate = |pointer: &str| {
        total(now, pointer).saturating_sub(total(before, pointer)) as f64 / interval.as_secs_f64()
    };
    let (protected, congested) = match (now["protected"] == true, now["limit"].as_u64()) {
        (false, _) => ("NO: no fast path is reporting, or some of its workers aren't".to_owned(), "unknown"),
        (true, None) => ("marking only: no limit is set".to_owned(), "no"),
        (true, Some(limit)) => (
            format!("yes, at {limit} messages a second"),
            if now["congested"] == true { "YES" } else { "no" },
        ),
    };
    writeln!(out, "wire protected   {protected}\ncongested        {congested}")?;
    let [answered, failed, shed] =
        ["/calls/ended/answered", "/calls/ended/failed", "/messages/emergency/shed"]
            .map(|pointer| total(now, pointer));
    writeln!(
        out,
        "emergency calls  {answered} answered and ended, {failed} failed, {shed} messages shed, since the start"
    )?;
    for alarm in now["alarms"].as_array().into_iter().flatten().filter_map(Value::as_str) {
        writeln!(out, "ALARM            {}: see the log", printable(alarm))?;
    }

    writeln!(out, "\n{:<10} {:>12} {:>12} {:>12}", "CLASS", "FORWARDED/S", "DIVERTED/S", "SHED/S")?;
    for class in Class::ALL {
        let [forwarded, diverted, shed] =
            ["forwarded", "diverted", "shed"].map(|fate| rate(&format!("/messages/{class}/{fate}")));
        writeln!(out, "{class:<10} {forwarded:>12.0} {diverted:>12.0} {shed:>12.0}")?;
    }
    writeln!(out, "\n{:<44} STATE", "CENTRE")?;
    for centre in now["centres"].as_array().into_iter().flatten() {
        let text =
            |field: &str, otherwise| printable(centre[field].as_str().unwrap_or(otherwise)).to_string();
        writeln!(out, "{:<44} {}", text("uri", ""), text("obstacle", "available"))?;
    }
    Ok(())
}
