//! The demo: a server flooded at ten times its capacity, without and with Bluelight in the wire.

mod answerer;
mod callers;
mod results;
mod window;

use std::fs;
use std::io::Read;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, UdpSocket};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

pub(crate) use answerer::Answerer;
use anyhow::{anyhow, ensure};
pub(crate) use callers::{Callers, Outcome};
use foldhash::HashMap;
pub use results::{Calls, Comparison, Round};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{RecvFlags, recvfrom};
use tempfile::TempDir;

use crate::lab::{APPLIANCE, CENTRE, ETH0, Lab, Namespace, Process, SERVER};
use crate::link::{Interface, Sender};
use crate::measure::Delays;
use crate::traffic::{Arrivals, Scenario};

/// The server's capacity. `flood.toml` offers ten times this.
const CALLS_A_SECOND: u32 = 200;
/// INVITE, ACK and BYE.
const MESSAGES_A_CALL: u32 = 3;
/// RFC 3261's estimate of a round trip, the first wait before a repeat.
const T1: Duration = Duration::from_millis(500);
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
    sender: Sender,
    lab: Lab,
    folder: TempDir,
    scenario: Arc<Scenario>,
}

/// A call that counts.
struct Placed {
    id: u64,
    stream: usize,
    dialled: Instant,
    is_hung_up: bool,
}

impl Demo {
    /// Builds the lab.
    pub fn new() -> anyhow::Result<Self> {
        let lab = Lab::new()?;
        lab.bridge()?;
        let sender = lab.callers.enter(|| Sender::open(Interface::named(ETH0)?, None))??;
        let private = fs::Permissions::from_mode(0o700);
        let folder = tempfile::Builder::new().prefix("bluelight-demo-").permissions(private).tempdir()?;
        let scenario = Arc::new(Scenario::parse(include_str!("flood.toml"))?);
        Ok(Self { processes: Vec::new(), sender, lab, folder, scenario })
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
        mut progress: impl FnMut(Duration),
    ) -> anyhow::Result<Round> {
        let any = |namespace: &Namespace, port| namespace.udp((Ipv6Addr::UNSPECIFIED, port));
        let phones = any(&self.lab.callers, 5060)?;
        let server_cost = Duration::from_secs(1) / (CALLS_A_SECOND * MESSAGES_A_CALL);
        let mut far_ends = vec![("the server", any(&self.lab.servers, 5060)?, SERVER, server_cost)];
        for District { centre, port, .. } in DISTRICTS {
            far_ends.push((centre, any(&self.lab.centres, port)?, CENTRE, Duration::ZERO));
        }

        let (done, end) = (&AtomicBool::new(false), length + LONGEST_CALL);
        let (mut callers, mut placed) = (Callers::new(&mut self.sender, &phones), Vec::new());
        let completions = thread::scope(|scope| {
            let answerers: Vec<_> = far_ends
                .iter()
                .map(|(name, socket, host, cost)| {
                    (*name, scope.spawn(|| Answerer::new(socket, *host, *cost).serve(done)))
                })
                .collect();
            let start = Instant::now();
            let mut arrivals =
                Arrivals::new(Arc::clone(&self.scenario), lap).take_while(|call| call.at < end);
            let dialling = arrivals.try_for_each(|call| {
                ensure!(!stop.load(Ordering::Relaxed), "interrupted");
                self.processes.iter().try_for_each(Process::check)?;
                let (at, dialled) = (call.at, start + call.at);
                placed.extend((at < length).then_some(Placed {
                    id: call.id,
                    stream: call.stream,
                    dialled,
                    is_hung_up: false,
                }));
                callers.dial(call, dialled);
                progress(at);
                callers.work_until(dialled)
            });
            done.store(true, Ordering::Relaxed);
            dialling?;
            let finish = |(name, thread): (_, thread::ScopedJoinHandle<'_, anyhow::Result<_>>)| {
                Ok((name, thread.join().map_err(|_| anyhow!("{name} failed"))??))
            };
            answerers.into_iter().map(finish).collect::<anyhow::Result<Vec<_>>>()
        })?;
        placed.iter_mut().for_each(|call| call.is_hung_up = callers.outcome(call.id).hung_up.is_some());
        Ok(Round {
            messages_per_second: callers.messages as f64 / end.as_secs_f64(),
            ..count(&placed, &completions)
        })
    }
}

fn count(placed: &[Placed], completions: &[(&'static str, HashMap<u64, Instant>)]) -> Round {
    let (mut round, mut emergency, mut ordinary) = (Round::default(), Delays::default(), Delays::default());
    for call in placed {
        let district = DISTRICTS.get(call.stream);
        let (calls, delays) = match district {
            Some(_) => (&mut round.emergency, &mut emergency),
            None => (&mut round.ordinary, &mut ordinary),
        };
        calls.placed += 1;
        let ends = completions
            .iter()
            .filter_map(|(name, calls)| Some((*calls.get(&call.id)? - call.dialled, *name)));
        let Some((delay, answerer)) = ends.min().filter(|(delay, _)| *delay <= PATIENCE) else { continue };
        calls.answered += 1;
        if !call.is_hung_up {
            continue;
        }
        calls.completed += 1;
        delays.record(delay);
        if let Some(district) = district {
            *round.districts.entry(district.name).or_default().entry(answerer).or_default() += 1;
        }
    }
    (round.emergency.setup_ms, round.ordinary.setup_ms) = (emergency.latency(), ordinary.latency());
    round
}

/// The next datagram that comes by `deadline`. A socket's own timeout is too coarse for that.
fn receive(
    socket: &UdpSocket,
    buffer: &mut [u8],
    deadline: Instant,
) -> anyhow::Result<Option<(usize, SocketAddr)>> {
    let wait = Timespec::try_from(deadline.saturating_duration_since(Instant::now()))?;
    let received = poll(&mut [PollFd::new(socket, PollFlags::IN)], Some(&wait))
        .and_then(|_| recvfrom(socket, buffer, RecvFlags::DONTWAIT));
    match received {
        Ok((length, _, peer)) => Ok(peer.and_then(|peer| Some((length, peer.try_into().ok()?)))),
        Err(Errno::AGAIN | Errno::INTR) => Ok(None),
        Err(error) => Err(error.into()),
    }
}
