//! Brings in what the other nodes have shipped.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use bluelight_records::{Recorder, Resume};
use parking_lot::Mutex;
use tokio_postgres::config::TargetSessionAttrs;

use crate::address::Address;
use crate::calls::{self, News};
use crate::connection::{Connection, Result};
use crate::health::Progress;
use crate::member::Member;
use crate::nodes::{self, Node};
use crate::{declarations, schema};

const POLL: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(500);

/// Between readings of the nodes' reports.
const ROLL_CALL: Duration = Duration::from_millis(500);

/// The most calls, and the most batches, that one statement reads.
const PAGE: usize = 1000;
const BATCHES: i64 = 8;

pub(crate) struct Follower<R> {
    pub address: Address,
    pub node: String,
    pub recorder: Arc<Recorder<R>>,
    pub member: Arc<dyn Member<R>>,
    pub progress: Arc<Progress>,
    pub nodes: Arc<Mutex<Vec<Node>>>,
}

impl<R: Resume> Follower<R> {
    pub fn run(&self) -> ! {
        loop {
            let Err(error) = self.follow();
            self.progress.failed(error.to_string());
            thread::sleep(RETRY);
        }
    }

    /// A new connection may be to another server, with another past. So it begins by reading all that is live.
    fn follow(&self) -> Result<std::convert::Infallible> {
        let connection = Connection::open(&self.address, TargetSessionAttrs::ReadWrite, PATIENCE)?;
        schema::migrate(&connection)?;
        let mut read: HashMap<_, _> = nodes::batches(&connection)?.into_iter().collect();
        let (mut keys, mut next_roll_call) = (BTreeSet::new(), Instant::now());
        self.member.declare(declarations::read(&connection, None)?);
        let open = self.member.open_calls().into_iter().map(String::from);
        let ids = Vec::from_iter(open.chain(calls::resumable_ids(&connection)?).collect::<BTreeSet<_>>());
        for ids in ids.chunks(PAGE) {
            self.learn(calls::with_ids(&connection, &self.node, ids)?);
        }
        self.member.caught_up();
        loop {
            let began = Instant::now();
            let others = nodes::batches(&connection)?.into_iter().filter(|(node, _)| *node != self.node);
            let others: Vec<_> = others.collect();
            if began >= next_roll_call || others.iter().any(|(node, _)| !read.contains_key(node)) {
                next_roll_call = began + ROLL_CALL;
                let (nodes, present): (_, BTreeSet<_>) =
                    nodes::list(&connection, &self.node)?.into_iter().unzip();
                *self.nodes.lock() = nodes;
                if present != keys {
                    self.member.accept_keys(present.iter().cloned().collect());
                    keys = present;
                }
            }
            let mut is_done = true;
            for (writer, written) in others {
                let after = read.entry(writer.clone()).or_default();
                let last = written.min(*after + BATCHES);
                if last > *after {
                    self.member.declare(declarations::read(&connection, Some((&writer, *after)))?);
                    self.learn(calls::written_by(&connection, &self.node, (&writer, *after, last))?);
                }
                (*after, is_done) = (last, is_done && last == written);
            }
            self.progress.succeeded(began, is_done);
            if is_done {
                self.progress.rest(POLL);
            }
        }
    }

    fn learn(&self, news: Vec<News<R>>) {
        // This node can have a record only of a call that it has acted on too.
        let ended = news.iter().filter(|(call, is_shared)| *is_shared && call.record.ended.is_some());
        let ended: Vec<_> = ended.map(|(call, _)| call.record.id).collect();
        if !ended.is_empty() {
            // A failing disk has its own alarm, and must not keep the relay from hearing.
            let _ = self.recorder.write(|local| local.ship_if_open(&ended));
        }
        self.member.learn(news.into_iter().map(|(call, _)| call).collect());
    }
}
