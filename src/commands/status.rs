//! `bluelight status`: what the status page shows, in a terminal.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use bluelight_classifier::Class;
use bluelight_formats::escape::{self, printable};
use clap::{Args, ValueEnum};
use serde_json::Value;

use crate::config::Config;
use crate::failure::Outcome;

const PATIENCE: Duration = Duration::from_secs(5);
const MAX_ANSWER: u64 = 64 << 20;

#[derive(Args, Debug)]
pub struct StatusArgs {
    /// Where the control process serves HTTP, or the fast path its metrics [default: as in --config, else
    /// 127.0.0.1:8080 and then 127.0.0.1:9560]
    #[arg(long, value_name = "ADDR:PORT")]
    http: Option<SocketAddr>,

    /// The configuration file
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
        let config = Config::load(self.config.as_deref())?;
        let control =
            config.control.http.0.first().map_or((Ipv4Addr::LOCALHOST, 8080).into(), |listener| listener.0);
        let fast_path = config.run.metrics.unwrap_or((Ipv4Addr::LOCALHOST, 9560).into());
        let first = reachable(self.http.unwrap_or(control));
        let (address, before) = match (fetch(first), self.http) {
            (Ok(status), _) => (first, status),
            (Err(_), None) if let Ok(status) = fetch(reachable(fast_path)) => {
                eprintln!("No control process answers at {first}, so this is the fast path alone.");
                (reachable(fast_path), status)
            }
            (Err(error), _) => {
                let cure = format!(
                    "no control process answers at {first}, and no fast path: start one, or name it with --http"
                );
                return Err(error.context(cure).into());
            }
        };
        let start = Instant::now();
        if self.json || self.format == Format::Json {
            return Ok(writeln!(io::stdout(), "{before:#}")?);
        }
        std::thread::sleep(Duration::from_secs(1));
        Ok(write_table(&mut io::stdout().lock(), &before, &fetch(address)?, start.elapsed())?)
    }
}

/// The address by which this machine reaches a listener.
fn reachable(mut listener: SocketAddr) -> SocketAddr {
    if listener.ip().is_unspecified() {
        listener.set_ip(if listener.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    listener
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
    let text = |value: &Value| printable(value.as_str().unwrap_or_default()).into_owned();
    let protected = match (now["protected"] == true, now["limit"].as_u64()) {
        _ if now["tap"] == true => "no: this is a tap, which only watches".to_owned(),
        (false, _) => "NO: no fast path is reporting, or some of its workers aren't".to_owned(),
        (true, None) => "marking only: no limit is set".to_owned(),
        (true, Some(limit)) => format!("yes, at {limit} messages a second"),
    };
    let congested = match now["congested"] == true {
        true => "YES",
        false if now["workers"] == 0 => "unknown",
        false => "no",
    };
    let verdict = match now["emergency"]["state"].as_str() {
        Some("failing") => {
            format!("NO: none answered since one failed at {}", time(&now["emergency"]["last_failed"]))
        }
        Some("some_failed") => "NOT ALL".to_owned(),
        Some("none_answered") => "none answered".to_owned(),
        Some("ok") => "yes".to_owned(),
        _ => "none seen".to_owned(),
    };
    let [minutes, answered, failed, abandoned, shed] =
        ["minutes", "answered", "failed", "abandoned", "shed_messages"]
            .map(|name| total(&now["emergency"], &format!("/{name}")));
    writeln!(out, "node             {}, version {}", text(&now["node"]), text(&now["version"]))?;
    writeln!(out, "wire protected   {protected}\ncongested        {congested}\ngetting through  {verdict}")?;
    writeln!(
        out,
        "emergency calls  {answered} answered, {failed} failed, {abandoned} abandoned, {shed} messages shed, in {minutes} minutes"
    )?;
    if now["process"] != "run" {
        let [calls, default] =
            ["/calls/in_progress", "/calls/default_routed"].map(|pointer| total(now, pointer));
        writeln!(out, "in progress      {calls}\ndefault route    {default} calls since the start")?;
    }
    for alarm in now["alarms"].as_array().into_iter().flatten() {
        let cause = &now["alarm_causes"][alarm.as_str().unwrap_or_default()];
        writeln!(out, "ALARM            {}: {}", text(alarm), text(cause))?;
    }

    writeln!(out, "\n{:<10} {:>12} {:>12} {:>12}", "CLASS", "FORWARDED/S", "DIVERTED/S", "SHED/S")?;
    for class in Class::ALL {
        let [forwarded, diverted, shed] =
            ["forwarded", "diverted", "shed"].map(|fate| rate(&format!("/messages/{class}/{fate}")));
        writeln!(out, "{class:<10} {forwarded:>12.0} {diverted:>12.0} {shed:>12.0}")?;
    }
    if let Some(nodes) = now["nodes"].as_array().filter(|nodes| !nodes.is_empty()) {
        let mut rows =
            vec![["NODE", "ID", "STATE", "LAST HEARD", "IN PROGRESS", "HELD", "ALARMS"].map(String::from)];
        for node in nodes {
            let alarms: Vec<_> = node["alarms"].as_array().into_iter().flatten().map(text).collect();
            let [name, id, state] = ["name", "id", "state"].map(|key| text(&node[key]));
            let [calls, held] = ["/in_progress", "/held"].map(|pointer| total(node, pointer).to_string());
            rows.push([name, id, state, time(&node["seen"]), calls, held, alarms.join(", ")]);
        }
        writeln!(out)?;
        escape::table(out, &rows)?;
    }
    for (list, name, heading) in [("centres", "uri", "CENTRE"), ("test_calls", "target", "TEST CALLS TO")] {
        let mut rows = vec![[heading, "LAST RESULT", "STATE"].map(String::from)];
        for item in now[list].as_array().into_iter().flatten() {
            let last = &item["last_result"];
            let (heard, state) = match last["ok"].as_bool() {
                Some(ok) => {
                    let heard =
                        format!("{}: {} at {}", text(&last["by"]), text(&last["result"]), time(&last["at"]));
                    (heard, if ok { "available" } else { "FAILED" })
                }
                None => ("-".to_owned(), "not probed"),
            };
            rows.push([text(&item[name]), heard, item["obstacle"].as_str().unwrap_or(state).to_owned()]);
        }
        if rows.len() > 1 {
            writeln!(out)?;
            escape::table(out, &rows)?;
        }
    }
    Ok(())
}

fn time(value: &Value) -> String {
    let time: Option<jiff::Timestamp> = value.as_str().and_then(|text| text.parse().ok());
    time.map(|time| time.strftime("%F %T UTC").to_string()).unwrap_or_default()
}
