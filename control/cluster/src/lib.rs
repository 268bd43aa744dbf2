//! What control nodes share, in PostgreSQL.
//!
//! No call waits for it. A node commits to its own file, and two threads do the rest: `shipper` sends what has
//! changed there, and `follower` brings in what the other nodes have sent. The node that last acted on a call is its
//! *keeper*. When two have acted, `merge` makes one call of their versions.

mod address;
mod calls;
mod cluster;
mod connection;
mod declarations;
mod follower;
mod health;
mod member;
mod merge;
mod nodes;
mod schema;
mod search;
mod shipper;

pub use address::Address;
pub use cluster::{Cluster, Found};
pub use declarations::Declared;
pub use health::Lag;
pub use member::{Member, SharedCall};
pub use nodes::Node;
pub use search::SharedRecords;
