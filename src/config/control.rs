//! The settings of the control process.

use serde::Deserialize;

/// The keys of the configuration file.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct ControlKeys {}
