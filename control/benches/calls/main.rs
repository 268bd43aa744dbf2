//! Calls a second through `bluelight control`, beside Kamailio with its `lost` module, in one run.
//!
//! ```sh
//! cargo build --release && cargo bench -p bluelight-control --bench calls [-- CALLS] [database]
//! ```
//!
//! Each call is an INVITE with a PIDF-LO point, 200, ACK, BYE and 200, over UDP on loopback, through a stateful
//! proxy that stays in the route. It counts only if it was routed to the district that holds its point. Kamailio
//! has no map of its own, and asks Bluelight's LoST server. Then `database` measures the cost of `--database`; with
//! that word, only it runs.

mod agents;
mod database;

use std::error::Error;
use std::fs;
use std::io::{BufRead, BufReader};
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use agents::{Agents, DISTRICTS};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const ROUNDS: usize = 5;

/// The calls after which every table that outlives a call is full, and so memory should be flat.
const SETTLED: u32 = 40_000;

/// A proxy, which is stopped when this is dropped.
struct Proxy {
    process: Child,
    sip: SocketAddr,
}

impl Proxy {
    /// The process and its children.
    fn family(&self) -> Vec<String> {
        let id = self.process.id();
        let children = fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap_or_default();
        children.split_whitespace().map(str::to_owned).chain([id.to_string()]).collect()
    }

    fn cpu_seconds(&self) -> f64 {
        let ticks = |id: &String| -> f64 {
            let stat = fs::read_to_string(format!("/proc/{id}/stat")).unwrap_or_default();
            let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
            fields.skip(11).take(2).filter_map(|ticks| ticks.parse::<f64>().ok()).sum()
        };
        self.family().iter().map(ticks).sum::<f64>() / 100.0
    }

    fn resident_mib(&self) -> f64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap_or_default();
        let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap_or_default();
        line.trim_end_matches("kB").trim().parse().unwrap_or(f64::NAN) / 1024.0
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        let _ = Command::new("kill").arg(self.process.id().to_string()).status();
        let _ = self.process.wait();
    }
}

