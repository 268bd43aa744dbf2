//! What we change on a port, and how to undo it.
//!
//! Each change is noted on the port itself, as an alternative name such as `bluelight.4.mtu=1500`. So the note
//! lasts exactly as long as the change does, through a kill or an upgrade but not a reboot, and `ip link` shows it.

use std::{fmt, io};

use crate::Port;
use crate::netlink::generic;
use crate::netlink::link::{self, Link};

/// The bytes of a VLAN tag.
pub const VLAN_TAG: u32 = 4;

/// One change to a port.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Change {
    /// It is made promiscuous.
    Promiscuous,
    /// Its MTU is raised from this by a VLAN tag.
    Mtu(u32),
    /// These offloads are turned off, in one step because some drivers tie one to another.
    Offloads(Vec<String>),
    /// It is taken down, because the other port has no link.
    HeldDown,
}

impl Change {
    /// Each must fit a name of 127 bytes.
    fn notes(&self) -> Vec<String> {
        match self {
            Self::Promiscuous => vec!["promiscuous".to_owned()],
            Self::Mtu(before) => vec![format!("mtu={before}")],
            Self::Offloads(names) => names.iter().map(|name| format!("offload={name}")).collect(),
            Self::HeldDown => vec!["held-down".to_owned()],
        }
    }

    fn from_note(note: &str) -> Option<Self> {
        match note.split_once('=').unwrap_or((note, "")) {
            ("promiscuous", _) => Some(Self::Promiscuous),
            ("mtu", before) => before.parse().ok().map(Self::Mtu),
            ("offload", name) => Some(Self::Offloads(vec![name.to_owned()])),
            ("held-down", _) => Some(Self::HeldDown),
            _ => None,
        }
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Promiscuous => write!(f, "turn promiscuous mode on"),
            Self::Mtu(before) => write!(f, "raise the MTU to {}", before.saturating_add(VLAN_TAG)),
            Self::Offloads(names) => write!(f, "turn off {}", names.join(", ")),
            Self::HeldDown => write!(f, "take the port down"),
        }
    }
}

impl Port {
    /// Makes a change. The note comes first, so that no kill can leave a change without one.
    pub fn change(&self, change: &Change) -> io::Result<()> {
        self.note(change)?;
        let made = match change {
            Change::Promiscuous => link::set_flag(self.index, link::PROMISCUOUS, true),
            Change::Mtu(before) => link::set_mtu(self.index, before.saturating_add(VLAN_TAG)),
            Change::Offloads(names) => generic::set_offloads(self.index, names, false),
            Change::HeldDown => link::set_flag(self.index, link::UP, false),
        };
        if made.is_err() {
            let _ = self.undo(change);
        }
        made
    }

    /// Undoes a change, and removes its note.
    pub fn undo(&self, change: &Change) -> io::Result<()> {
        let link = Link::with_index(self.index)?;
        let mtu = link.attributes().number(link::MTU);
        match change {
            Change::Promiscuous => link::set_flag(self.index, link::PROMISCUOUS, false)?,
            // An MTU that the operator has set since then stays.
            Change::Mtu(before) if mtu != Some(u64::from(*before) + u64::from(VLAN_TAG)) => {}
            Change::Mtu(before) => link::set_mtu(self.index, *before)?,
            Change::Offloads(names) => generic::set_offloads(self.index, names, true)?,
            Change::HeldDown => link::set_flag(self.index, link::UP, true)?,
        }
        let notes = change.notes();
        let is_its_note =
            |name: &&String| note_in(name).is_some_and(|note| notes.iter().any(|it| it == note));
        link.other_names().iter().filter(is_its_note).try_for_each(|name| link::remove_name(self.index, name))
    }

    /// The changes that any process of ours has made and not undone.
    pub fn changes(&self) -> io::Result<Vec<Change>> {
        let mut changes = Vec::new();
        let mut offloads = Vec::new();
        for name in Link::with_index(self.index)?.other_names() {
            match note_in(&name).and_then(Change::from_note) {
                Some(Change::Offloads(names)) => offloads.extend(names),
                other => changes.extend(other),
            }
        }
        changes.extend((!offloads.is_empty()).then_some(Change::Offloads(offloads)));
        Ok(changes)
    }

    /// Undoes every change that it can, and gives the first failure.
    pub(crate) fn restore(&self) -> io::Result<()> {
        let results: Vec<_> = self.changes()?.iter().map(|change| self.undo(change)).collect();
        results.into_iter().collect()
    }

    pub(crate) fn note(&self, change: &Change) -> io::Result<()> {
        for note in change.notes() {
            // The index is there because no two interfaces may share a name.
            match link::add_name(self.index, &format!("bluelight.{}.{note}", self.index)) {
                Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }
}

fn note_in(name: &str) -> Option<&str> {
    Some(name.strip_prefix("bluelight.")?.split_once('.')?.1)
}
