//! What handlers work with.

use std::collections::BTreeMap;
use std::sync::Arc;

use bluelight_records::Recorder;
use bluelight_relay::Resumable;

use crate::credentials::Access;
use crate::metrics::Metrics;
use crate::reload::Reloader;
use crate::routing_service::RoutingService;
use crate::status::Memory;

pub(crate) struct Services {
    pub access: Access,
    pub routing: Arc<RoutingService>,
    pub recorder: Arc<Recorder<Resumable>>,
    pub reloader: Reloader,
    pub metrics: Arc<Metrics>,
    pub memory: Arc<Memory>,
    /// This element's name.
    pub node: String,
}

impl Services {
    /// The alarms that are raised, each with its cause.
    pub fn alarms(&self) -> BTreeMap<&'static str, String> {
        let alarms =
            [("records", self.recorder.backlog().alarm), ("reload", self.reloader.alarm.lock().clone())];
        alarms.into_iter().filter_map(|(name, cause)| Some((name, cause?))).collect()
    }
}
