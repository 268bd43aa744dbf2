//! A load test from end to end, whatever its traffic: open the place, play, report.

use std::ffi::OsString;
use std::io::{self, BufWriter, IsTerminal, Write, stdout};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{anyhow, ensure};
use bluelight_bench::lab::{self, Lab, Namespace, Process, RingingCentre};
use bluelight_bench::link::{Interface, Mac, Ring, Sender};
use bluelight_bench::measure::{Matching, Progress, Receiver, Run, Tester, Trial, search};
use bluelight_bench::report::{self, Report, grouped};
use bluelight_bench::traffic::{Frame, Framing, Pace, Plan, Player, Scenario, Source};
use bluelight_capture::Writer;
use bluelight_classifier::wire::LinkType;

use super::options::{Place, Results, Speed};
use super::output::{OutputFile, json};
use super::terminal::{Status, stop_flag};
use crate::failure::{Failure, Outcome};

const TRIAL: Duration = Duration::from_secs(2);

/// A test whose options have been checked, and which has sent nothing yet.
pub struct Session<'a> {
    place: &'a Place,
    speed: &'a Speed,
    results: &'a Results,
    interface: Option<Interface>,
    capture: Option<OutputFile>,
    json: Option<OutputFile>,
    html: Option<OutputFile>,
}

/// What to send.
pub struct Traffic<'a> {
    pub source: &'a mut dyn Source,
    /// For the report.
    pub description: String,
    /// The lab's `--limit`, unless the command line has one.
    pub limit: Option<std::num::NonZeroU32>,
    /// More arguments for the lab's `bluelight run`.
    pub appliance: Vec<OsString>,
    /// For what else the lab must have.
    pub scenario: Option<Scenario>,
}

impl<'a> Session<'a> {
    /// `inputs` are the files that the command reads.
    pub fn new(
        place: &'a Place,
        speed: &'a Speed,
        results: &'a Results,
        inputs: &[PathBuf],
    ) -> Outcome<Self> {
        let (plan, usage) = (speed.plan(), |message: &str| Err(Failure::usage(anyhow!("{message}"))));
        if place.interface.is_none() && !place.lab && place.write.is_none() {
            return usage("say where the frames go: --interface IF, --lab or --write FILE");
        }
        if place.limit.is_some() && !place.lab {
            return usage(
                "--limit is for the lab's Bluelight: add --lab, or use --count to stop after N frames",
            );
        }
        if place.write.is_some() && plan.is_endless() {
            return usage("--loop 0 would fill the disk: add --duration or --count");
        }
        let to_stdout = place.write.as_deref() == Some(Path::new("-"));
        if to_stdout && stdout().is_terminal() {
            return usage("a capture would garble the terminal: give --write a file, or pipe it on");
        }
        let interface = place.interface.as_deref().map(Interface::named).transpose()?;
        interface.as_ref().filter(|_| !place.allow_default_route).map(refuse_default_route).transpose()?;

        let mut taken = inputs.to_vec();
        let mut open = |path: Option<&PathBuf>| {
            let file = path.map(|path| OutputFile::open(path, &taken)).transpose();
            taken.extend(path.cloned());
            file
        };
        let capture = open(place.write.as_ref().filter(|_| !to_stdout))?;
        let (json, html) = (open(results.json.as_ref())?, open(results.html.as_ref())?);
        Ok(Self { place, speed, results, interface, capture, json, html })
    }

    /// The addresses and the size of the frames that the tester makes itself.
    pub fn framing(&self) -> Framing {
        let (usual, own) = (Framing::default(), self.interface.as_ref());
        let nobody = self.place.lab.then_some(Mac(lab::NOBODY));
        Framing {
            source: self.place.source_mac.or(own.map(Interface::mac)).unwrap_or(usual.source),
            destination: self.place.destination_mac.or(nobody).unwrap_or(usual.destination),
            mtu: own.map_or(usual.mtu, Interface::mtu),
        }
    }

