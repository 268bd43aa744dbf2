//! What the cluster needs of the process that it runs in.

use bluelight_records::{Record, RecordId};
use serde_json::Value;

use crate::declarations::Declared;

/// A call as the database has it.
#[derive(Debug)]
pub struct SharedCall<R> {
    /// Its record, without acquisitions.
    pub record: Record,
    /// What carrying it on needs.
    pub resumable: Option<R>,
}

/// This node. Each method may block.
pub trait Member<R>: Send + Sync + 'static {
    /// These calls have ended, or another node keeps them.
    fn learn(&self, calls: Vec<SharedCall<R>>);

    /// These calls' keeper has gone, and they are now this node's.
    fn inherit(&self, calls: Vec<SharedCall<R>>);

    /// The calls that it believes to be in progress, on any node.
    fn open_calls(&self) -> Vec<RecordId>;

    /// It has now learnt all that happened while it was away.
    fn caught_up(&self);

    /// The secrets with which the nodes sign route tokens.
    fn accept_keys(&self, secrets: Vec<Vec<u8>>);

    /// All that it knows to have been declared of centres.
    fn declarations(&self) -> Vec<Declared>;

    /// These have been declared. It may know of later ones.
    fn declare(&self, declarations: Vec<Declared>);

    /// What the other nodes' status pages need of it.
    fn report(&self) -> Value;
}
