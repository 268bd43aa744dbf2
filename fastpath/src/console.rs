//! What can be read and set while the fast path runs, on a wire or on a tap.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use bluelight_classifier::handoff::{HeavySender, Report};
use bluelight_classifier::outcome::Outcome;
use bluelight_ebpf::now;

use crate::gate::Backplane;
use crate::page::Page;
use crate::tally::{Tally, Window};
use crate::{Collector, lock};

/// What differs between a wire and a tap.
pub(crate) trait Intake: Send + Sync {
    fn is_tap(&self) -> bool;

    fn is_failed_open(&self) -> bool;

    /// Adds its own metrics, and gives the requests that the kernel has shed. `None` if they can't be read.
    fn render(&self, page: &mut Page, tallies: &[Tally]) -> Option<u64>;
}

/// The state of the fast path, for a status page.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Summary {
    /// What each worker has done. With one port there is no worker, and one report of what the kernel has shed.
    pub reports: Vec<Report>,
    /// Whether a message was shed in the last second; on a tap, whether one would have been.
    pub is_shedding: bool,
    /// Whether some queue's SIP bypasses its worker.
    pub is_failed_open: bool,
    /// Whether it only watches a mirror port.
    pub is_tap: bool,
    /// The emergency calls so far, in the order of [`Outcome::ALL`].
    pub emergency_calls: [u64; Outcome::ALL.len()],
    /// Whether one has failed that began after the last was answered.
    pub is_failing: bool,
    /// Heaviest first. These are callers' addresses, so show them only to someone who has a token.
    pub heaviest_senders: Vec<HeavySender>,
}

/// A GET of a path other than `/metrics` and `/healthz`.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct HttpRequest<'a> {
    /// Without the query.
    pub path: &'a str,
    /// The value of that header.
    pub authorization: Option<&'a str>,
}

/// The answer to an [`HttpRequest`].
#[derive(Clone, Debug)]
pub struct HttpResponse {
    /// Such as `200 OK`.
    pub status: &'static str,
    /// All but Content-Length and Connection.
    pub headers: Vec<(&'static str, String)>,
    /// The body.
    pub body: Vec<u8>,
}

type Pages = dyn Fn(&HttpRequest, &Console) -> Option<HttpResponse> + Send + Sync;

/// What can be read and set while the fast path runs, from any thread.
pub struct Console {
    pub(crate) intake: Arc<dyn Intake>,
    pub(crate) backplane: Arc<Backplane>,
    pub(crate) windows: Vec<Arc<Window>>,
    pub(crate) has_control: bool,
    pub(crate) last_reload_failed: AtomicBool,
    pub(crate) pages: OnceLock<Box<Pages>>,
}

impl Console {
    pub(crate) fn new(
        intake: Arc<dyn Intake>,
        backplane: Backplane,
        workers: usize,
        has_control: bool,
    ) -> Arc<Self> {
        Arc::new(Self {
            intake,
            backplane: Arc::new(backplane),
            windows: (0..workers).map(|_| Arc::default()).collect(),
            has_control,
            last_reload_failed: AtomicBool::new(false),
            pages: OnceLock::new(),
        })
    }

    /// The state now.
    pub fn summary(&self) -> Summary {
        let mut tallies = self.tallies();
        tallies.resize_with(tallies.len().max(1), Tally::default);
        let limit = lock(&self.backplane.scheduler).limit();
        let calls = lock(&self.backplane.calls);
        let (emergency_calls, is_failing) = (calls.counts.emergencies(), calls.counts.is_failing);
        drop(calls);
        let heaviest_senders = lock(&self.backplane.heaviest).clone();
        Summary {
            reports: (0..)
                .zip(&tallies)
                .map(|(worker, tally)| self.backplane.report(worker, tally, limit))
                .collect(),
            is_shedding: self.is_shedding(&tallies),
            is_failed_open: self.intake.is_failed_open(),
            is_tap: self.intake.is_tap(),
            emergency_calls,
            is_failing,
            heaviest_senders,
        }
    }

    /// From now on, `pages` answers the paths that the metrics listener doesn't know. Only the first call counts.
    pub fn serve_pages(
        &self,
        pages: impl Fn(&HttpRequest, &Self) -> Option<HttpResponse> + Send + Sync + 'static,
    ) {
        let _ = self.pages.set(Box::new(pages));
    }

    /// From now on, urgent signalling is copied to `collector`. Only the first call counts.
    pub fn copy_to(&self, collector: Collector) {
        let _ = self.backplane.collector.set(collector);
    }

    /// Records, for the metrics, whether the last reload was refused.
    pub fn note_reload(&self, failed: bool) {
        self.last_reload_failed.store(failed, Relaxed);
    }

    pub(crate) fn tallies(&self) -> Vec<Tally> {
        self.windows.iter().map(|window| *lock(&window.tally)).collect()
    }

    pub(crate) fn is_shedding(&self, tallies: &[Tally]) -> bool {
        tallies.iter().any(|tally| tally.is_shedding) || self.backplane.kernel_shedding.is_recent(now())
    }
}
