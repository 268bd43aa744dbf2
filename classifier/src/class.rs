//! The classes of traffic.

use std::fmt;

use serde::{Deserialize, Serialize};

/// How urgent a message is. The order of declaration is the order of service: `Emergency` is least.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
#[serde(rename_all = "lowercase")]
#[repr(u8)]
pub enum Class {
    /// A call or message to an emergency service.
    Emergency,
    /// An emergency centre calling a caller back (RFC 7090).
    Callback,
    /// A call of an authorised priority user (RFC 4412).
    Priority,
    /// A test call (RFC 6881 section 15). It ranks with `Normal` under load.
    Test,
    /// Everything else.
    Normal,
}

impl Class {
    /// Every class, highest first. A class's position is its [`index`](Self::index).
    pub const ALL: [Self; 5] = [Self::Emergency, Self::Callback, Self::Priority, Self::Test, Self::Normal];

    /// The position in [`ALL`](Self::ALL), for tables with a cell for each class.
    pub const fn index(self) -> usize {
        self as usize
    }

    /// The class at a position in [`ALL`](Self::ALL).
    pub fn from_index(index: u8) -> Option<Self> {
        Self::ALL.get(usize::from(index)).copied()
    }

    /// The name used in output, configuration and metrics.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Emergency => "emergency",
            Self::Callback => "callback",
            Self::Priority => "priority",
            Self::Test => "test",
            Self::Normal => "normal",
        }
    }

    /// Whether the class goes before ordinary traffic.
    pub const fn is_urgent(self) -> bool {
        matches!(self, Self::Emergency | Self::Callback | Self::Priority)
    }
}

impl fmt::Display for Class {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
