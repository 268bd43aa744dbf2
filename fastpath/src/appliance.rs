//! Starts the fast path, looks after it, and stops it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use bluelight_classifier::{Capacity, Memory};
use bluelight_ebpf::{Attachment, LinkMarks, Pins, Ports, Program, Samples, now};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing::{info, warn};

use crate::console::{Console, Intake};
use crate::doctor::examine_set_up;
use crate::exporter::listen;
use crate::gate::{Backplane, Gate};
use crate::handoff::Handoff;
use crate::hardware::{self, Monitor, Propagation, Seat};
use crate::heaviest::Heaviest;
use crate::limit_log::LimitLog;
use crate::metrics::Kernel;
use crate::sizing::frame_size;
use crate::state::State;
use crate::tally::Window;
use crate::worker::{LEASE, Sockets, Worker};
use crate::{CopyMode, Error, Hardware, Options, Overload, Settings, Severity, exporter, lock};

const LOOK_INTERVAL: Duration = Duration::from_secs(2);
/// Workers outrank whatever else runs on their processors but the ports' own interrupts, where we are allowed to say so.
const WORKER_NICENESS: i32 = -10;

/// Whether the fast path still has its ports.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Health {
    /// It has.
    Serving,
    /// Another process has taken over, or the program was detached. Drop the fast path.
    Replaced,
}

/// The running fast path. Dropping it sends on what it holds and leaves the wire forwarding in the kernel.
pub struct FastPath {
    attachment: Attachment,
    kernel: Arc<Kernel>,
    console: Arc<Console>,
    samples: Samples,
    heaviest: Heaviest,
    workers: Vec<JoinHandle<()>>,
    state: Option<State>,
    propagation: Option<Propagation>,
    next_look: Instant,
    limit_log: LimitLog,
    control_was_up: bool,
    description: String,
}

impl FastPath {
    /// Attaches to the ports, in place of any earlier fast path, and returns once the workers serve.
    pub fn start(options: &Options, settings: Settings) -> Result<Self, Error> {
        Self::start_on(&Hardware::default(), options, settings, Overload::default())
    }

    /// As [`start`](Self::start), with a say in how the machine is used and the limit is shared.
    pub fn start_on(
        hardware: &Hardware,
        options: &Options,
        settings: Settings,
        overload: Overload,
    ) -> Result<Self, Error> {
        // First, all that can fail without touching the wire.
        let ports = Ports::named(&options.access, options.core.as_deref())?;
        let control = options.control_address()?;
        let cpus = hardware::allowed_cpus(&options.cpus)?;
        let copy = options.copy.unwrap_or(CopyMode::Copy);
        vet(&ports, copy)?;
        let modes = |ports: &Ports| options.xdp.map_or_else(|| ports.modes(), |mode| vec![mode]);
        let mut program = Program::for_ports(&ports, &modes(&ports), Pins::beside(options.state.as_deref()))?;
        let mut state =
            options.state.as_ref().map(|folder| State::new(folder, &options.access)).transpose()?;
        let is_takeover = ports.iter().any(|(_, port)| port.program.is_some());
        let listener = options
            .metrics
            .filter(|_| !is_takeover)
            .map(|address| listen(address, Duration::ZERO))
            .transpose()?;

        // A program that we keep is forwarding, so these are the first things to touch the wire.
        program.configure(&settings.rules, &settings.policy)?;
        program.shared().set_priority(overload.suspicion.priority);
        program.set_link_marks(&hardware.link_marks)?;
        program.set_max_frame(frame_size(&ports).1);
        let was_down =
            [Some(&ports.access), ports.core.as_ref()].map(|port| port.is_some_and(|it| !it.is_up));
        hardware::prepare(&ports);
        let ports = ports.raised()?;
        for finding in examine_set_up(&ports).iter().filter(|finding| finding.severity > Severity::Note) {
            warn!("{finding}");
        }
        let attachment = program.attach(&ports, &modes(&ports)).inspect_err(|_| {
            // With no program to take off, this only restores the ports.
            let _ = (!is_takeover).then(|| bluelight_ebpf::detach(&ports));
        })?;
        let monitor = Monitor::start(&ports, &attachment, options.xdp);

        let workers = hardware::worker_count(&ports, hardware.workers, &options.cpus);
        let seats = hardware::seats(&ports, workers, &cpus, &options.cpus);
        let all_sockets = bind(&ports, &seats, copy, &program)?;
        if attachment.kept {
            program.reset_counters()?;
        }
        all_sockets.iter().flat_map(Sockets::queues).try_for_each(|queue| queue.register(&mut program))?;
        let listener = match (listener, options.metrics) {
            (None, Some(address)) => Some(listen(address, Duration::from_secs(2))?),
            (listener, _) => listener,
        };

        let (mut memory, known) =
            (Memory::for_workers(&Capacity::LIVE, seats.len()), program.known_senders()?);
        if let Some(state) = &mut state {
            state.restore(&settings.rules, &mut memory, &known);
        }
        let frames: Vec<usize> = all_sockets.iter().map(Sockets::frame_count).collect();
        let samples = program.samples()?;
        let kernel = Arc::new(Kernel {
            shared: program.shared(),
            program: Mutex::new(program),
            queues: ports
                .iter()
                .flat_map(|(side, port)| (0..port.rx_queues).map(move |queue| (side, queue)))
                .collect(),
            monitor,
            locked_bytes: frames.iter().sum::<usize>() as u64 * u64::from(frame_size(&ports).0),
        });
        let backplane = Backplane::with(settings, overload, memory, known, &frames);
        let console =
            Console::new(Arc::clone(&kernel) as Arc<dyn Intake>, backplane, frames.len(), control.is_some());
        console.backplane.link_marks.set(&hardware.link_marks);
        let description = describe(&ports, &attachment, copy, options, &seats);
        // A new program can restart a port, which then needs time to find its link.
        let is_settling = was_down.map(|was_down| was_down || !attachment.kept);
        let core = ports.core.clone().filter(|_| hardware.propagate_link);
        let propagation = core.map(|core| Propagation::new([ports.access.clone(), core], is_settling));
        let mut fast_path = Self {
            attachment,
            kernel,
            console,
            samples,
            heaviest: Heaviest::new(now()),
            workers: Vec::new(),
            state,
            propagation,
            next_look: Instant::now() + LOOK_INTERVAL,
            limit_log: LimitLog::default(),
            control_was_up: false,
            description,
        };

        for (index, (sockets, seat)) in all_sockets.into_iter().zip(seats).enumerate() {
            let Console { backplane, windows, .. } = &*fast_path.console;
            let gate = Gate::new(
                index as u8,
                Arc::clone(backplane),
                Arc::clone(&fast_path.kernel.shared),
                Handoff::new(control.clone()),
            );
            let worker = Worker::new(sockets, gate, options.polling, Arc::clone(&windows[index]));
            fast_path.workers.push(spawn(index, seat, worker)?);
        }
        if let Some(listener) = &listener {
            fast_path.description += &exporter::serve(listener, &fast_path.console)?;
        }
        fast_path.await_workers(&options.control)?;
        Ok(fast_path)
    }