    pub fn run(mut self, mut traffic: Traffic<'_>) -> Outcome {
        let stop = stop_flag()?;
        if let Some(path) = &self.place.write {
            let mut write =
                |sink: &mut dyn Write| write_capture(sink, traffic.source, self.speed.plan(), &stop);
            let frames = match self.capture {
                Some(file) => file.fill(|mut file| write(&mut file))?,
                None => write(&mut stdout().lock())?,
            };
            tracing::info!("wrote {} frames to {}", grouped(frames), path.display());
            return finished(&stop);
        }
        let report = match self.interface.take() {
            Some(interface) => self.on_interface(interface, &mut traffic, &stop)?,
            None => self.in_lab(&mut traffic, &stop)?,
        };

        // The files come first, so that a closed pipe can't lose them, nor hide a threshold that isn't met.
        self.json.map(|file| file.write(&json(&report)?)).transpose()?;
        self.html.map(|file| file.write(&report.html())).transpose()?;
        let printed = self.results.format.print(&report);
        if matches!(self.results.format, super::output::Format::Json) {
            report.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        }
        let failed: Vec<String> =
            report.thresholds.iter().filter(|it| !it.passed).map(|it| it.to_string()).collect();
        if !failed.is_empty() {
            return Err(anyhow!(failed.join("; ")).into());
        }
        printed?;
        // Ctrl-C is how an endless run is meant to end.
        if self.speed.plan().is_endless() { Ok(()) } else { finished(&stop) }
    }

    fn on_interface(
        &self,
        interface: Interface,
        traffic: &mut Traffic<'_>,
        stop: &AtomicBool,
    ) -> Outcome<Report> {
        let mut path = format!("Out of {}", interface.name());
        let sender = Sender::open(interface, self.place.driver())?;
        let ring = self.place.receive.as_deref().map(|name| {
            path += &format!(", received on {name}");
            let open = || Ring::open(Interface::named(name)?);
            self.place
                .receive_netns
                .as_deref()
                .map_or_else(open, |netns| Namespace::open(netns)?.enter(open)?)
        });
        self.measure(sender, ring.transpose()?, self.results.matching(), path, traffic, stop)
    }

    fn in_lab(&self, traffic: &mut Traffic<'_>, stop: &AtomicBool) -> Outcome<Report> {
        let (lab, limit) = (Lab::new()?, self.place.limit.or(traffic.limit));
        let state = tempfile::tempdir()?;
        let mut command = lab.bluelight_run(std::env::current_exe()?);
        command.arg("--state").arg(state.path()).args(&traffic.appliance);
        // A socket's path leads out of any network namespace. The one in the user's configuration may belong
        // to a control process that would put these calls through to real centres.
        let socket = state.path().join("control.sock");
        command.arg("--control").arg(&socket);
        let keys = traffic.scenario.as_ref().map(|scenario| scenario.lab.clone()).unwrap_or_default();
        let trusted: Vec<String> =
            keys.trusted.iter().map(|network| format!("--trusted={network}")).collect();
        command.args(&trusted);
        let start_centre =
            || RingingCentre::start(&lab, &std::env::current_exe()?, &socket, state.path(), &trusted);
        let centre = keys.centre.then(start_centre).transpose()?;
        command.args(limit.iter().flat_map(|limit| ["--limit".to_owned(), limit.to_string()]));
        let appliance = Process::ready("the lab's Bluelight", &mut command)?;
        traffic.scenario.iter().try_for_each(|scenario| lab.register_phones(scenario))?;
        let sender =
            lab.callers.enter(|| Sender::open(Interface::named(lab::ETH0)?, self.place.driver()))??;
        let (far_side, matching, place) = match centre {
            Some(_) => (&lab.centres, Matching::Sip, " to a centre"),
            None => (&lab.servers, self.results.matching(), ""),
        };
        let ring = far_side.enter(|| Ring::open(Interface::named(lab::ETH0)?))??;
        let limited =
            limit.map(|limit| format!(", limited to {} SIP messages a second", grouped(limit.get().into())));
        let path = format!("Through Bluelight in the lab{place}{}", limited.unwrap_or_default());
        let report = self.measure(sender, Some(ring), matching, path, traffic, stop)?;
        appliance.check()?;
        centre.iter().try_for_each(RingingCentre::check)?;
        Ok(report)
    }

