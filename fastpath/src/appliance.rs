//! Starts the fast path, looks after it, and stops it.

use std::net::{SocketAddr, TcpListener};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use bluelight_classifier::{Capacity, Memory};
use bluelight_ebpf::{Attachment, Ports, Program, XdpMode, now};
use rustix::net::SocketAddrUnix;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use tracing::{info, warn};

use crate::gate::{Gate, Junction, lock};
use crate::handoff::Handoff;
use crate::metrics::Gauges;
use crate::saved_calls::SavedCalls;
use crate::worker::{LEASE, Sockets, Window, Worker, frame_size};
use crate::{CopyMode, Error, Options, Settings, Severity, examine_ports, exporter};

const SAVE_INTERVAL: Duration = Duration::from_millis(500);
/// Workers outrank whatever else runs on their processors, where we are allowed to say so.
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
    gauges: Arc<Gauges>,
    workers: Vec<JoinHandle<()>>,
    saved_calls: Option<SavedCalls>,
    next_save: Instant,
    is_saving: bool,
    control_was_up: bool,
    description: String,
}

impl FastPath {
    /// Attaches to the ports, in place of any earlier fast path, and returns once the workers serve.
    pub fn start(options: &Options, settings: Settings) -> Result<Self, Error> {
        // First, all that can fail without touching the wire.
        let ports = Ports::named(&options.access, options.core.as_deref())?;
        let address =
            |path| SocketAddrUnix::new(path).map_err(|_| Error::SocketPath(std::path::PathBuf::clone(path)));
        let control = options.control.as_ref().map(address).transpose()?;
        let cpus = choose_cpus(&options.cpus)?;
        let mut program = Program::load()?;
        let saved_calls =
            options.state.as_ref().map(|folder| SavedCalls::new(folder, &options.access)).transpose()?;
        program.configure(&settings.rules, &settings.policy)?;
        program.set_max_frame(frame_size(&ports).1);
        let is_takeover = ports.iter().any(|(_, port)| port.program.is_some());
        let listener = options
            .metrics
            .filter(|_| !is_takeover)
            .map(|address| listen(address, Duration::ZERO))
            .transpose()?;
        let mut memory = Memory::new(&Capacity::LIVE);
        let ports = ports.raised()?;
        for finding in examine_ports(&ports).iter().filter(|finding| finding.severity > Severity::Note) {
            warn!("{finding}");
        }

        let attachment =
            program.attach(&ports, &options.xdp.map_or_else(|| ports.modes(), |mode| vec![mode]))?;
        let (all_sockets, copy) = bind(&ports, options, attachment.mode, &program)?;
        all_sockets.iter().flat_map(Sockets::queues).try_for_each(|queue| queue.register(&mut program))?;
        let listener = match (listener, options.metrics) {
            (None, Some(address)) => Some(listen(address, Duration::from_secs(2))?),
            (listener, _) => listener,
        };

        // Read only now: a process that we take over from writes the file before it lets go of its queues.
        if let Some(snapshot) = saved_calls.as_ref().and_then(SavedCalls::read) {
            memory.restore(&settings.rules, snapshot);
        }
        let frames: Vec<usize> = all_sockets.iter().map(Sockets::frame_count).collect();
        let gauges = Arc::new(Gauges {
            shared: program.shared(),
            program: Mutex::new(program),
            junction: Arc::new(Junction::new(settings, memory, &frames)),
            windows: frames.iter().map(|_| Arc::default()).collect(),
            queues: ports
                .iter()
                .flat_map(|(side, port)| (0..port.rx_queues).map(move |queue| (side, queue)))
                .collect(),
            has_control: control.is_some(),
            last_reload_failed: AtomicBool::new(false),
        });
        let description = describe(&ports, &attachment, copy, options, &cpus, frames.len());
        let mut fast_path = Self {
            attachment,
            gauges,
            workers: Vec::new(),
            saved_calls,
            next_save: Instant::now(),
            is_saving: true,
            control_was_up: false,
            description,
        };

        for (index, (sockets, cpu)) in all_sockets.into_iter().zip(cpus.into_iter().cycle()).enumerate() {
            let Gauges { junction, shared, windows, .. } = &*fast_path.gauges;
            let gate = Gate::new(
                index as u8,
                Arc::clone(junction),
                Arc::clone(shared),
                Handoff::new(control.clone()),
            );
            let worker = Worker::new(sockets, gate, options.polling, Arc::clone(&windows[index]));
            fast_path.workers.push(spawn(index, cpu, worker)?);
        }
        if let Some((listener, address)) = listener.zip(options.metrics) {
            exporter::serve(&listener, &fast_path.gauges)
                .map_err(|reason| Error::Metrics { address, reason })?;
            fast_path.description += &format!(", metrics on {}", listener.local_addr().unwrap_or(address));
        }
        fast_path.await_workers(&options.control)?;
        Ok(fast_path)
    }