    /// Waits for every queue to be served and, briefly, for a control process that is already there.
    fn await_workers(&mut self, control: &Option<std::path::PathBuf>) -> Result<(), Error> {
        let patience = Instant::now() + Duration::from_millis(500);
        let expects_control = !self.workers.is_empty() && control.as_ref().is_some_and(|path| path.exists());
        while self.tend()? == Health::Serving
            && (self.kernel.is_failed_open()
                || (expects_control && !self.control_was_up && Instant::now() < patience))
        {
            thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }

    /// The ports, and the modes that were chosen.
    pub fn description(&self) -> &str {
        &self.description
    }

    /// What can be read and set while it runs.
    pub fn console(&self) -> &Arc<Console> {
        &self.console
    }

    /// Whether every queue's worker is alive.
    pub fn is_serving(&self) -> bool {
        !self.kernel.is_failed_open()
    }

    /// Puts new settings in force. No frame is lost, and calls in progress keep their class.
    pub fn reload(&self, settings: Settings) -> Result<(), Error> {
        self.reload_with(settings, Overload::default())
    }

    /// As [`reload`](Self::reload), with a say in how the limit is shared.
    pub fn reload_with(&self, settings: Settings, overload: Overload) -> Result<(), Error> {
        let mut program = lock(&self.kernel.program);
        if let Err(error) = program.configure(&settings.rules, &settings.policy) {
            let old = self.console.backplane.settings.load();
            program.configure(&old.rules, &old.policy)?;
            return Err(error.into());
        }
        self.kernel.shared.set_priority(overload.suspicion.priority);
        self.console.backplane.reload(settings, overload);
        // Workers take settings up at their next tick.
        thread::sleep(LEASE / 3);
        Ok(())
    }

    /// Puts new marks for VLAN tags and MPLS labels in force.
    pub fn mark_links(&self, marks: &LinkMarks) -> Result<(), Error> {
        lock(&self.kernel.program).set_link_marks(marks)?;
        self.console.backplane.link_marks.set(marks);
        Ok(())
    }

    /// Records, for the metrics, whether the last reload was refused.
    pub fn note_reload(&self, failed: bool) {
        self.console.note_reload(failed);
    }

    /// Does the chores that don't belong in a worker. Call it at least every 50 ms.
    pub fn tend(&mut self) -> Result<Health, Error> {
        if self.workers.iter().any(JoinHandle::is_finished) {
            return Err(Error::WorkerEnded);
        }
        let (Kernel { shared, queues, .. }, backplane, now) = (&*self.kernel, &self.console.backplane, now());
        // With one port there are no workers, and this thread's life is what keeps the policing on.
        for &(side, queue) in queues.iter().filter(|_| self.console.windows.is_empty()) {
            shared.alive_until(side, queue, now + LEASE);
        }
        let mut watchlist = lock(&backplane.watchlist);
        watchlist.expire(now, &**shared);
        shared.rest_watches(now);
        drop(watchlist);
        backplane.kernel_shedding.update(lock(&self.kernel.program).shed()?, now);

        let tallies = self.console.tallies();
        let control_is_up = !tallies.is_empty() && tallies.iter().all(|tally| tally.control_is_up);
        match (std::mem::replace(&mut self.control_was_up, control_is_up), control_is_up) {
            (false, true) => info!("the control process is up"),
            (true, false) => {
                warn!("the control process is down; emergency calls go where they are addressed")
            }
            _ => {}
        }
        if let Some(limit) =
            backplane.overload.load().auto_limit.and_then(|_| lock(&backplane.scheduler).limit())
        {
            let shed: u64 = tallies.iter().flat_map(|tally| tally.classes).map(|class| class.shed).sum();
            self.limit_log.note(limit, shed > u64::from(limit.get()) && !backplane.auto_limit.has_heard());
        }
        backplane.tend(self.heaviest.update(now, || self.samples.read()));
        if let Some(state) = &mut self.state {
            state.save_if_due(backplane);
        }
        if !self.attachment.is_current()? {
            return Ok(Health::Replaced);
        }
        self.tend_ports()?;
        Ok(Health::Serving)
    }

    fn tend_ports(&mut self) -> Result<(), Error> {
        if let Some(propagation) = &mut self.propagation {
            propagation.tend()?;
            *lock(&self.kernel.monitor.held_down) = propagation.held();
        }
        if Instant::now() >= self.next_look {
            self.kernel.monitor.look();
            self.next_look = Instant::now() + LOOK_INTERVAL;
        }
        Ok(())
    }
}

impl Drop for FastPath {
    fn drop(&mut self) {
        self.propagation = None;
        let (Console { backplane, windows, .. }, Kernel { shared, queues, .. }) =
            (&*self.console, &*self.kernel);
        if let Some(state) = &mut self.state {
            state.save(backplane);
        }
        let mut unlimited = Settings::clone(&backplane.settings.load());
        unlimited.policy.limit = None;
        backplane.reload(unlimited, Overload::default());
        windows.iter().for_each(|window: &Arc<Window>| window.stop.store(true, Relaxed));
        self.workers.drain(..).for_each(|worker| drop(worker.join()));
        // The heartbeats may be a successor's by now.
        if self.attachment.is_current().unwrap_or(true) {
            queues.iter().for_each(|&(side, queue)| shared.alive_until(side, queue, Duration::ZERO));
        }
    }
}

/// Refuses a set-up that would harm traffic, and warns of what zero-copy mode gives up.
fn vet(ports: &Ports, copy: CopyMode) -> Result<(), Error> {
    for (_, port) in ports.iter() {
        hardware::refuse_bond(port, ports)?;
        port.check_program()?;
    }
    if copy == CopyMode::ZeroCopy && ports.core.is_some() {
        hardware::weigh_zero_copy(ports, hardware::kernel().0)?.iter().for_each(|warning| warn!("{warning}"));
    }
    Ok(())
}

/// The sockets of every worker, each worker's memory on its own node.
fn bind(ports: &Ports, seats: &[Seat], mode: CopyMode, program: &Program) -> Result<Vec<Sockets>, Error> {
    // Each ring of each queue is a socket, which on large cards is more than the usual soft limit.
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
    let bind = |worker| Sockets::bind(ports, worker, seats.len() as u32, mode, &program.shared());
    (0..).zip(seats).map(|(worker, seat)| seat.visit(|| bind(worker))).collect()
}

fn spawn(index: usize, seat: Seat, worker: Worker) -> Result<JoinHandle<()>, Error> {
    let thread = thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
        if let Err(error) = seat.take() {
            warn!("cannot pin worker {index} to CPU {}: {error}", seat.cpu);
        }
        if !seat.is_shared && rustix::process::getpriority_process(None) == Ok(0) {
            let _ = rustix::process::setpriority_process(None, WORKER_NICENESS);
        }
        worker.run();
    });
    Ok(thread.map_err(bluelight_ebpf::Error::system("start a worker"))?)
}

fn describe(
    ports: &Ports,
    attachment: &Attachment,
    copy: CopyMode,
    options: &Options,
    seats: &[Seat],
) -> String {
    let origin = match (attachment.took_over, attachment.kept) {
        (_, true) => " (taken over, program kept)",
        (true, _) => " (taken over)",
        _ => "",
    };
    let xdp = format!("{} XDP{origin}", attachment.mode.name());
    let Some(core) = &ports.core else { return format!("{} alone, {xdp}", ports.access.name) };
    let (workers, cpus) = (seats.len(), seats.iter().map(|seat| seat.cpu.to_string()).collect::<Vec<_>>());
    let workers =
        format!("{workers} worker{} on CPU {}", if workers == 1 { "" } else { "s" }, cpus.join(","));
    format!(
        "{} <-> {}, {xdp}, {} mode, {workers}, {} polling",
        ports.access.name,
        core.name,
        copy.name(),
        options.polling.name()
    )
}
