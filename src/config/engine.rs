//! The settings of what counts as an emergency.

use serde::Deserialize;

/// The keys of the configuration file.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct EngineKeys {}
