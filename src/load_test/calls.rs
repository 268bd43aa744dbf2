//! A test of whole calls from end to end: open the way to the target, dial, report.

use std::io::{Write, stderr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{anyhow, bail, ensure};
use bluelight_bench::calls::{
    Answering, CallClass, CallRun, CallTally, Dialler, Dialling, FarEnd, Frames, Outcome as CallOutcome,
    Record, Settings, Sockets, Target, Transport, Watcher,
};
use bluelight_bench::lab::SERVER;
use bluelight_bench::link::{Interface, Sender};
use bluelight_bench::measure::{Start, search_from};
use bluelight_bench::report::{CallReport, CallResults, grouped};
use bluelight_bench::traffic::{Pace, Plan, Scenario};
use bluelight_classifier::Rules;

use super::call_options::CallOptions;
use super::lab::LabSetup;
use super::options::{Place, Results, SHORT_TIMEOUT, Speed};
use super::output::{End, Format, Outputs};
use super::session::end;
use super::terminal::{Status, stop_flag};
use crate::failure::{Failure, Outcome};

/// How long a caller waits: RFC 3261's timer B.
const TIMEOUT: Duration = Duration::from_secs(32);
/// The calls a second at which a search begins, if it has no ceiling.
const FIRST_TRIAL: f64 = 50.0;

/// A test of whole calls.
pub struct CallTest<'a> {
    pub options: &'a CallOptions,
    pub place: &'a Place,
    pub speed: &'a Speed,
    pub results: &'a Results,
    /// For the report.
    pub description: String,
    pub lab: LabSetup,
}

impl CallTest<'_> {
    /// `rules` are the user's own dial plan.
    pub fn run(self, mut scenario: Scenario, rules: &Rules, outputs: &mut Outputs) -> Outcome {
        let (target, settings) = self.settings(rules).map_err(Failure::Usage)?;
        let interface = self.place.open_interface()?;
        if scenario.has_emergencies() {
            // Whatever the level of the log.
            let _ = writeln!(stderr(), "{}", settings.numbers.notice());
        }
        let stop = stop_flag()?;
        let report = match target {
            Some(target) => {
                scenario.aim_at(target.address);
                self.to_target(&target, interface, &Arc::new(scenario), settings, &stop)
            }
            None => self.in_lab(&Arc::new(scenario), settings, &stop),
        }?;
        match &report.results {
            CallResults::Run(CallRun { dialling: Dialling { error: Some(error), .. }, .. }) => {
                outputs.deliver(&report, End::Failed(error), true)
            }
            _ => outputs.deliver(&report, end(self.speed, &stop), true),
        }
    }

    fn settings(&self, rules: &Rules) -> anyhow::Result<(Option<Target>, Settings)> {
        let (target, has_interface) = (self.options.target()?, self.place.interface.is_some());
        ensure!(
            !has_interface || target.as_ref().is_none_or(|target| target.transport == Transport::Udp),
            "with --interface, calls go over UDP only: leave it out to use the kernel's TCP"
        );
        let timeout = self.results.timeout.unwrap_or(if self.speed.search { SHORT_TIMEOUT } else { TIMEOUT });
        let settings = self.options.settings(target.as_ref(), has_interface, rules, timeout)?;
        Ok((target, settings))
    }

    fn to_target(
        &self,
        target: &Target,
        interface: Option<Interface>,
        scenario: &Arc<Scenario>,
        settings: Settings,
        stop: &AtomicBool,
    ) -> Outcome<CallReport> {
        let tls = self.options.tls_client(target).map_err(Failure::Usage)?;
        let far_end = self.options.far_end()?.map(FarEnd::start);
        let mut path = format!("Whole calls to {target}");
        let dialler = match interface {
            Some(interface) => {
                let sender = Sender::open(interface, self.place.driver())?;
                path += &format!(", out of {} through {}", sender.interface().name(), sender.driver());
                Dialler::new(
                    Frames::open(sender, scenario, self.place.source_mac, self.place.destination_mac)?,
                    settings,
                )
            }
            None => Dialler::new(Sockets::connect(target, tls, self.options.connections.into())?, settings),
        };
        let mut report = self.dial(dialler, scenario, path, stop)?;
        report.far_end = far_end.map(Answering::finish).transpose()?;
        Ok(report)
    }

    fn in_lab(&self, scenario: &Arc<Scenario>, settings: Settings, stop: &AtomicBool) -> Outcome<CallReport> {
        let running = self.lab.start(self.options.ringing())?;
        let server = running.lab.servers.far_end(SERVER, 5060)?.ringing_for(self.options.ringing()).start();
        running.lab.route_to_tester(scenario)?;
        let dialler = Dialler::new(running.lab.callers_wire(scenario, self.place.driver())?, settings);
        let mut report = self.dial(dialler, scenario, running.path.clone(), stop)?;
        running.check()?;
        // With a centre there are two far ends, and the server's counts alone would mislead.
        report.far_end = Some(server.finish()?).filter(|_| running.centre.is_none());
        Ok(report)
    }

    fn dial(
        &self,
        mut dialler: Dialler,
        scenario: &Arc<Scenario>,
        path: String,
        stop: &AtomicBool,
    ) -> anyhow::Result<CallReport> {
        register(&mut dialler, scenario, stop)?;
        let mut play = |label: &str, plan: Plan| {
            let mut progress = Progress::new(label, plan.length(scenario.period()));
            let dialling = dialler.run(scenario, 0, plan, stop, &mut progress)?;
            anyhow::Ok(progress.tally.finish(dialling))
        };
        let (results, thresholds) = if self.speed.search {
            let start =
                self.speed.pps.map_or(Start::Floor(FIRST_TRIAL), |ceiling| Start::Ceiling(Some(ceiling)));
            let search = search_from(start, |pace| {
                let rate = if let Pace::Pps(rate) = pace { rate } else { f64::INFINITY };
                let mut run = play(&format!("trying {rate:.0} calls/s"), self.speed.trial(pace))?;
                run.timeline.clear();
                match &run.dialling.error {
                    Some(error) => Err(anyhow!("{error}")),
                    None => Ok((!run.dialling.interrupted).then_some(run)),
                }
            })?;
            (CallResults::Search { search }, Vec::new())
        } else {
            let run = play("calling", self.speed.plan())?;
            let thresholds = self.results.thresholds().check_calls(&run, self.options.max_audio_loss);
            (CallResults::Run(run), thresholds)
        };
        let mut report = CallReport::new(self.description.clone(), path, dialler.numbers(), results);
        report.thresholds = thresholds;
        Ok(report)
    }
}

