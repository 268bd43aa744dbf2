//! A test that counts frames from end to end, whatever its traffic: open the place, play, report.

use std::io::{self, BufWriter, IsTerminal, Write, stdout};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::anyhow;
use bluelight_bench::lab::{self, Namespace};
use bluelight_bench::link::{Interface, Mac, Ring, Sender};
use bluelight_bench::measure::{
    DeviceDelays, Matching, Progress, Receiver, Start, Tester, Trial, search_from,
};
use bluelight_bench::report::{self, FrameReport, Report, grouped};
use bluelight_bench::traffic::{Frame, Framing, Pace, Plan, Player, Scenario, Source};
use bluelight_capture::Writer;
use bluelight_classifier::wire::LinkType;

use super::lab::LabSetup;
use super::options::{Place, Results, SHORT_TIMEOUT, Speed};
use super::output::{End, OutputFile, Outputs};
use super::terminal::{Status, stop_flag};
use crate::failure::{Failure, Outcome};

/// At the lab's centre calls only ring, since the callers don't listen.
const RINGING: Duration = Duration::from_secs(3600);

/// A test whose options have been checked, and which has sent nothing yet.
pub struct Session<'a> {
    place: &'a Place,
    speed: &'a Speed,
    results: &'a Results,
    interface: Option<Interface>,
    capture: Option<OutputFile>,
}

/// What to send.
pub struct Traffic<'a> {
    pub source: &'a mut dyn Source,
    /// For the report.
    pub description: String,
    pub lab: LabSetup,
    /// For the phones that have registered in the lab.
    pub scenario: Option<Scenario>,
}

impl<'a> Session<'a> {
    /// `inputs` are the files that the command reads.
    pub fn new(
        command: &str,
        place: &'a Place,
        speed: &'a Speed,
        results: &'a Results,
        inputs: &[PathBuf],
    ) -> Outcome<Self> {
        let (plan, usage) = (speed.plan(), |message: &str| Err(Failure::usage(anyhow!("{message}"))));
        if place.interface.is_none() && !place.lab && place.write.is_none() {
            let target = if command == "generate" { "--target ADDR:PORT, " } else { "" };
            return usage(&format!(
                "say where the traffic goes: {target}--interface IF, --lab or --write FILE"
            ));
        }
        if place.write.is_some() && plan.is_endless() {
            return usage("--loop 0 would fill the disk: add --duration or --count");
        }
        let to_stdout = place.write.as_deref() == Some(Path::new("-"));
        if to_stdout && stdout().is_terminal() {
            return usage("a capture would garble the terminal: give --write a file, or pipe it on");
        }
        let interface = place.open_interface()?;
        let capture = place
            .write
            .as_ref()
            .filter(|_| !to_stdout)
            .map(|path| OutputFile::open(path, inputs))
            .transpose()?;
        Ok(Self { place, speed, results, interface, capture })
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

    pub fn run(mut self, mut traffic: Traffic<'_>, outputs: &mut Outputs) -> Outcome {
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
            Some(interface) => self.on_interface(interface, &mut traffic, &stop),
            None => self.in_lab(&mut traffic, &stop),
        }?;
        outputs.deliver(&report, end(self.speed, &stop), true)
    }

    fn on_interface(
        &self,
        interface: Interface,
        traffic: &mut Traffic<'_>,
        stop: &AtomicBool,
    ) -> Outcome<FrameReport> {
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

    fn in_lab(&self, traffic: &mut Traffic<'_>, stop: &AtomicBool) -> Outcome<FrameReport> {
        let running = traffic.lab.start(RINGING)?;
        let lab = &running.lab;
        traffic.scenario.iter().try_for_each(|scenario| lab.register_phones(scenario))?;
        let sender =
            lab.callers.enter(|| Sender::open(Interface::named(lab::ETH0)?, self.place.driver()))??;
        let (far_side, matching) = match running.centre {
            Some(_) => (&lab.centres, Matching::Sip),
            None => (&lab.servers, self.results.matching()),
        };
        let ring = far_side.enter(|| Ring::open(Interface::named(lab::ETH0)?))??;
        let report = self.measure(sender, Some(ring), matching, running.path.clone(), traffic, stop)?;
        running.check()?;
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
    ) -> Outcome<FrameReport> {
        let (driver, timeout) = (sender.driver(), self.results.timeout.unwrap_or(SHORT_TIMEOUT));
        let mut tester = Tester { sender, receiver: ring.map(|ring| Receiver { ring, matching, timeout }) };
        let is_measured = tester.receiver.is_some();
        let mut play = |label: &str, plan: Plan| {
            let mut status = Status::new(label, plan.length(traffic.source.period()));
            tester.measure(traffic.source, plan, stop, |now| {
                status.show(now.elapsed, || describe(now, is_measured))
            })
        };
        let (results, in_device, thresholds) = if self.speed.search {
            let found = search_from(Start::Ceiling(self.speed.pps), |pace| {
                let rate =
                    if let Pace::Pps(pps) = pace { format!("{pps:.0} frames/s") } else { "top speed".into() };
                let (run, _) = play(&format!("trying {rate}"), self.speed.trial(pace))?;
                Ok((!run.sending.interrupted).then(|| Trial::from(&run)))
            })?;
            (report::Results::Search { search: found.into() }, DeviceDelays::new(), Vec::new())
        } else {
            let (run, in_device) = play("sending", self.speed.plan())?;
            let thresholds = self.results.thresholds().check(&run);
            (report::Results::Run(Box::new(run)), in_device, thresholds)
        };
        let traffic = traffic.description.clone();
        let report = Report { version: Report::VERSION, traffic, path, driver, results, thresholds };
        Ok(report.with(in_device, stop.load(Ordering::Relaxed)))
    }
}

/// How a test ended that had no error. Ctrl-C is how an endless run is meant to end.
pub fn end(speed: &Speed, stop: &AtomicBool) -> End<'static> {
    if stop.load(Ordering::Relaxed) && !speed.plan().is_endless() { End::Interrupted } else { End::Finished }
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
