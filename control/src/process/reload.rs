//! Reading the tables again while calls go on.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use bluelight_policy::{Policies, PolicySettings};
use parking_lot::Mutex;

use crate::metrics::Metrics;
use crate::planner::Planner;

/// What changes when a file is written or replaced.
type Stamp = Option<(u64, u64, Option<SystemTime>)>;

fn stamps(files: &[PathBuf]) -> Vec<Stamp> {
    let stamp =
        |path: &PathBuf| path.metadata().ok().map(|found| (found.ino(), found.len(), found.modified().ok()));
    files.iter().map(stamp).collect()
}

#[derive(Default)]
struct Watch {
    /// The files as they were when last read, and when last looked at.
    read: Vec<Stamp>,
    seen: Vec<Stamp>,
}

pub(crate) struct Reloader {
    planner: Arc<Planner>,
    metrics: Arc<Metrics>,
    policy: PolicySettings,
    files: Vec<PathBuf>,
    /// Held throughout a reload, so that two never overlap.
    watch: Mutex<Watch>,
}

impl Reloader {
    pub fn new(planner: Arc<Planner>, metrics: Arc<Metrics>, policy: PolicySettings) -> Self {
        let tables = planner.mapper.settings().tables.iter().map(|table| table.path.clone());
        let files: Vec<_> =
            tables.chain(planner.profile.files()).chain(policy.files().map(PathBuf::from)).collect();
        let watch = Mutex::new(Watch { read: stamps(&files), seen: Vec::new() });
        let reloader = Self { planner, metrics, policy, files, watch };
        reloader.note_tables();
        reloader
    }

    fn note_tables(&self) {
        let (tables, policies) = (self.planner.mapper.tables(), self.planner.policies.load());
        let (watches, networks) = self.planner.centres.survey(&self.planner.mapper, &policies);
        let known: Vec<_> =
            self.planner.centres.known.load().values().map(|route| route.uri.clone()).collect();
        self.planner.relay.run(move |relay| {
            relay.watch(watches, networks);
            relay.know_centres(&known);
        });
        tables
            .warnings()
            .iter()
            .take(20)
            .chain(policies.warnings())
            .for_each(|warning| tracing::warn!("{warning}"));
        let loaded = tables.loaded_at().duration_since(UNIX_EPOCH).unwrap_or_default();
        self.metrics.tables_loaded.set(loaded.as_secs() as i64);
    }

    /// Reads every file again. What has a fault is refused whole, and its last good version stays. Blocks.
    pub fn reload(&self) -> Result<(), String> {
        let mut watch = self.watch.lock();
        watch.read = stamps(&self.files);
        let policies =
            Policies::load(&self.policy).map(|policies| self.planner.policies.store(Arc::new(policies)));
        let results = [policies, self.planner.mapper.reload(), self.planner.profile.reload()];
        let faults: Vec<_> =
            results.into_iter().filter_map(Result::err).map(|faults| faults.to_string()).collect();
        self.metrics.reload_failing.set((!faults.is_empty()).into());
        self.note_tables();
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
        let (now, Some(mut watch)) = (stamps(&self.files), self.watch.try_lock()) else { return };
        let is_due = now != watch.read && now == watch.seen;
        watch.seen = now;
        drop(watch);
        if is_due {
            let _ = self.reload();
        }
    }
}
