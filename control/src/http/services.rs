//! What handlers work with.

use std::collections::BTreeMap;
use std::sync::Arc;

use bluelight_cluster::{Cluster, Found};
use bluelight_records::{Archive, ReadError, Recorder};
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
    pub cluster: Option<Arc<Cluster<Resumable>>>,
    pub reloader: Reloader,
    pub metrics: Arc<Metrics>,
    pub memory: Arc<Memory>,
    /// This element's name.
    pub node: String,
}

impl Services {
    /// Reads the records: the cluster's, if there is one. Blocks.
    pub fn read<T>(
        &self,
        read: impl Fn(&dyn Archive) -> Result<T, ReadError>,
    ) -> Result<Found<T>, ReadError> {
        match &self.cluster {
            Some(cluster) => cluster.read(read),
            None => Ok(Found { value: read(&*self.recorder)?, is_partial: false }),
        }
    }

    /// The alarms that are raised, each with its cause.
    pub fn alarms(&self) -> BTreeMap<&'static str, String> {
        let alarms = [
            ("database", self.cluster.as_ref().and_then(|cluster| cluster.lag().alarm)),
            ("records", self.recorder.backlog().alarm),
            ("reload", self.reloader.alarm.lock().clone()),
        ];
        alarms.into_iter().filter_map(|(name, cause)| Some((name, cause?))).collect()
    }
}