/// Starts `bluelight control`, with records on disk. Returns it and the address of its LoST server.
fn bluelight(folder: &Path, centre: SocketAddr, database: Option<&str>) -> Result<(Proxy, String)> {
    fs::create_dir_all(folder)?;
    let districts: Vec<_> = (0..DISTRICTS).map(|district| agents::feature(district, centre)).collect();
    let boundaries = folder.join("districts.geojson");
    fs::write(
        &boundaries,
        format!(r#"{{"type":"FeatureCollection","features":[{}]}}"#, districts.join(",")),
    )?;
    let built = std::env::current_exe()?.with_file_name("../bluelight");
    let binary = std::env::var_os("BLUELIGHT").map_or(built, Into::into);
    let mut command = Command::new(&binary);
    command.args(["control", "--sip", "127.0.0.1:0", "--http", "127.0.0.1:0", "--default-route"]);
    command
        .arg(format!("sip:default@{centre}"))
        .arg("--boundaries")
        .arg(boundaries)
        .arg("--state")
        .arg(folder.join("state"))
        .args(database.into_iter().flat_map(|url| ["--database", url]));
    let explain =
        |error| format!("cannot run {}: {error}; run `cargo build --release` first", binary.display());
    let mut process = command.stderr(Stdio::piped()).spawn().map_err(explain)?;
    let mut log = BufReader::new(process.stderr.take().ok_or("no log")?).lines().map_while(|line| line.ok());
    let ready = log.find(|line| line.contains("ready")).ok_or("bluelight did not start")?;
    std::thread::spawn(move || log.for_each(drop));
    let address =
        |name| ready.split(' ').find_map(|word| word.strip_prefix(name)).ok_or("no address in the log");
    Ok((Proxy { process, sip: address("sip=")?.parse()? }, address("http=")?.to_owned()))
}

fn kamailio(folder: &Path, lost: &str, workers: usize) -> Result<Proxy> {
    let (config, sip) = (folder.join("kamailio.cfg"), UdpSocket::bind("127.0.0.1:0")?.local_addr()?);
    fs::write(&config, include_str!("kamailio.cfg").replace("LOST_SERVER", lost))?;
    let mut command = Command::new("kamailio");
    command
        .args(["-DD", "-E", "-m", "2048", "-n", &workers.to_string(), "-l", &format!("udp:{sip}"), "-f"])
        .arg(config);
    let spawned = command.arg("-Y").arg(folder).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
    let process =
        spawned.map_err(|error| format!("cannot run kamailio: {error}; install kamailio-utils-modules"))?;
    Ok(Proxy { process, sip })
}

fn main() -> Result<()> {
    let calls = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(15_000u32);
    let folder = std::env::temp_dir().join(format!("bluelight-calls-{}", std::process::id()));
    fs::create_dir(&folder)?;
    let outcome = measure(&folder, calls);
    fs::remove_dir_all(&folder)?;
    outcome
}

fn median(mut values: Vec<f64>) -> f64 {
    *values.select_nth_unstable_by(ROUNDS / 2, f64::total_cmp).1
}

fn measure(folder: &Path, count: u32) -> Result<()> {
    let (mut agents, only_database) =
        (Agents::new()?, std::env::args().any(|argument| argument == "database"));
    let is_met = only_database || beside_kamailio(folder, &mut agents, count)?;
    if database::measure(folder, &mut agents, count)? && is_met {
        Ok(())
    } else {
        Err("a target was missed".into())
    }
}

/// Returns whether the targets were met.
fn beside_kamailio(folder: &Path, agents: &mut Agents, count: u32) -> Result<bool> {
    let (ours, lost) = bluelight(folder, agents.centre()?, None)?;
    let rivals = [2, 8].map(|workers| {
        kamailio(folder, &lost, workers).map(|proxy| (format!("kamailio, {workers} workers"), proxy))
    });
    let rivals = rivals.into_iter().collect::<Result<Vec<_>>>()?;
    let proxies: Vec<_> = [("bluelight", &ours)]
        .into_iter()
        .chain(rivals.iter().map(|(name, proxy)| (&**name, proxy)))
        .collect();
    let (mut rates, mut lost_by_us) = (vec![Vec::new(); proxies.len()], 0);
    println!(
        "{:<22}{:>9}{:>7}{:>10}{:>16}{:>14}",
        "proxy", "calls", "lost", "calls/s", "proxy µs/call", "LoST µs/call"
    );
    for _ in 0..ROUNDS {
        for (index, (name, proxy)) in proxies.iter().enumerate() {
            agents.wait_for(proxy.sip)?;
            let before = [proxy.cpu_seconds(), ours.cpu_seconds()];
            let run = agents.call(proxy.sip, count)?;
            let cost = |seconds: f64| seconds * 1e6 / f64::from(count);
            let server = if index == 0 { 0.0 } else { cost(ours.cpu_seconds() - before[1]) };
            println!(
                "{name:<22}{count:>9}{:>7}{:>10.0}{:>16.0}{server:>14.0}",
                run.lost,
                run.rate,
                cost(proxy.cpu_seconds() - before[0])
            );
            if run.lost == count {
                return Err(format!("no call went through {name}, so there is nothing to compare").into());
            }
            rates[index].push(run.rate);
            lost_by_us += if index == 0 { run.lost } else { 0 };
        }
    }
    let best_rival = |round: usize| rates[1..].iter().map(|rates| rates[round]).fold(0.0, f64::max);
    let ratio = median((0..ROUNDS).map(|round| rates[0][round] / best_rival(round)).collect());
    println!(
        "\nmedian calls a second: {:.0}, which is {ratio:.2} times Kamailio's best in the same round (target: 2)",
        median(rates[0].clone())
    );
    drop((rivals, ours));

    fs::remove_dir_all(folder.join("state"))?;
    let (fresh, _) = bluelight(folder, agents.centre()?, None)?;
    let mut resident = Vec::new();
    for (count, total) in [(SETTLED, SETTLED), (9 * SETTLED, 10 * SETTLED)] {
        lost_by_us += agents.call(fresh.sip, count)?.lost;
        resident.push(fresh.resident_mib());
        println!("resident after {total} calls, each from a new number: {:.0} MiB", fresh.resident_mib());
    }
    println!(
        "memory grew {:.2} times (target: flat); {lost_by_us} calls lost (target: 0)",
        resident[1] / resident[0]
    );
    Ok(ratio >= 2.0 && lost_by_us == 0 && resident[1] < 1.25 * resident[0])
}