    /// Waits for every queue to be served and, briefly, for a control process that is already there.
    fn await_workers(&mut self, control: &Option<std::path::PathBuf>) -> Result<(), Error> {
        let patience = Instant::now() + Duration::from_millis(500);
        let expects_control = !self.workers.is_empty() && control.as_ref().is_some_and(|path| path.exists());
        while self.tend()? == Health::Serving
            && (self.gauges.is_failed_open()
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

    /// Whether every queue's worker is alive.
    pub fn is_serving(&self) -> bool {
        !self.gauges.is_failed_open()
    }

    /// Puts new settings in force. No frame is lost, and calls in progress keep their class.
    pub fn reload(&self, settings: Settings) -> Result<(), Error> {
        let mut program = lock(&self.gauges.program);
        if let Err(error) = program.configure(&settings.rules, &settings.policy) {
            let old = self.gauges.junction.settings.load();
            program.configure(&old.rules, &old.policy)?;
            return Err(error.into());
        }
        self.gauges.junction.reload(settings);
        // Workers take settings up at their next tick.
        thread::sleep(LEASE / 3);
        Ok(())
    }

    /// Records, for the metrics, whether the last reload was refused.
    pub fn note_reload(&self, failed: bool) {
        self.gauges.last_reload_failed.store(failed, Relaxed);
    }

    /// Does the chores that don't belong in a worker. Call it at least every 50 ms.
    pub fn tend(&mut self) -> Result<Health, Error> {
        if self.workers.iter().any(JoinHandle::is_finished) {
            return Err(Error::WorkerEnded);
        }
        let (Gauges { shared, junction, queues, .. }, now) = (&*self.gauges, now());
        // With one port there are no workers, and this thread's life is what keeps the policing on.
        for &(side, queue) in queues.iter().filter(|_| self.gauges.windows.is_empty()) {
            shared.alive_until(side, queue, now + LEASE);
        }
        let mut watchlist = lock(&junction.watchlist);
        watchlist.expire(now, &**shared);
        shared.rest_watches(now);
        drop(watchlist);
        junction.kernel_shedding.update(lock(&self.gauges.program).shed()?, now);

        let tallies = self.gauges.tallies();
        let control_is_up = !tallies.is_empty() && tallies.iter().all(|tally| tally.control_is_up);
        match (std::mem::replace(&mut self.control_was_up, control_is_up), control_is_up) {
            (false, true) => info!("the control process is up"),
            (true, false) => {
                warn!("the control process is down; emergency calls go where they are addressed")
            }
            _ => {}
        }
        if Instant::now() >= self.next_save {
            self.save();
        }
        Ok(if self.attachment.is_current()? { Health::Serving } else { Health::Replaced })
    }

    fn save(&mut self) {
        self.next_save = Instant::now() + SAVE_INTERVAL;
        let Some(file) = &mut self.saved_calls else { return };
        let written = file.write(self.gauges.junction.memory.snapshot());
        if let (true, Err(error)) = (std::mem::replace(&mut self.is_saving, written.is_ok()), written) {
            warn!("cannot save the calls in progress ({error}); a restart would forget their class");
        }
    }
}

impl Drop for FastPath {
    fn drop(&mut self) {
        self.save();
        let Gauges { junction, windows, shared, queues, .. } = &*self.gauges;
        let mut unlimited = Settings::clone(&junction.settings.load());
        unlimited.policy.limit = None;
        junction.reload(unlimited);
        windows.iter().for_each(|window: &Arc<Window>| window.stop.store(true, Relaxed));
        self.workers.drain(..).for_each(|worker| drop(worker.join()));
        queues.iter().for_each(|&(side, queue)| shared.alive_until(side, queue, Duration::ZERO));
    }
}

/// The sockets of every worker, and the mode that worked.
fn bind(
    ports: &Ports,
    options: &Options,
    xdp: XdpMode,
    program: &Program,
) -> Result<(Vec<Sockets>, CopyMode), Error> {
    // A worker needs a queue to send on at each port. If one port has more, workers share them out.
    let workers = ports.iter().map(|(_, port)| port.rx_queues.min(port.tx_queues).max(1)).min();
    let workers = workers.filter(|_| ports.core.is_some()).unwrap_or(0);
    let bind_all = |mode| {
        let sockets =
            (0..workers).map(|worker| Sockets::bind(ports, worker, workers, mode, &program.shared()));
        Ok((sockets.collect::<Result<_, Error>>()?, mode))
    };
    let may_be_zero_copy =
        ports.iter().all(|(_, port)| port.xdp_support.is_none_or(|support| support.zero_copy));
    match options.copy {
        Some(mode) => bind_all(mode),
        None if xdp == XdpMode::Native && may_be_zero_copy => match bind_all(CopyMode::ZeroCopy) {
            Err(Error::Bind { .. }) => bind_all(CopyMode::Copy),
            bound => bound,
        },
        None => bind_all(CopyMode::Copy),
    }
}

fn listen(address: SocketAddr, patience: Duration) -> Result<TcpListener, Error> {
    let deadline = Instant::now() + patience;
    loop {
        match TcpListener::bind(address) {
            Err(_) if Instant::now() < deadline => thread::sleep(Duration::from_millis(20)),
            bound => return bound.map_err(|reason| Error::Metrics { address, reason }),
        }
    }
}

/// By default from the last processor down, which leaves the first for everything else.
fn choose_cpus(named: &[usize]) -> Result<Vec<usize>, Error> {
    let allowed = sched_getaffinity(None)
        .map_err(|error| bluelight_ebpf::Error::system("list our processors")(error.into()))?;
    let is_allowed = |cpu: &usize| *cpu < CpuSet::MAX_CPU && allowed.is_set(*cpu);
    match named.iter().find(|cpu| !is_allowed(cpu)) {
        Some(&cpu) => Err(Error::Cpu(cpu)),
        None if named.is_empty() => Ok((0..CpuSet::MAX_CPU).rev().filter(is_allowed).collect()),
        None => Ok(named.to_vec()),
    }
}

fn spawn(index: usize, cpu: usize, worker: Worker) -> Result<JoinHandle<()>, Error> {
    let thread = thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
        let mut only = CpuSet::new();
        only.set(cpu);
        if let Err(error) = sched_setaffinity(None, &only) {
            warn!("cannot pin worker {index} to CPU {cpu}: {error}");
        }
        if rustix::process::getpriority_process(None) == Ok(0) {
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
    cpus: &[usize],
    workers: usize,
) -> String {
    let xdp =
        format!("{} XDP{}", attachment.mode.name(), if attachment.took_over { " (taken over)" } else { "" });
    let Some(core) = &ports.core else { return format!("{} alone, {xdp}", ports.access.name) };
    let cpus: Vec<String> = cpus.iter().cycle().take(workers).map(ToString::to_string).collect();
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
