//! What the operator knows of a caller.

use serde::{Deserialize, Serialize};

/// Whether a telephone can move.
#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Terminal {
    /// It stays at its registered address.
    #[default]
    Fixed,
    /// It can be plugged in elsewhere.
    Portable,
    /// It moves during calls.
    Mobile,
}

/// One row of the subscriber table. What the row leaves out is empty.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub struct Subscriber {
    /// The kind of terminal.
    pub terminal: Terminal,
    /// The name as it is written.
    pub name: String,
    /// Its reading.
    pub name_kana: String,
    /// The postal code.
    pub postal_code: String,
    /// The address code.
    pub address_code: String,
    /// The words that the address code stands for.
    pub address: String,
    /// The house or street number.
    pub house_number: String,
    /// The building, floor and room.
    pub building: String,
    /// In degrees north.
    pub latitude: Option<f64>,
    /// In degrees east.
    pub longitude: Option<f64>,
}