/// Registers the phones that the scenario says are registered. A test without them would be another test.
fn register(dialler: &mut Dialler, scenario: &Arc<Scenario>, stop: &AtomicBool) -> anyhow::Result<()> {
    let mut progress = Progress::new("registering", None);
    let dialling = dialler.register(scenario, stop, &mut progress)?;
    let CallRun { dialling, calls, .. } = progress.tally.finish(dialling);
    if let Some(error) = dialling.error {
        bail!(error);
    }
    let Some(counts) = calls.get(&CallClass::Registration).filter(|_| !dialling.interrupted) else {
        return Ok(());
    };
    let refusal =
        counts.refused_by_status.keys().next().map(|status| format!("the target refused with {status}"));
    let cause = dialling.credentials.or(refusal).unwrap_or("the target didn't respond".to_owned());
    let [registered, all] = [counts.completed, counts.attempted].map(grouped);
    ensure!(registered == all, "only {registered} of {all} phones could register before the calls: {cause}");
    tracing::info!("registered {all} phones");
    Ok(())
}

/// Plays only the far end, until Ctrl-C or for `duration`.
pub fn answer(far_end: FarEnd, duration: Option<Duration>, format: Format) -> Outcome {
    let (stop, answering, start) = (stop_flag()?, far_end.start(), Instant::now());
    tracing::info!("ready to answer calls");
    let mut status = Status::new("answering", duration);
    while !stop.load(Ordering::Relaxed)
        && !answering.has_failed()
        && duration.is_none_or(|end| start.elapsed() < end)
    {
        thread::sleep(Duration::from_millis(50));
        status.show(start.elapsed(), || format!("{} calls", grouped(answering.counts().calls)));
    }
    drop(status);
    Ok(format.print(&answering.finish()?)?)
}

struct Progress {
    status: Status,
    tally: CallTally,
    completed: u64,
    others: u64,
}

impl Progress {
    fn new(label: &str, length: Option<Duration>) -> Self {
        Self { status: Status::new(label, length), tally: CallTally::default(), completed: 0, others: 0 }
    }
}

impl Watcher for Progress {
    fn ended(&mut self, record: Record, _: Duration) {
        *if record.outcome == CallOutcome::Completed { &mut self.completed } else { &mut self.others } += 1;
        self.tally.add(record);
    }

    fn tick(&mut self, elapsed: Duration, dialled: u64) -> anyhow::Result<()> {
        // Until a call has ended there is nothing to tell, and a wrong target gets its one message alone.
        if self.completed + self.others > 0 {
            let [dialled, completed, others] = [dialled, self.completed, self.others].map(grouped);
            self.status.show(elapsed, || {
                format!("{} s, {dialled} made, {completed} completed, {others} not", elapsed.as_secs())
            });
        }
        Ok(())
    }
}
