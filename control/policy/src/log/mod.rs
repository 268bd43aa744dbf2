//! Log events: to a file as JSON Lines, and through a spool to a logging service.
//!
//! A call only puts its event in a bounded queue. One thread writes, another delivers, and when either falls
//! behind, events are dropped and counted.

mod delivery;
mod entry;
mod event;
mod spool;

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use bluelight_formats::Fault;
use bluelight_mapping::Identifiers;
use bluelight_mapping::http::{Client, Url};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tokio::runtime;

use delivery::Delivery;
use spool::{Shared, Spool, append_to};

pub use entry::Entry;
pub use event::{CallState, Direction, Event};

const QUEUE: usize = 8_192;
const FLUSH_LIMIT: Duration = Duration::from_secs(2);

/// Where events go. With neither `file` nor `url`, there are none.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LogSettings {
    /// The file of JSON Lines.
    pub file: Option<PathBuf>,
    /// At this size the file gets `.1` added to its name, replacing the last such, and a new one starts.
    pub file_mib: u32,
    /// The logging service's `LogEvents` resource.
    pub url: Option<Url>,
    /// The most that may wait for it.
    pub spool_mib: u32,
    /// An Ed25519 key to sign events with.
    pub signing_key: Option<PathBuf>,
    /// Whether events hold callers' numbers and locations, and the text of messages.
    pub personal_data: bool,
}

impl Default for LogSettings {
    fn default() -> Self {
        Self { file: None, file_mib: 256, url: None, spool_mib: 64, signing_key: None, personal_data: false }
    }
}

impl LogSettings {
    /// Reads the files that it names, and changes nothing.
    pub fn check(&self) -> Result<(), Fault> {
        let folder =
            self.file.as_deref().and_then(Path::parent).filter(|folder| !folder.as_os_str().is_empty());
        if let Some(folder) = folder.filter(|folder| !folder.is_dir()) {
            return Err(Fault::new(folder, "this folder for log events doesn't exist: make it"));
        }
        self.signing_key.as_deref().map_or(Ok(()), |path| delivery::signing_key(path).map(drop))
    }
}

/// Who writes the events.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Identity {
    /// The operator's domain name.
    pub agency_id: String,
    /// This element's domain name.
    pub element_id: String,
}

/// The identifiers of the call that an event belongs to.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct CallIds {
    /// Its `emergency-CallId`.
    pub call_id: String,
    /// Its `emergency-IncidentId`.
    pub incident_id: String,
    /// Its SIP Call-ID. A LoST server isn't told that, and leaves it empty.
    #[serde(rename = "callIdSip", skip_serializing_if = "String::is_empty")]
    pub sip_call_id: String,
}

impl From<Identifiers> for CallIds {
    fn from(ids: Identifiers) -> Self {
        Self {
            call_id: ids.call().to_owned(),
            incident_id: ids.incident().to_owned(),
            sip_call_id: String::new(),
        }
    }
}

/// What has become of the events since the start.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq, Serialize)]
pub struct Counts {
    /// Written to the file.
    pub written: u64,
    /// Accepted by the logging service.
    pub sent: u64,
    /// Lost to a full queue, spool or disk, or refused by the service.
    pub dropped: u64,
    /// Waiting in the spool now.
    pub spooled_bytes: u64,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Line<'a> {
    #[serde(flatten)]
    event: Entry,
    timestamp: String,
    client_assigned_identifier: String,
    #[serde(flatten)]
    identity: &'a Identity,
    #[serde(flatten)]
    call: Option<CallIds>,
}

type Queued = (Timestamp, Option<CallIds>, Entry);

/// The handle that events are written through. Clones share one log, which stops when the last is dropped.
#[derive(Clone, Default)]
pub struct EventLog {
    queue: Option<SyncSender<Queued>>,
    shared: Arc<Shared>,
    personal_data: bool,
}

impl EventLog {
    /// Opens the file and the spool, and starts their threads. `spool` is a folder that the log has to itself.
    pub fn start(
        settings: LogSettings,
        identity: Identity,
        spool: Option<&Path>,
        ca_file: Option<&Path>,
    ) -> Result<Self, Fault> {
        Self::open(settings, identity, spool, || Client::new(ca_file))
    }

    /// The same, with a client for the logging service that nothing else uses.
    pub fn start_with(
        settings: LogSettings,
        identity: Identity,
        spool: Option<&Path>,
        client: Client,
    ) -> Result<Self, Fault> {
        Self::open(settings, identity, spool, || Ok(client))
    }

