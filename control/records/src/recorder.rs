//! Stores records on a thread of its own. While the disk is slow or full they wait in memory, where they can
//! still be read.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use parking_lot::{Condvar, Mutex};

use crate::{
    Acquisition, Archive, Database, Milestone, ReadError, Record, RecordId, Resume, Search, Snapshot,
    StorageError,
};

/// The most calls that may wait to be stored.
const MAX_WAITING: usize = 100_000;

/// The most finished calls kept when there is no state folder.
const MAX_IN_MEMORY: usize = 5_000;

/// The pause after a commit, in which changes gather for the next.
const GATHERING: Duration = Duration::from_micros(400);

/// How long the record of a call that is being set up may wait. It changes three times in its first moments, and
/// nothing waits for it.
const SETTLING: Duration = Duration::from_millis(20);

/// Between the steps of a long sweep.
const SWEEPING: Duration = Duration::from_millis(20);

/// Between checkpoints, sweeps, and attempts after a failure. A record that waits for longer raises the alarm.
const INTERVAL: Duration = Duration::from_secs(1);

struct Waiting<R> {
    snapshot: Arc<Snapshot<R>>,
    due: Instant,
}

struct Queue<R> {
    /// The latest snapshot of each call. It stays until it is stored.
    calls: BTreeMap<RecordId, Waiting<R>>,
    acquisitions: Vec<(RecordId, Acquisition)>,
    serial: u64,
    /// When the first of what waits is due to be stored, or was.
    due: Option<Instant>,
    /// Whether that is sooner than the writer knows.
    is_sooner: bool,
    failure: Option<String>,
    dropped: u64,
    is_alarmed: bool,
}

/// How storage is keeping up.
#[derive(Clone, Debug)]
pub struct Backlog {
    /// The records not stored yet.
    pub waiting: usize,
    /// The changes that were lost for lack of room, since the start.
    pub dropped: u64,
    /// Why records can't be stored, or are stored late.
    pub alarm: Option<String>,
}

/// The way to storage, for calls that can be carried on from an `R`.
pub struct Recorder<R> {
    state: Option<PathBuf>,
    queue: Mutex<Queue<R>>,
    work: Condvar,
    progress: Condvar,
    writer: Mutex<Option<Database>>,
}

impl<R: Resume> Recorder<R> {
    /// Opens the records, and returns the calls to carry on with. A database that can't be opened now is tried
    /// again later: calls matter more than their records.
    #[expect(clippy::type_complexity)]
    pub fn open(state: Option<PathBuf>) -> Result<(Arc<Self>, Vec<(Record, Option<R>)>), StorageError> {
        let opened = Database::write(state.as_deref());
        let (writer, unfinished, failure) =
            match opened.and_then(|db| Ok((db.unfinished(Timestamp::now())?, db))) {
                Ok((unfinished, database)) => (Some(database), unfinished, None),
                Err(error @ StorageError::Newer(_)) => return Err(error),
                Err(error) => (None, Vec::new(), Some(error.to_string())),
            };
        let (calls, acquisitions, work, progress) = Default::default();
        let queue = Queue {
            calls,
            acquisitions,
            serial: 0,
            due: None,
            is_sooner: false,
            failure,
            dropped: 0,
            is_alarmed: false,
        };
        Ok((Arc::new(Self { state, queue: queue.into(), work, progress, writer: writer.into() }), unfinished))
    }

    /// Starts storing. `report` gets the serial of the last snapshot stored, or `None` after a failure.
    pub fn start(
        self: &Arc<Self>,
        retention: Option<Duration>,
        report: impl Fn(Option<u64>) + Send + 'static,
    ) -> std::io::Result<()> {
        let recorder = Arc::clone(self);
        thread::Builder::new()
            .name("records".into())
            .spawn(move || recorder.write_for_ever(retention, &report))?;
        if let Some(state) = self.state.clone() {
            let recorder = Arc::clone(self);
            thread::Builder::new()
                .name("checkpoints".into())
                .spawn(move || recorder.checkpoint_for_ever(&state))?;
        }
        Ok(())
    }

