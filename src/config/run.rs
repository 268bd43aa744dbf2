//! The settings of the fast path.

use serde::Deserialize;

/// The keys of the configuration file.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct RunKeys {}
