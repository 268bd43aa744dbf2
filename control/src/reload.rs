//! Reading the tables and certificates again while calls go on.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use bluelight_policy::{Policies, PolicySettings};
use jiff::Timestamp;
use parking_lot::Mutex;

use crate::metrics::Metrics;
use crate::routing_service::RoutingService;
use crate::tls::Tls;

/// What changes when a file is written or replaced.
type Stamp = Option<(u64, u64, Option<SystemTime>)>;

fn stamps(files: &[PathBuf]) -> Vec<Stamp> {
    let stamp =
        |path: &PathBuf| path.metadata().ok().map(|found| (found.ino(), found.len(), found.modified().ok()));
    files.iter().map(stamp).collect()
}

#[derive(Default)]
struct Stamps {
    /// The files as they were when last read, and when last looked at.
    read: Vec<Stamp>,
    seen: Vec<Stamp>,
}

pub(crate) struct Reloader {
    routing: Arc<RoutingService>,
    metrics: Arc<Metrics>,
    policy: PolicySettings,
    tls: Arc<Tls>,
    files: Vec<PathBuf>,
    /// Held throughout a reload, so that two never overlap.
    known: Mutex<Stamps>,
    /// Why the last reload was refused.
    pub alarm: Mutex<Option<String>>,
}

impl Reloader {
    pub fn new(
        routing: Arc<RoutingService>,
        metrics: Arc<Metrics>,
        policy: PolicySettings,
        tls: Arc<Tls>,
    ) -> Self {
        let tables = routing.router.mapper.settings().tables.iter().map(|table| table.path.clone());
        let files: Vec<_> = tables
            .chain(routing.router.profile.files())
            .chain(policy.files().map(PathBuf::from))
            .chain(tls.files())
            .collect();
        let known = Mutex::new(Stamps { read: stamps(&files), seen: Vec::new() });
        let reloader = Self { routing, metrics, policy, tls, files, known, alarm: Mutex::default() };
        reloader.announce();
        reloader
    }

    /// Tells the relay, the log and the metrics of the tables in force.
    fn announce(&self) {
        let RoutingService { router, relay, .. } = &*self.routing;
        let (tables, policies) = (router.mapper.tables(), router.policies.load());
        router.centres.introduce(relay);
        for warning in
            tables.warnings().iter().take(20).chain(policies.warnings()).chain(&router.profile.warnings())
        {
            tracing::warn!("{warning}");
        }
        self.tls.warnings(Timestamp::now()).iter().for_each(|warning| tracing::warn!("{warning}"));
        for expiry in self.tls.expiries() {
            self.metrics.certificates_expire.with_label_values(&[expiry.key]).set(expiry.at.as_second());
        }
        let loaded = tables.loaded_at().duration_since(UNIX_EPOCH).unwrap_or_default();
        self.metrics.tables_loaded.set(loaded.as_secs() as i64);
    }

    /// Reads every file again. What has a fault is refused whole, and its last good version stays. Blocks.
    pub fn reload(&self) -> Result<(), String> {
        let (mut known, router) = (self.known.lock(), &self.routing.router);
        known.read = stamps(&self.files);
        let policies = Policies::load(&self.policy).map(|policies| router.policies.store(Arc::new(policies)));
        let results = [policies, router.mapper.reload(), router.profile.reload(), self.tls.reload()];
        let faults: Vec<_> =
            results.into_iter().filter_map(Result::err).map(|faults| faults.to_string()).collect();
        self.metrics.reload_failing.set((!faults.is_empty()).into());
        *self.alarm.lock() = faults.first().cloned();
        router.centres.survey(&router.mapper, &router.policies.load());
        self.announce();
        if faults.is_empty() {
            tracing::info!("reloaded the tables and policies");
            return Ok(());
        }
        let faults = faults.join("\n");
        tracing::error!("refused a changed file, and kept its last good version: {faults}");
        Err(faults)
    }

    /// Reloads if a file has changed and has been still since the last look: half a table can be a valid one.
    pub fn reload_if_changed(&self) {
        let (now, Some(mut known)) = (stamps(&self.files), self.known.try_lock()) else { return };
        let is_due = now != known.read && now == known.seen;
        known.seen = now;
        drop(known);
        if is_due {
            let _ = self.reload();
        }
    }
}