    /// Queues a snapshot, to be stored after the next [`wake`](Self::wake).
    pub fn submit(&self, snapshot: Snapshot<R>) {
        let is_setting_up =
            matches!(snapshot.milestone, Milestone::Started | Milestone::Offered | Milestone::Alerting);
        let due = Instant::now() + if is_setting_up { SETTLING } else { Duration::ZERO };
        let (id, snapshot, mut queue) = (snapshot.record.id, Arc::new(snapshot), self.queue.lock());
        queue.serial = snapshot.serial;
        let has_room = queue.calls.len() < MAX_WAITING;
        match queue.calls.entry(id) {
            Entry::Occupied(mut earlier) => {
                _ = earlier.insert(Waiting { snapshot, due: due.min(earlier.get().due) })
            }
            Entry::Vacant(place) if has_room => _ = place.insert(Waiting { snapshot, due }),
            Entry::Vacant(_) => queue.dropped += 1,
        }
        if queue.due.is_none_or(|first| due < first) {
            (queue.due, queue.is_sooner) = (Some(due), true);
        }
    }

    /// Ends a batch of snapshots. Woken by the first, the writer would commit that one alone and keep the rest waiting.
    pub fn wake(&self) {
        if std::mem::take(&mut self.queue.lock().is_sooner) {
            self.work.notify_one();
        }
    }

    /// Notes an acquisition. False if there is no room, and so it must not take place.
    pub fn acquired(&self, id: RecordId, acquisition: Acquisition) -> bool {
        let mut queue = self.queue.lock();
        let has_room = queue.acquisitions.len() < MAX_WAITING;
        queue.acquisitions.extend(has_room.then_some((id, acquisition)));
        queue.due = queue.due.into_iter().chain([Instant::now()]).min();
        self.work.notify_one();
        has_room
    }

    /// Waits until what has been submitted is stored, storage fails, or `patience` has passed. Blocks.
    pub fn settle(&self, patience: Duration) {
        let mut queue = self.queue.lock();
        let last = queue.calls.values().map(|waiting| waiting.due).fold(Instant::now(), Instant::max);
        let is_behind =
            |queue: &mut Queue<R>| queue.failure.is_none() && queue.due.is_some_and(|due| due <= last);
        self.progress.wait_while_for(&mut queue, is_behind, patience);
    }

    /// Reads the stored records. Blocks.
    pub fn read<T: Default>(
        &self,
        read: impl FnOnce(&Database) -> Result<T, StorageError>,
    ) -> Result<T, StorageError> {
        self.settle(INTERVAL);
        match &self.state {
            Some(state) => read(&Database::read(state)?),
            None => self.writer.lock().as_ref().map_or_else(|| Ok(T::default()), read),
        }
    }

    /// Changes what is stored, between two of the writer's commits. Answers wait meanwhile, so be quick. Blocks.
    pub fn write<T>(
        &self,
        write: impl FnOnce(&mut Database) -> Result<T, StorageError>,
    ) -> Result<T, StorageError> {
        match &mut *self.writer.lock() {
            Some(database) => write(database),
            none => write(none.insert(Database::write(self.state.as_deref())?)),
        }
    }

    /// The state folder.
    pub fn folder(&self) -> Option<&Path> {
        self.state.as_deref()
    }

    /// One record, whether or not it could be stored. Blocks.
    pub fn get(&self, id: RecordId) -> Result<Option<Record>, StorageError> {
        let search = Search { id: Some(id), limit: 1, ..Search::default() };
        let stored = self.read(|database| Ok(database.search(&search)?.pop()));
        let queue = self.queue.lock();
        let mut record = match (queue.calls.get(&id), stored) {
            (Some(waiting), stored) => {
                let acquisitions =
                    stored.ok().flatten().map(|record| record.acquisitions).unwrap_or_default();
                Record { acquisitions, ..waiting.snapshot.record.clone() }
            }
            (None, Ok(Some(record))) => record,
            (None, other) => return other,
        };
        let waiting = queue.acquisitions.iter().filter(|(call, _)| *call == id);
        record.acquisitions.extend(waiting.map(|(_, acquisition)| acquisition.clone()));
        Ok(Some(record))
    }

    /// The acquisitions of a call through this node, as far as they can be read. Blocks.
    pub fn acquisitions(&self, id: RecordId) -> Vec<Acquisition> {
        let queue = self.queue.lock();
        let waiting = queue.acquisitions.iter().filter(|(call, _)| *call == id);
        let waiting = waiting.map(|(_, acquisition)| acquisition.clone()).collect();
        drop(queue);
        [self.read(|database| database.acquisitions(id)).unwrap_or_default(), waiting].concat()
    }