    fn open(
        settings: LogSettings,
        identity: Identity,
        spool: Option<&Path>,
        client: impl FnOnce() -> Result<Client, Fault>,
    ) -> Result<Self, Fault> {
        if settings.file.is_none() && settings.url.is_none() {
            return Ok(Self::default());
        }
        let fault = |path: &Path, error: io::Error| {
            Fault::new(path, format!("cannot keep log events there: {error}"))
        };
        let unstarted = |error| fault(Path::new("log_events"), error);
        let [file_limit, spool_limit] =
            [settings.file_mib, settings.spool_mib].map(|mib| u64::from(mib.max(1)) << 20);
        let open = |path: PathBuf| Journal::open(&path, file_limit).map_err(|error| fault(&path, error));
        let journal = settings.file.map(open).transpose()?;
        let ((queue, entries), (announce, arrivals)) = (mpsc::sync_channel(QUEUE), mpsc::sync_channel(1));
        let mut shared = Arc::default();
        if let Some(url) = settings.url {
            let stateless =
                || Fault::new(Path::new("log_events.url"), "its spool needs a folder: give --state");
            let folder = spool.ok_or_else(stateless)?;
            let spool = Spool::open(folder, spool_limit).map_err(|error| fault(folder, error))?;
            shared = Arc::new(Shared { spool: Some(Mutex::new(spool)), ..Shared::default() });
            let key = settings.signing_key.as_deref().map(delivery::signing_key).transpose()?;
            let delivery = Delivery { url, client: client()?, key, shared: Arc::clone(&shared) };
            let deliver = move || match runtime::Builder::new_current_thread().enable_all().build() {
                Ok(runtime) => delivery.run(&runtime, &arrivals),
                Err(error) => tracing::error!("log events can't be delivered: {error}"),
            };
            thread::Builder::new().name("log-delivery".into()).spawn(deliver).map_err(unstarted)?;
        }
        let writer = Writer { identity, journal, shared: Arc::clone(&shared), announce };
        let write = move || writer.run(&entries);
        thread::Builder::new().name("log-writer".into()).spawn(write).map_err(unstarted)?;
        Ok(Self { queue: Some(queue), shared, personal_data: settings.personal_data })
    }

    /// Whether events go anywhere, and so are worth making.
    pub fn is_enabled(&self) -> bool {
        self.queue.is_some()
    }

    /// Whether events may say who and where a caller is. If not, there are none for SIP messages.
    pub fn holds_personal_data(&self) -> bool {
        self.personal_data
    }

    /// Queues an event. It never waits.
    pub fn write(&self, call: Option<&CallIds>, event: impl Into<Entry>) {
        let Some(queue) = &self.queue else { return };
        let mut event = event.into();
        // Nothing of it would be left to read.
        if event.is_sip_message() && !self.personal_data {
            return;
        }
        event.limit(self.personal_data);
        let waiting = self.shared.queued.fetch_add(1, Ordering::SeqCst);
        // A call has many SIP messages, which must not crowd out the events that say what became of it.
        let is_crowded = event.is_sip_message() && waiting >= QUEUE as u64 / 2;
        if is_crowded || queue.try_send((Timestamp::now(), call.cloned(), event)).is_err() {
            self.shared.queued.fetch_sub(1, Ordering::SeqCst);
            self.shared.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// What has become of the events. It never waits.
    pub fn counts(&self) -> Counts {
        let Shared { written, sent, dropped, spooled_bytes, .. } = &*self.shared;
        let [written, sent, dropped, spooled_bytes] =
            [written, sent, dropped, spooled_bytes].map(|count| count.load(Ordering::Relaxed));
        Counts { written, sent, dropped, spooled_bytes }
    }

    /// Waits, for at most two seconds, until the queue has reached the file and the spool.
    pub fn flush(&self) {
        let start = Instant::now();
        while self.shared.queued.load(Ordering::SeqCst) > 0 && start.elapsed() < FLUSH_LIMIT {
            thread::sleep(Duration::from_millis(2));
        }
    }
}

struct Writer {
    identity: Identity,
    journal: Option<Journal>,
    shared: Arc<Shared>,
    announce: SyncSender<()>,
}

impl Writer {
    fn run(mut self, entries: &Receiver<Queued>) {
        let mut was_failing = false;
        for (time, call, event) in entries {
            let timestamp = time.strftime("%Y-%m-%dT%H:%M:%S%.3f+00:00").to_string();
            let (client_assigned_identifier, identity) = (event::unique_id(), &self.identity);
            let line = Line { event, timestamp, client_assigned_identifier, identity, call };
            let line = serde_json::to_string(&line).unwrap_or_default() + "\n";
            let written = self.journal.as_mut().map_or(Ok(0), |journal| journal.append(&line).map(|()| 1));
            let pushed_out = self.shared.with_spool(|spool| spool.push(&line)).unwrap_or(Ok(0));
            let _ = self.announce.try_send(());
            self.shared.written.fetch_add(*written.as_ref().unwrap_or(&0), Ordering::Relaxed);
            let lost = pushed_out.as_ref().map_or(1, |dropped| *dropped) + u64::from(written.is_err());
            self.shared.dropped.fetch_add(lost, Ordering::Relaxed);
            let error = written.and(pushed_out).err();
            if let Some(error) = error.as_ref().filter(|_| !was_failing) {
                tracing::error!("log events are being lost: {error}");
            }
            was_failing = error.is_some();
            self.shared.queued.fetch_sub(1, Ordering::SeqCst);
        }
    }
}

/// The file of events, and the one before it.
struct Journal {
    path: PathBuf,
    file: File,
    size: u64,
    limit: u64,
}

impl Journal {
    fn open(path: &Path, limit: u64) -> io::Result<Self> {
        let file = append_to(path)?;
        Ok(Self { path: path.to_owned(), size: file.metadata()?.len(), file, limit })
    }

    fn append(&mut self, line: &str) -> io::Result<()> {
        if self.size >= self.limit {
            // A pipe or a terminal has no length and is never renamed, nor is a file that logrotate has emptied.
            if self.file.metadata()?.len() >= self.limit && self.path.is_file() {
                std::fs::rename(&self.path, self.path.with_added_extension("1"))?;
            }
            *self = Self::open(&self.path, self.limit)?;
        }
        // Half a line would spoil the next one too.
        self.file.write_all(line.as_bytes()).inspect_err(|_| {
            if self.file.metadata().is_ok_and(|metadata| metadata.len() > self.size) {
                let _ = self.file.set_len(self.size);
            }
        })?;
        self.size += line.len() as u64;
        Ok(())
    }
}
