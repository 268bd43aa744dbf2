//! What handlers work with.

use std::sync::Arc;

use bluelight_records::Recorder;
use bluelight_relay::Resumable;

use crate::credentials::Access;
use crate::metrics::Metrics;
use crate::reload::Reloader;
use crate::routing_service::RoutingService;

pub(crate) struct Services {
    pub access: Access,
    pub routing: Arc<RoutingService>,
    pub recorder: Arc<Recorder<Resumable>>,
    pub reloader: Reloader,
    pub metrics: Arc<Metrics>,
}

impl Services {
    /// The names of the alarms that are raised.
    pub fn alarms(&self) -> Vec<&'static str> {
        let alarms = [
            ("records", self.recorder.backlog().is_failing),
            ("reload", self.metrics.reload_failing.get() > 0),
        ];
        alarms.into_iter().filter(|(_, is_raised)| *is_raised).map(|(name, _)| name).collect()
    }
}