    /// How storage is keeping up. It logs when that changes.
    pub fn backlog(&self) -> Backlog {
        let mut queue = self.queue.lock();
        let is_slow = queue.due.is_some_and(|due| due.elapsed() > INTERVAL);
        let alarm = queue.failure.clone().or_else(|| is_slow.then(|| "the disk is slow".to_owned()));
        let backlog = Backlog { waiting: queue.calls.len(), dropped: queue.dropped, alarm };
        let was_alarmed = std::mem::replace(&mut queue.is_alarmed, backlog.alarm.is_some());
        drop(queue);
        match &backlog.alarm {
            Some(cause) if !was_alarmed => {
                tracing::error!("alarm: records are waiting in memory, as {cause}")
            }
            None if was_alarmed => tracing::info!("records are being stored again"),
            _ => {}
        }
        backlog
    }

    fn write_for_ever(&self, retention: Option<Duration>, report: &dyn Fn(Option<u64>)) {
        let mut next_sweep = Instant::now();
        loop {
            self.wait_for_work(next_sweep);
            let stored = self.write(|database| self.store_due(database)).and_then(|serial| {
                report(Some(serial));
                if Instant::now() >= next_sweep {
                    next_sweep = Instant::now() + if self.sweep(retention)? { SWEEPING } else { INTERVAL };
                }
                Ok(())
            });
            self.queue.lock().failure = stored.as_ref().err().map(ToString::to_string);
            self.progress.notify_all();
            if stored.is_err() {
                report(None);
            }
            thread::sleep(if stored.is_ok() { GATHERING } else { INTERVAL });
        }
    }

    fn wait_for_work(&self, latest: Instant) {
        let mut queue = self.queue.lock();
        loop {
            let until = queue.due.map_or(latest, |due| due.min(latest));
            if until <= Instant::now() {
                return;
            }
            self.work.wait_until(&mut queue, until);
        }
    }

    fn store_due(&self, database: &mut Database) -> Result<u64, StorageError> {
        let (queue, began) = (self.queue.lock(), Instant::now());
        let is_due = |waiting: &Waiting<R>| waiting.due <= began;
        let due = queue.calls.values().filter(|waiting| is_due(waiting));
        let (calls, acquisitions): (Vec<_>, _) =
            (due.map(|waiting| Arc::clone(&waiting.snapshot)).collect(), queue.acquisitions.clone());
        let serial = queue.serial;
        drop(queue);
        if !calls.is_empty() || !acquisitions.is_empty() {
            database.store(calls.iter().map(Arc::as_ref), &acquisitions)?;
        }
        let mut queue = self.queue.lock();
        queue.calls.retain(|_, waiting| !is_due(waiting) || waiting.snapshot.serial > serial);
        // What has changed meanwhile has not waited any longer than that.
        queue.calls.values_mut().for_each(|waiting| waiting.due = waiting.due.max(began));
        queue.acquisitions.drain(..acquisitions.len());
        let acquired = (!queue.acquisitions.is_empty()).then_some(began);
        queue.due = queue.calls.values().map(|waiting| waiting.due).chain(acquired).min();
        Ok(serial)
    }

    fn sweep(&self, retention: Option<Duration>) -> Result<bool, StorageError> {
        let now = Timestamp::now();
        let horizon =
            retention.and_then(|retention| now.checked_sub(retention).ok()).unwrap_or(Timestamp::MIN);
        let most = self.state.is_none().then_some(MAX_IN_MEMORY);
        self.writer.lock().as_ref().map_or(Ok(false), |database| database.sweep(now, horizon, most))
    }

    fn checkpoint_for_ever(&self, state: &Path) {
        let mut database = None;
        loop {
            thread::sleep(INTERVAL);
            if database.is_none() && self.queue.lock().failure.is_none() {
                database = Database::write(Some(state)).ok();
            }
            // A failure here shows as one of the writer's, once the log can't grow.
            let _ = database.as_ref().map(Database::checkpoint);
        }
    }
}

impl<R: Resume> Archive for Recorder<R> {
    fn search(&self, search: &Search) -> Result<Vec<Record>, ReadError> {
        Ok(self.read(|database| database.search(search))?)
    }
}
