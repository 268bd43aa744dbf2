//! This node's place in the cluster.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use bluelight_records::{Archive, ReadError, Record, RecordId, Recorder, Resume, Search};
use parking_lot::Mutex;

use crate::address::Address;
use crate::follower::Follower;
use crate::health::{Lag, Progress};
use crate::member::{Member, SharedCall};
use crate::merge::merge;
use crate::nodes::{Enrolment, Node};
use crate::search::SharedRecords;
use crate::shipper::{Outgoing, Shipper};

/// How long a statement of a search may take.
const SEARCHING: Duration = Duration::from_secs(5);

/// How long the look-up of one call may take, and the wait for either thread. A call taker is waiting.
const ASKING: Duration = Duration::from_millis(500);

/// The connections for searches, and as many again for single calls, which no search may delay.
const READERS: usize = 3;

/// The answer to a search.
#[derive(Debug)]
pub struct Found<T> {
    /// What was found.
    pub value: T,
    /// Whether the database could not be read, so that only this node's records were.
    pub is_partial: bool,
}

/// Connections that are opened when they are needed.
struct Readers {
    connections: [Mutex<Option<SharedRecords>>; READERS],
    patience: Duration,
}

impl Readers {
    fn read<T>(
        &self,
        address: &Address,
        read: impl Fn(&dyn Archive) -> Result<T, ReadError>,
    ) -> Result<T, ReadError> {
        let free = self.connections.iter().find_map(Mutex::try_lock);
        let slot = free.or_else(|| self.connections[0].try_lock_for(self.patience));
        let mut slot = slot.ok_or_else(|| ReadError("the database's connections are busy".into()))?;
        // The server may have closed an idle connection.
        let records = match slot.take().filter(|records| records.0.answers_within(ASKING)) {
            Some(records) => records,
            None => SharedRecords::open(address, self.patience)?,
        };
        read(&records).inspect(|_| *slot = Some(records))
    }
}

/// The cluster's records, and those that this node has not shipped yet.
struct WithUnshipped<'a>(&'a dyn Archive, &'a dyn Archive);

impl Archive for WithUnshipped<'_> {
    fn search(&self, search: &Search) -> Result<Vec<Record>, ReadError> {
        let mut records = [self.0.search(search)?, self.1.search(search)?].concat();
        // Of two versions, one that has ended is the later.
        records.sort_by_key(|record| {
            std::cmp::Reverse((record.id, record.ended.is_some(), record.answered.is_some()))
        });
        records.dedup_by_key(|record| record.id);
        records.truncate(search.limit);
        Ok(records)
    }
}

/// A node's link to the shared database.
pub struct Cluster<R> {
    address: Address,
    recorder: Arc<Recorder<R>>,
    shipping: Arc<Progress>,
    following: Arc<Progress>,
    outgoing: Arc<Outgoing>,
    nodes: Arc<Mutex<Vec<Node>>>,
    searches: Readers,
    look_ups: Readers,
    is_alarmed: AtomicBool,
}

impl<R: Resume> Cluster<R> {
    /// It connects to nothing yet.
    pub fn new(address: Address, recorder: Arc<Recorder<R>>) -> Self {
        let [shipping, following] = [(); 2].map(|()| Arc::new(Progress::new()));
        let [searches, look_ups] =
            [SEARCHING, ASKING].map(|patience| Readers { connections: Default::default(), patience });
        let (outgoing, nodes, is_alarmed) = Default::default();
        Self { address, recorder, shipping, following, outgoing, nodes, searches, look_ups, is_alarmed }
    }

    /// Starts shipping and following. It waits for nothing: a database that can't be used is an alarm.
    pub fn start(
        self: &Arc<Self>,
        member: Arc<dyn Member<R>>,
        retention: Option<Duration>,
        route_key: Vec<u8>,
    ) -> std::io::Result<()> {
        let (this, enrolment) = (Arc::clone(self), Enrolment { retention, route_key });
        let run = move || {
            let (node, Self { address, recorder, .. }) = (this.node_id(), &*this);
            let follower = Follower {
                address: address.clone(),
                node: node.clone(),
                recorder: Arc::clone(recorder),
                member: Arc::clone(&member),
                progress: Arc::clone(&this.following),
                nodes: Arc::clone(&this.nodes),
            };
            if let Err(error) = thread::Builder::new().name("follower".into()).spawn(move || follower.run()) {
                this.following.failed(error.to_string());
            }
            let (address, recorder) = (address.clone(), Arc::clone(recorder));
            let (progress, outgoing) = (Arc::clone(&this.shipping), Arc::clone(&this.outgoing));
            Shipper { address, node, enrolment, recorder, member, progress, outgoing }.run()
        };
        thread::Builder::new().name("shipper".into()).spawn(run).map(drop)
    }

