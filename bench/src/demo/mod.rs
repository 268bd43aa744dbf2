//! The demo: a server flooded at ten times its capacity, without and with Bluelight in the wire.

mod results;
mod window;

use std::fs;
use std::io::Read;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::ensure;
use bluelight_sip::Uri;
pub use results::{Calls, Comparison, Round};
use tempfile::TempDir;

use crate::calls::{Dialler, Numbers, Outcome, Record, Settings, Watcher};
use crate::lab::{APPLIANCE, CENTRE, Lab, Process, SERVER};
use crate::measure::Delays;
use crate::traffic::{Plan, Scenario};

/// The server's capacity. `flood.toml` offers ten times this.
const CALLS_A_SECOND: u32 = 200;
/// INVITE, ACK and BYE.
const MESSAGES_A_CALL: u32 = 3;
/// How long a caller waits for a call to be set up.
pub const PATIENCE: Duration = Duration::from_secs(4);
/// The longest that a call can take: its set-up, a second and a half of talk, and the repeats of its BYE.
pub const LONGEST_CALL: Duration = Duration::from_secs(9);
const HTTP: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 8080);

#[derive(Clone, Copy)]
struct District {
    name: &'static str,
    centre: &'static str,
    /// The centre's port, as in `districts.geojson`.
    port: u16,
}

/// In the order of the tables of `flood.toml`.
const DISTRICTS: [District; 2] = [
    District { name: "west", centre: "west centre", port: 5071 },
    District { name: "east", centre: "east centre", port: 5072 },
];

/// The demo's lab, with a bridge in the wire at first.
pub struct Demo {
    processes: Vec<Process>,
    lab: Lab,
    folder: TempDir,
    scenario: Arc<Scenario>,
}

impl Demo {
    /// Builds the lab.
    pub fn new() -> anyhow::Result<Self> {
        let lab = Lab::new()?;
        lab.bridge()?;
        let private = fs::Permissions::from_mode(0o700);
        let folder = tempfile::Builder::new().prefix("bluelight-demo-").permissions(private).tempdir()?;
        let scenario = Arc::new(Scenario::parse(include_str!("flood.toml"))?);
        lab.route_to_tester(&scenario)?;
        Ok(Self { processes: Vec::new(), lab, folder, scenario })
    }

    /// Replaces the bridge by the fast path and the control process of the program at `binary`.
    /// Gives the token that signs in to the status page.
    pub fn install_bluelight(&mut self, binary: &Path) -> anyhow::Result<String> {
        let [boundaries, settings, socket, state] =
            ["districts.geojson", "control.toml", "control.sock", "state"]
                .map(|name| self.folder.path().join(name));
        let mut secret = [0; 16];
        fs::File::open("/dev/urandom")?.read_exact(&mut secret)?;
        let token = format!("{:032x}", u128::from_ne_bytes(secret));
        fs::write(&settings, format!("[[tokens]]\nname = 'demo'\nrole = 'change'\ntoken = '{token}'\n"))?;
        fs::write(&boundaries, include_str!("districts.geojson"))?;
        fs::create_dir(&state)?;
        self.lab.remove_bridge()?;

        let mut control = self.lab.appliance.command(binary);
        control.arg("control").arg("--config").arg(settings).arg("--boundaries").arg(boundaries);
        control.args(["--default-route", &format!("sip:default@{}:{}", CENTRE.v4, DISTRICTS[0].port)]);
        control.args([
            "--sip",
            &format!("{}:5060", APPLIANCE.v4),
            "--http",
            &SocketAddr::from(HTTP).to_string(),
        ]);
        control.arg("--control").arg(&socket).arg("--state").arg(&state);
        self.processes.push(Process::ready("bluelight control", &mut control)?);

        // A little below the server's capacity, so that the queue forms where it can be put in order.
        let limit = CALLS_A_SECOND * MESSAGES_A_CALL * 95 / 100;
        let mut run = self.lab.bluelight_run(binary);
        run.args(["--limit", &limit.to_string()]).arg("--control").arg(&socket).arg("--state").arg(&state);
        self.processes.push(Process::ready("bluelight run", &mut run)?);
        Ok(token)
    }

