//! A control process with a folder of its own.

use std::fs;
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::path::PathBuf;
use std::process::Command;

use bluelight_testkit::{Daemon, eventually};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::phone::Phone;
use crate::sockets::{self, Udp};

pub const BINARY: &str = env!("CARGO_BIN_EXE_bluelight");
pub const SOS: &str = "urn:service:sos";
/// With no gateway, nothing is sent for it.
pub const NOWHERE: &str = "tel:+15550100";
pub const OPERATOR: &str = "operator-token";

/// Points in the districts that [`Folder::districts`] writes, and in none.
pub const WEST: &str = "35.5 139.5";
pub const EAST: &str = "35.5 140.5";
pub const AT_SEA: &str = "10 150";

pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Replaces a file in one step.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        fs::write(self.path("new"), content).unwrap();
        fs::rename(self.path("new"), self.path(name)).unwrap();
        self
    }

    /// Writes `districts.geojson`: a square for each centre, from the west.
    pub fn districts(&self, centres: &[&str]) -> &Self {
        let square = |(uri, west): (&&str, u32)| {
            let ring = [[west, 35], [west + 1, 35], [west + 1, 36], [west, 36], [west, 35]];
            json!({"type": "Feature", "properties": {"ServiceURI": uri}, "geometry": {"type": "Polygon", "coordinates": [ring]}})
        };
        let features: Vec<_> = centres.iter().zip(139..).map(square).collect();
        self.write(
            "districts.geojson",
            json!({"type": "FeatureCollection", "features": features}).to_string(),
        )
    }

    /// Writes `bluelight.toml`. Unless `keys` says otherwise, a centre is never passed over for being slow.
    pub fn configure(&self, default_route: &str, keys: &str) -> &Self {
        let boundaries =
            if self.path("districts.geojson").exists() { "boundaries = 'districts.geojson'\n" } else { "" };
        let silence = if keys.contains("silence_limit") { "" } else { "silence_limit = '30s'\n" };
        let token = format!("[[tokens]]\nname = 'operator'\nrole = 'change'\ntoken = '{OPERATOR}'\n");
        self.write(
            "bluelight.toml",
            format!(
                "state = 'state'\ndefault_route = '{default_route}'\n{boundaries}{silence}{keys}\n{token}"
            ),
        )
    }

    pub fn command(&self, subcommand: &str) -> Command {
        let mut command = Command::new(BINARY);
        command.arg(subcommand).arg("--config").arg(self.path("bluelight.toml"));
        command
    }

    pub fn start(&self) -> Control {
        self.start_at("127.0.0.1:0")
    }

    pub fn start_at(&self, sip: &str) -> Control {
        Control::start(self.command("control").args(["--sip", sip, "--http", "127.0.0.1:0"]))
    }

    /// What `bluelight calls` prints.
    pub fn calls(&self, arguments: &[&str]) -> String {
        let output = self.command("calls").args(arguments).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    pub fn records(&self) -> Vec<Value> {
        self.calls(&["--format", "jsonl"]).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

/// Dropping it is `kill -9`.
pub struct Control {
    pub daemon: Daemon,
}

impl Control {
    pub fn start(command: &mut Command) -> Self {
        Self { daemon: Daemon::ready(command) }
    }

    /// The address of a listener, from the `ready` line.
    pub fn address(&self, name: &str) -> SocketAddr {
        let (log, prefix) = (self.daemon.log(), format!("{name}="));
        log.split_whitespace().find_map(|word| word.strip_prefix(&prefix)?.parse().ok()).unwrap()
    }

    pub fn caller(&self, user: &str) -> Phone<Udp> {
        Udp::phone(user, UdpSocket::bind("127.0.0.1:0").unwrap(), Some(self.address("sip")))
    }

    pub fn http(&self, request: &str, token: &str, body: &str) -> (u16, String) {
        sockets::http(TcpStream::connect(self.address("http")).unwrap(), request, token, body)
    }

    #[track_caller]
    pub fn json(&self, path: &str, token: &str) -> Value {
        let (status, body) = self.http(&format!("GET {path}"), token, "");
        assert_eq!(status, 200, "{body}");
        serde_json::from_str(&body).unwrap()
    }

    #[track_caller]
    pub fn wait_for_metric(&self, line: &str) {
        eventually(line, || self.http("GET /metrics", "", "").1.lines().any(|found| found == line));
    }
}