    /// Waits until the node's own file can be written.
    fn node_id(&self) -> String {
        let machine = std::fs::read_to_string("/etc/machine-id").unwrap_or_default();
        let folder = self.recorder.folder().and_then(|folder| folder.canonicalize().ok()).unwrap_or_default();
        let home = format!("{}:{}", machine.trim(), folder.display());
        loop {
            match self.recorder.write(|local| local.start_shipping(&home)) {
                Ok(node) => return node,
                Err(error) => self.shipping.failed(error.to_string()),
            }
            thread::sleep(Duration::from_secs(1));
        }
    }

    /// Something has been committed to this node's file.
    pub fn committed(&self) {
        self.shipping.wake();
    }

    /// A centre's state has been declared on this node.
    pub fn declared(&self) {
        self.outgoing.has_declared.store(true, Ordering::Relaxed);
        self.shipping.wake();
    }

    /// Waits briefly until the database has all of this node's changes. False if it hasn't. Blocks.
    pub fn flush(&self) -> bool {
        self.recorder.settle(ASKING);
        self.shipping.catch_up(ASKING)
    }

    /// Waits briefly until this node has heard all that the others have shipped. Blocks.
    pub fn catch_up(&self) {
        self.following.catch_up(ASKING);
    }

    /// The nodes, as the database last listed them.
    pub fn nodes(&self) -> Vec<Node> {
        self.nodes.lock().clone()
    }

    /// Whether the database is answering, so that what is known of the other nodes is up to date.
    pub fn is_in_touch(&self) -> bool {
        self.following.trouble().is_none()
    }

    /// How far this node is behind. It logs when the alarm is raised and when it ends.
    pub fn lag(&self) -> Lag {
        let alarm = self.shipping.trouble().or_else(|| self.following.trouble());
        match (&alarm, self.is_alarmed.swap(alarm.is_some(), Ordering::Relaxed)) {
            (Some(cause), false) => {
                tracing::error!("alarm: the database is not in step with this node: {cause}")
            }
            (None, true) => tracing::info!("the database is in step again"),
            _ => {}
        }
        Lag { waiting: self.outgoing.waiting.load(Ordering::Relaxed), alarm }
    }

    /// Reads the records of every node, or else only this one's. Blocks.
    pub fn read<T>(
        &self,
        read: impl Fn(&dyn Archive) -> Result<T, ReadError>,
    ) -> Result<Found<T>, ReadError> {
        let own: &dyn Archive = &*self.recorder;
        if self.is_in_touch() {
            let is_shipped = self.flush() && !self.outgoing.is_uploading.load(Ordering::Relaxed);
            let read_all = |shared: &dyn Archive| match is_shipped {
                true => read(shared),
                false => read(&WithUnshipped(shared, own)),
            };
            match self.searches.read(&self.address, read_all) {
                Ok(value) => return Ok(Found { value, is_partial: false }),
                Err(error) => tracing::warn!("a search found only this node's records: {error}"),
            }
        }
        Ok(Found { value: read(own)?, is_partial: true })
    }

    /// One record, with all that this node and the database know of it. `heard` is what the relay has of the call,
    /// which serves when the database doesn't. Blocks.
    pub fn get(&self, id: RecordId, heard: Option<Record>) -> Result<Option<Record>, ReadError> {
        let search = Search { id: Some(id), limit: 1, ..Search::default() };
        let shared = match self.is_in_touch() {
            true => self.look_ups.read(&self.address, |shared| Ok(shared.search(&search)?.pop())),
            false => {
                Err(ReadError("this node doesn't know the call, and the database isn't answering".into()))
            }
        };
        let (own, mut acquisitions) = (self.recorder.get(id), self.recorder.acquisitions(id));
        let versions = [shared.as_ref().ok(), own.as_ref().ok(), Some(&heard)];
        let versions = versions.into_iter().flatten().flatten().cloned();
        let merged = versions
            .inspect(|record| acquisitions.extend_from_slice(&record.acquisitions))
            .map(|record| SharedCall::<R> { record, resumable: None })
            .reduce(|one, other| merge(one, other).0);
        let Some(SharedCall { record, .. }) = merged else { return own.map_err(Into::into).and(shared) };
        acquisitions.sort_by_key(|acquisition| (acquisition.at, acquisition.by.clone()));
        acquisitions.dedup_by_key(|acquisition| (acquisition.at, acquisition.by.clone()));
        Ok(Some(Record { acquisitions, ..record }))
    }
}
