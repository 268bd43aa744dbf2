//! `bluelight run` in the lab, with a tap on each side.

use std::collections::HashMap;
use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use bluelight_bench::lab::{ETH0, Lab, Tap, Veth};
use bluelight_testkit::wire::Ip;
use bluelight_testkit::{Daemon, eventually, is_root};
use tempfile::TempDir;

pub const BLUELIGHT: &str = env!("CARGO_BIN_EXE_bluelight");
pub const CONTROL_HTTP: &str = "127.0.0.1:9101";
const METRICS: &str = "127.0.0.1:9100";

/// Boundaries for a control process.
pub const AREA: &str = r#"{"type": "Feature", "properties": {"ServiceURI": "sip:centre@198.51.100.2"},
    "geometry": {"type": "Polygon", "coordinates": [[[139, 35], [140, 35], [140, 36], [139, 35]]]}}"#;

pub fn at(address: &str) -> SocketAddr {
    address.parse().unwrap()
}

/// A datagram from the caller to the server.
pub fn call(message: impl AsRef<[u8]>) -> Ip {
    Ip::udp(at("192.0.2.1:5060"), at("192.0.2.2:5060"), message)
}

/// A datagram from the server to the caller.
pub fn answer(message: impl AsRef<[u8]>) -> Ip {
    Ip::udp(at("192.0.2.2:5060"), at("192.0.2.1:5060"), message)
}

/// A datagram to the server from the `n`th of many subscribers, of IPv6 if `n` is odd.
pub fn from_subscriber(n: usize, message: impl AsRef<[u8]>) -> Ip {
    match n % 2 {
        0 => Ip::udp(([198, 18, (n >> 8) as u8, n as u8], 5060).into(), at("192.0.2.2:5060"), message),
        _ => Ip::udp(at(&format!("[2001:2:0:{:x}::1]:5060", n % 65_536)), at("[2001:db8::2]:5060"), message),
    }
}

/// Whether a frame is one of the tests' own making, or an answer to one.
fn is_ours(frame: &[u8]) -> bool {
    frame[7] == 0xbb
}

pub struct Appliance {
    pub daemon: Option<Daemon>,
    pub lab: Lab,
    pub callers: Tap,
    pub servers: Tap,
    pub folder: TempDir,
}

impl Appliance {
    /// Running with this configuration file, or `None` if the test must be skipped.
    pub fn start(config: &str) -> Option<Self> {
        let mut appliance = Self::idle(Veth::default(), config)?;
        appliance.run();
        Some(appliance)
    }

    pub fn idle(wire: Veth, config: &str) -> Option<Self> {
        let lab = is_root().then(|| Lab::with(wire).unwrap())?;
        let (callers, servers) = (lab.callers.tap(ETH0).unwrap(), lab.servers.tap(ETH0).unwrap());
        let appliance = Self { daemon: None, lab, callers, servers, folder: tempfile::tempdir().unwrap() };
        appliance.configure(config);
        Some(appliance)
    }

    fn config(&self) -> PathBuf {
        self.folder.path().join("bluelight.toml")
    }

    pub fn configure(&self, config: &str) {
        fs::write(self.config(), config).unwrap();
    }

    /// A subcommand in the appliance, with the configuration file.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.lab.appliance.command(BLUELIGHT);
        command.args(arguments.split(' ')).arg("--config").arg(self.config());
        command
    }

    /// Starts a fast path, and gives back any earlier one.
    pub fn run(&mut self) -> Option<Daemon> {
        self.run_with("--access access --core core")
    }

    pub fn run_with(&mut self, arguments: &str) -> Option<Daemon> {
        self.daemon.replace(Daemon::ready(&mut self.command(&format!("run --metrics {METRICS} {arguments}"))))
    }

    /// Starts a control process, whose default route is to the centres' host.
    pub fn control(&self) -> Daemon {
        let addresses =
            format!("--sip 198.51.100.1:5060 --http {CONTROL_HTTP} --default-route sip:default@198.51.100.2");
        Daemon::ready(&mut self.command(&format!("control {addresses}")))
    }

    pub fn daemon(&self) -> &Daemon {
        self.daemon.as_ref().unwrap()
    }

    /// The sum of the metrics whose name and labels hold all of `parts`.
    pub fn metric(&self, parts: &[&str]) -> u64 {
        self.metric_at(METRICS, parts)
    }

    pub fn metric_at(&self, address: &str, parts: &[&str]) -> u64 {
        let mut stream = self.lab.appliance.enter(|| TcpStream::connect(address)).unwrap().unwrap();
        let mut page = String::new();
        stream
            .write_all(b"GET /metrics HTTP/1.0\r\n\r\n")
            .and_then(|()| stream.read_to_string(&mut page))
            .unwrap();
        let lines = page
            .lines()
            .filter(|line| line.starts_with("bluelight_") && parts.iter().all(|part| line.contains(part)));
        let values: Vec<u64> = lines.map(|line| line.rsplit(' ').next().unwrap().parse().unwrap()).collect();
        assert!(!values.is_empty(), "no metric has {parts:?}");
        values.iter().sum()
    }

    /// Waits until no frame is held and each one that the program sent to a worker is accounted for.
    pub fn settle(&self) {
        eventually("frames in = frames out + drops", || {
            let ended = [
                "bluelight_forwarded_frames",
                "bluelight_diverted_frames",
                "bluelight_dropped_frames",
                "_ring_full",
            ];
            let out: u64 = ended.iter().map(|name| self.metric(&[name])).sum();
            self.metric(&["held_frames"]) == 0 && self.metric(&["xdp_frames_total", "_ring\""]) == out
        });
    }

    pub fn send(&self, ip: &Ip) {
        self.callers.send(&ip.frame()).unwrap();
    }

    /// Sends a frame from the callers, and gives the next that reaches the servers.
    #[track_caller]
    pub fn pass(&self, frame: &[u8]) -> Vec<u8> {
        self.callers.send(frame).unwrap();
        next(&self.servers)
    }

    /// The same, from the servers to the callers.
    #[track_caller]
    pub fn pass_back(&self, frame: &[u8]) -> Vec<u8> {
        self.servers.send(frame).unwrap();
        next(&self.callers)
    }

    /// The DSCP that a datagram from the callers arrives with, all else being unchanged.
    #[track_caller]
    pub fn mark_of(&self, ip: &Ip) -> u8 {
        let arrived = self.pass(&ip.frame());
        (0..64).find(|&dscp| ip.marked(dscp).frame() == arrived).expect("more than the DSCP has changed")
    }
}

#[track_caller]
pub fn next(tap: &Tap) -> Vec<u8> {
    tap.receive_if(Duration::from_secs(20), is_ours).unwrap().expect("no frame came")
}

/// All that has arrived, and how often each.
pub fn arrived(tap: &Tap) -> HashMap<Vec<u8>, usize> {
    let mut frames = HashMap::new();
    while let Some(frame) = tap.receive_if(Duration::from_millis(200), is_ours).unwrap() {
        *frames.entry(frame).or_default() += 1;
    }
    frames
}

/// Calls `send` with 0 to `count`, `rate` times a second if it can, and gives the time that took.
pub fn paced(rate: u32, count: usize, mut send: impl FnMut(usize)) -> Duration {
    let start = Instant::now();
    for n in 0..count {
        std::thread::sleep((Duration::from_secs(n as u64) / rate).saturating_sub(start.elapsed()));
        send(n);
    }
    start.elapsed()
}
