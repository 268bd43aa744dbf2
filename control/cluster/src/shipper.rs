//! Ships what this node has committed, reports that it is up, and does the database's housekeeping.
//!
//! A change leaves the outbox only once the database has committed it, and shipping it twice changes nothing.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use bluelight_records::{Batch, Database, Recorder, Resume, StorageError};
use tokio_postgres::config::TargetSessionAttrs;

use crate::address::Address;
use crate::connection::{Connection, Result};
use crate::health::Progress;
use crate::member::Member;
use crate::nodes::{self, Enrolment, SILENCE, Transaction};
use crate::{calls, declarations, schema};

const PATIENCE: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(500);

/// Between reports, and between rounds of housekeeping.
const REPORTING: Duration = Duration::from_millis(500);
const HOUSEKEEPING: Duration = Duration::from_secs(1);

/// The longest pause after a batch. A busy node lets changes gather, so that it ships each call fewer times.
const GATHERING: Duration = Duration::from_millis(200);

/// The size of a batch halves with each failure, in case that was the cause, and doubles with each success.
const SMALLEST: usize = 8;
const LARGEST: usize = 1024;

/// What other threads see of the shipper.
#[derive(Default)]
pub(crate) struct Outgoing {
    pub waiting: AtomicU64,
    pub is_uploading: AtomicBool,
    pub has_declared: AtomicBool,
}

pub(crate) struct Shipper<R> {
    pub address: Address,
    pub node: String,
    pub enrolment: Enrolment,
    pub recorder: Arc<Recorder<R>>,
    pub member: Arc<dyn Member<R>>,
    pub progress: Arc<Progress>,
    pub outgoing: Arc<Outgoing>,
}

impl<R: Resume> Shipper<R> {
    pub fn run(&self) -> ! {
        let mut size = LARGEST;
        loop {
            let Err(error) = self.ship(&mut size);
            self.progress.failed(error.to_string());
            size = (size / 2).max(SMALLEST);
            self.count_waiting();
            thread::sleep(RETRY);
        }
    }

    fn count_waiting(&self) {
        if let Ok(waiting) = self.recorder.read(Database::unshipped) {
            self.outgoing.waiting.store(waiting, Ordering::Relaxed);
        }
    }

    fn ship(&self, size: &mut usize) -> Result<std::convert::Infallible> {
        let connection = Connection::open(&self.address, TargetSessionAttrs::ReadWrite, PATIENCE)?;
        schema::migrate(&connection)?;
        let report = || nodes::report(&connection, &self.node, &self.enrolment, &self.member.report());
        let mut batches = report()?;
        if self.recorder.write(|local| local.resume_shipping(batches))? {
            tracing::warn!(
                "the database lacks some of what this node shipped, so all its records are sent again"
            );
        }
        self.outgoing.has_declared.store(true, Ordering::Relaxed);
        let reader = self.recorder.folder().map(Database::read).transpose()?;
        let now = Instant::now();
        let (mut reported, mut in_touch_since, mut next_housekeeping) = (now, now, now);
        loop {
            let began = Instant::now();
            let batch = self.next_batch(reader.as_ref(), *size)?;
            batches = self.send(&connection, &batch, batches)?;
            *size = (*size * 2).min(LARGEST);
            self.progress.succeeded(began, !batch.is_full);
            let took = began.elapsed();

            if reported.elapsed() >= REPORTING {
                self.count_waiting();
                report()?;
                // After an outage every node looks silent, until it has had time to report.
                if std::mem::replace(&mut reported, Instant::now()).elapsed() > SILENCE / 2 {
                    in_touch_since = reported;
                }
            }
            let mut has_more = batch.is_full || batch.upload_below.is_some();
            if began >= next_housekeeping {
                if !batch.is_full && in_touch_since.elapsed() > SILENCE && calls::has_orphans(&connection)? {
                    batches = self.inherit(&connection, batches)?;
                }
                let is_sweeping = calls::sweep(&connection, nodes::retention(&connection)?)?;
                next_housekeeping = if is_sweeping { began } else { began + HOUSEKEEPING };
                has_more |= is_sweeping;
            }
            if !has_more {
                thread::sleep((4 * took).min(GATHERING));
                self.progress.rest(REPORTING.saturating_sub(reported.elapsed()));
            }
        }
    }

    /// Records in memory have only the writer's connection.
    fn next_batch(&self, reader: Option<&Database>, size: usize) -> std::result::Result<Batch, StorageError> {
        match reader {
            Some(reader) => reader.next_batch(size),
            None => self.recorder.write(|local| local.next_batch(size)),
        }
    }

    /// Returns how many batches the database then has.
    fn send(&self, connection: &Connection, batch: &Batch, mut batches: i64) -> Result<i64> {
        let has_declared = self.outgoing.has_declared.swap(false, Ordering::Relaxed);
        if has_declared || !batch.calls.is_empty() || !batch.acquisitions.is_empty() {
            let transaction = Transaction::begin(connection, &self.node, batches + 1)?;
            let overruled = calls::store(&transaction, &batch.calls)?;
            if !batch.acquisitions.is_empty() {
                calls::store_acquisitions(connection, &batch.acquisitions)?;
            }
            if has_declared {
                declarations::store(&transaction, &self.member.declarations())?;
            }
            batches = transaction.commit()?;
            for ended in overruled.iter().filter(|call| call.record.ended.is_some()) {
                self.recorder.write(|local| local.close(batch, &ended.record))?;
            }
            self.member.learn(overruled);
        } else if batch.is_empty() {
            self.note_upload(false);
            return Ok(batches);
        }
        self.recorder.write(|local| local.shipped(batch, batches))?;
        self.note_upload(batch.upload_below.is_some());
        Ok(batches)
    }

    fn note_upload(&self, goes_on: bool) {
        match (self.outgoing.is_uploading.swap(goes_on, Ordering::Relaxed), goes_on) {
            (false, true) => tracing::info!("uploading this node's earlier records to the database"),
            (true, false) => tracing::info!("this node's earlier records are all in the database"),
            _ => {}
        }
    }

    fn inherit(&self, connection: &Connection, batches: i64) -> Result<i64> {
        let transaction = Transaction::begin(connection, &self.node, batches + 1)?;
        let orphans = calls::claim_orphans(&transaction)?;
        let batches = transaction.commit()?;
        if !orphans.is_empty() {
            tracing::warn!(calls = orphans.len(), "took over the calls of a node that is down");
            self.member.inherit(orphans);
        }
        Ok(batches)
    }
}