    fn measure(
        &self,
        sender: Sender,
        ring: Option<Ring>,
        matching: Matching,
        path: String,
        traffic: &mut Traffic<'_>,
        stop: &AtomicBool,
    ) -> Outcome<Report> {
        let (driver, timeout) = (sender.driver(), self.results.timeout);
        let mut tester = Tester { sender, receiver: ring.map(|ring| Receiver { ring, matching, timeout }) };
        let is_measured = tester.receiver.is_some();
        let mut play = |label: &str, plan: Plan| -> anyhow::Result<Run> {
            let mut status = Status::new(label, plan.length(traffic.source.period()));
            tester.run(traffic.source, plan, stop, |now| {
                status.show(now.elapsed, || describe(now, is_measured))
            })
        };
        let (results, thresholds) = if self.speed.search {
            let search = search(self.speed.pps, |pace| {
                let rate =
                    if let Pace::Pps(pps) = pace { format!("{pps:.0} frames/s") } else { "top speed".into() };
                let run = play(
                    &format!("trying {rate}"),
                    Plan::looped(pace, self.speed.duration.unwrap_or(TRIAL)),
                )?;
                ensure!(!run.sending.interrupted, "interrupted");
                Ok(Trial::from(&run))
            })?;
            (report::Results::Search { search }, Vec::new())
        } else {
            let run = play("sending", self.speed.plan())?;
            let thresholds = self.results.thresholds().check(&run);
            (report::Results::Run(Box::new(run)), thresholds)
        };
        let traffic = traffic.description.clone();
        Ok(Report { version: Report::VERSION, traffic, path, driver, results, thresholds })
    }
}

/// Refuses an interface from which a frame could reach the world.
pub fn refuse_default_route(interface: &Interface) -> Outcome {
    let Some(carrier) = interface.default_route()? else { return Ok(()) };
    let name = interface.name();
    let through = if carrier == name { String::new() } else { format!(" (through {carrier})") };
    Err(Failure::usage(anyhow!(
        "{name} carries a default route{through}, so an emergency call sent on it could reach a real \
         centre: use an isolated interface or --lab, or add --allow-default-route if you are sure"
    )))
}

fn finished(stop: &AtomicBool) -> Outcome {
    if stop.load(Ordering::Relaxed) { Err(anyhow!("interrupted").into()) } else { Ok(()) }
}

fn describe(progress: Progress, is_measured: bool) -> String {
    let Progress { elapsed, sent, delivered, emergency_sent, emergency_delivered } = progress;
    let [sent, delivered, emergency_sent, emergency_delivered] =
        [sent, delivered, emergency_sent, emergency_delivered].map(grouped);
    let arrivals = format!(", {delivered} arrived; emergency {emergency_delivered} of {emergency_sent}");
    format!("{} s, {sent} sent{}", elapsed.as_secs(), if is_measured { &arrivals } else { "" })
}

/// Times count from the epoch, so that the same traffic gives the same file.
fn write_capture(
    sink: &mut dyn Write,
    source: &mut dyn Source,
    plan: Plan,
    stop: &AtomicBool,
) -> io::Result<u64> {
    let mut writer = Writer::new(BufWriter::with_capacity(1 << 20, sink))?;
    let (mut status, start) = (Status::new("writing", None), Instant::now());
    let (mut player, mut frame, mut frames) = (Player::new(source, plan), Frame::default(), 0);
    while !stop.load(Ordering::Relaxed) && player.next(&mut frame) {
        writer.write(frame.at, LinkType::Ethernet, &frame.bytes, frame.bytes.len())?;
        frames += 1;
        if frames % 1024 == 0 {
            status.show(start.elapsed(), || format!("{} frames", grouped(frames)));
        }
    }
    writer.finish().map(|_| frames)
}
