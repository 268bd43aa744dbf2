//! The fast path on a mirror port: the same gate, with a socket that can only receive.

mod reader;
mod sides;
mod socket;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use bluelight_classifier::admission::KnownSenders;
use bluelight_classifier::{Capacity, Memory};
use bluelight_ebpf::{Error as PortError, Port, now};
use tracing::warn;

use crate::console::{Console, Intake};
use crate::doctor::{self, Severity};
use crate::gate::{Backplane, Gate};
use crate::handoff::Handoff;
use crate::heaviest::Heaviest;
use crate::page::Page;
use crate::state::State;
use crate::tally::Tally;
use crate::{Error, Options, Overload, Settings, Shedding, exporter, lock};
pub(crate) use reader::Counts;
use reader::{Reader, SLOTS, Unwatched};
use socket::Listener;

/// As many as the program's table holds, so that a saved table fits both.
const KNOWN_SENDERS: usize = KnownSenders::WORDS;

/// Watches a mirror port, and transmits nothing. It counts what a limit would have shed.
pub struct Tap {
    console: Arc<Console>,
    counts: Arc<Counts>,
    reader: Option<JoinHandle<()>>,
    state: Option<State>,
    heaviest: Heaviest,
    description: String,
}

impl Intake for Counts {
    fn is_tap(&self) -> bool {
        true
    }

    fn is_failed_open(&self) -> bool {
        false
    }

    fn render(&self, page: &mut Page, _: &[Tally]) -> Option<u64> {
        page.family("port_drops_total", "Frames that the tap had no room for.");
        page.value(&[("port", "tap"), ("reason", "missed")], self.missed.load(Relaxed));
        Some(0)
    }
}

impl Tap {
    /// The port with this name, if a tap can read it.
    pub fn port(name: &str) -> Result<Port, PortError> {
        let port = Port::named(name)?;
        if port.is_ethernet || port.name == "lo" { Ok(port) } else { Err(PortError::NotEthernet(port.name)) }
    }

    /// Starts on the port that `options` name as `access`. Of the rest it uses `control`, `state` and `metrics`.
    pub fn start(options: &Options, settings: Settings, overload: Overload) -> Result<Self, Error> {
        let port = Self::port(&options.access)?;
        for finding in doctor::examine_mirror(&port).iter().filter(|it| it.severity >= Severity::Warning) {
            warn!("{finding}");
        }
        let control = options.control_address()?;
        let listener = Listener::open(&port.name).map_err(PortError::system("open a packet socket"))?;
        let metrics = options.metrics.map(|address| exporter::listen(address, Duration::ZERO)).transpose()?;

        let mut state = options.state.as_ref().map(|folder| State::new(folder, &port.name)).transpose()?;
        let (mut memory, known) = (Memory::new(&Capacity::LIVE), KnownSenders::new(KNOWN_SENDERS));
        if let Some(state) = &mut state {
            state.restore(&settings.rules, &mut memory, &known);
        }
        let backplane = Backplane::with(silenced(settings), overload, memory, known, &[SLOTS]);
        let counts = Arc::new(Counts::default());
        let console = Console::new(Arc::clone(&counts) as Arc<dyn Intake>, backplane, 1, control.is_some());
        let mut description = format!("tap on {}, which only listens", port.name);
        if let Some(metrics) = &metrics {
            description += &exporter::serve(metrics, &console)?;
        }

        let gate = Gate::new(0, Arc::clone(&console.backplane), Arc::new(Unwatched), Handoff::new(control))
            .on_a_tap();
        let (reader, window) =
            (Reader::new(listener, gate, Arc::clone(&counts)), Arc::clone(&console.windows[0]));
        let reader = thread::Builder::new().name("tap".to_owned()).spawn(move || reader.run(&window));
        let reader = Some(reader.map_err(PortError::system("start a worker"))?);
        Ok(Self { console, counts, reader, state, heaviest: Heaviest::new(now()), description })
    }

    /// The port.
    pub fn description(&self) -> &str {
        &self.description
    }

    /// What can be read and set while it runs.
    pub fn console(&self) -> &Arc<Console> {
        &self.console
    }

    /// Puts new settings in force.
    pub fn reload(&self, settings: Settings, overload: Overload) {
        self.console.backplane.reload(silenced(settings), overload);
    }

    /// Does the chores that don't belong in the worker. Call it at least every 50 ms.
    pub fn tend(&mut self) -> Result<(), Error> {
        if self.reader.as_ref().is_none_or(JoinHandle::is_finished) {
            return Err(Error::WorkerEnded);
        }
        let (backplane, now) = (&self.console.backplane, now());
        lock(&backplane.watchlist).expire(now, &Unwatched);
        backplane.tend(self.heaviest.update(now, || std::mem::take(&mut *lock(&self.counts.sample))));
        if let Some(state) = &mut self.state {
            state.save_if_due(backplane);
        }
        Ok(())
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        self.console.windows[0].stop.store(true, Relaxed);
        self.reader.take().map(JoinHandle::join);
        if let Some(state) = &mut self.state {
            state.save(&self.console.backplane);
        }
    }
}

/// A tap can send no 503.
fn silenced(settings: Settings) -> Settings {
    Settings { shedding: Shedding::Drop, ..settings }
}