    /// Serves the control process's status page on `listener`, which is outside the lab.
    pub fn show_status_page(&self, listener: TcpListener) {
        window::open(listener, self.lab.appliance.clone(), HTTP.into());
    }

    /// Floods the server, and counts the calls dialled within `length`. The flood goes on for [`LONGEST_CALL`]
    /// more, so that the last of them meet the same load. The same `lap` has the same calls.
    pub fn flood(
        &mut self,
        lap: u64,
        length: Duration,
        stop: &AtomicBool,
        progress: impl FnMut(Duration),
    ) -> anyhow::Result<Round> {
        let server_cost = Duration::from_secs(1) / (CALLS_A_SECOND * MESSAGES_A_CALL);
        let mut far_ends = vec![self.lab.servers.far_end(SERVER, 5060)?.costing(server_cost).start()];
        for district in DISTRICTS {
            far_ends.push(self.lab.centres.far_end(CENTRE, district.port)?.start());
        }
        let wire = self.lab.callers_wire(&self.scenario, None)?;
        let mut dialler = Dialler::new(wire, Settings::new(Numbers::IN_THE_LAB, PATIENCE));

        let (is_over, processes) = (&AtomicBool::new(false), &self.processes[..]);
        let (round, delays) = Default::default();
        let mut count = Count { length, stop, is_over, processes, progress, round, delays };
        let dialling = dialler.run(&self.scenario, lap, Plan::ONCE, is_over, &mut count)?;
        far_ends.into_iter().try_for_each(|far_end| far_end.finish().map(drop))?;
        if let Some(error) = dialling.error {
            anyhow::bail!(error);
        }
        let Count { mut round, delays: [emergency, ordinary], .. } = count;
        (round.emergency.setup_ms, round.ordinary.setup_ms) = (emergency.latency(), ordinary.latency());
        Ok(Round { messages_per_second: dialling.messages as f64 / dialling.seconds, ..round })
    }
}

/// Counts the calls of one flood, and ends it.
struct Count<'a, P> {
    length: Duration,
    stop: &'a AtomicBool,
    is_over: &'a AtomicBool,
    processes: &'a [Process],
    progress: P,
    round: Round,
    /// Of the emergency calls, and of the ordinary ones.
    delays: [Delays; 2],
}

impl<P: FnMut(Duration)> Watcher for Count<'_, P> {
    fn ended(&mut self, record: Record, _: Duration) {
        if record.call.at >= self.length {
            return;
        }
        let district = DISTRICTS.get(record.call.stream);
        let (calls, delays) = match district {
            Some(_) => (&mut self.round.emergency, &mut self.delays[0]),
            None => (&mut self.round.ordinary, &mut self.delays[1]),
        };
        calls.placed += 1;
        calls.answered += u64::from(record.setup.is_some());
        let (Outcome::Completed, Some(setup)) = (record.outcome, record.setup) else { return };
        calls.completed += 1;
        delays.record(setup);
        if let Some(district) = district {
            let port = record.answered_by.as_deref().and_then(Uri::parse).and_then(|uri| uri.port);
            let answerer =
                DISTRICTS.iter().find(|it| Some(it.port) == port).map_or("the server", |it| it.centre);
            *self.round.districts.entry(district.name).or_default().entry(answerer).or_default() += 1;
        }
    }

    fn tick(&mut self, elapsed: Duration, _: u64) -> anyhow::Result<()> {
        ensure!(!self.stop.load(Ordering::Relaxed), "interrupted");
        let end = self.length + LONGEST_CALL;
        self.is_over.store(elapsed >= end, Ordering::Relaxed);
        (self.progress)(elapsed.min(end));
        self.processes.iter().try_for_each(Process::check)
    }
}
