//! What lies behind a port: its device, its fixed limits, and its own counts of lost frames.

use std::io;
use std::path::PathBuf;

use crate::Port;
use crate::netlink::generic;
use crate::netlink::link::{self, Link};

/// What no setting of ours can change about a port.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Card {
    /// Its device's folder in `/sys`; a virtual port has none.
    pub device: Option<PathBuf>,
    /// The largest MTU that it takes, if it says.
    pub max_mtu: Option<u32>,
    /// The offloads that are on and can't be turned off.
    pub fixed_offloads: Vec<String>,
    /// The driver's own flags that are on.
    pub private_flags: Vec<String>,
    /// The ports that belong to it, if it is a bond or a bridge.
    pub members: Vec<String>,
}

/// The frames that a port has lost since it was made, as its driver counts them.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct PortDrops {
    /// They arrived while the card had no buffer for them.
    pub missed: u64,
    /// They arrived damaged or too long.
    pub receive_errors: u64,
    /// The driver or the kernel dropped them on the way in. Some drivers count XDP's own drops here.
    pub receive_drops: u64,
    /// They were dropped, or failed, on the way out.
    pub transmit: u64,
}

impl Port {
    /// Asks about the card. It takes no privilege.
    pub fn card(&self) -> Card {
        let links = Link::all().unwrap_or_default();
        let Some(own) = links.iter().find(|link| link.index() == self.index) else { return Card::default() };
        let is_member = |link: &&Link| link.attributes().number(link::MASTER) == Some(self.index.into());
        Card {
            device: own.device(),
            max_mtu: own.attributes().number(link::MAX_MTU).map(|mtu| mtu as u32).filter(|&mtu| mtu != 0),
            fixed_offloads: generic::offloads(self.index).unwrap_or_default().fixed,
            private_flags: generic::private_flags(self.index).unwrap_or_default(),
            members: links
                .iter()
                .filter(is_member)
                .filter_map(|it| it.attributes().text(link::NAME))
                .collect(),
        }
    }

    /// Reads the port's counters.
    pub fn drops(&self) -> io::Result<PortDrops> {
        let link = Link::with_index(self.index)?;
        let counters = link.attributes().get(link::STATISTICS).map_or(&[][..], |value| value.0.as_chunks().0);
        // The fields of `struct rtnl_link_stats64`, by position.
        let [rx_errors, tx_errors, rx_dropped, tx_dropped, over, fifo, missed] =
            [4, 5, 6, 7, 11, 14, 15].map(|field| counters.get(field).copied().map_or(0, u64::from_ne_bytes));
        Ok(PortDrops {
            // Drivers differ in which of the three they use, and some count a frame in two.
            missed: over.max(fifo).max(missed),
            receive_errors: rx_errors,
            receive_drops: rx_dropped,
            transmit: tx_errors.saturating_add(tx_dropped),
        })
    }

    /// How often it has gained or lost its link.
    pub fn link_changes(&self) -> io::Result<u64> {
        Ok(Link::with_index(self.index)?.attributes().number(link::CARRIER_CHANGES).unwrap_or(0))
    }

    /// Whether it has a link now, which a port that is down never has.
    pub fn is_linked(&self) -> io::Result<bool> {
        Ok(Link::with_index(self.index)?.flags() & link::CARRIER != 0)
    }
}
