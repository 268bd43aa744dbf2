//! The settings of location, routing tables and LoST.

use serde::Deserialize;

/// The keys of the configuration file.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct RoutingKeys {}
