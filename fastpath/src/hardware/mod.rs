//! The ports as hardware: what their drivers do, setting them up, and watching them.

mod drivers;
mod interrupts;
mod monitor;
mod obstacles;
mod placement;
mod propagation;
mod refusals;

use std::num::NonZeroU16;

use bluelight_ebpf::LinkMarks;

pub(crate) use drivers::{Driver, kernel};
pub(crate) use interrupts::{of as interrupts_of, strays};
pub(crate) use monitor::Monitor;
pub(crate) use obstacles::{Harm, network_mtu, obstacles, prepare};
pub(crate) use placement::{Seat, allowed_cpus, seats, worker_count};
pub(crate) use propagation::Propagation;
pub(crate) use refusals::{refuse_bond, weigh_zero_copy};

/// How the fast path uses the machine and its links.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Hardware {
    /// The number of workers; `None` for one on each named processor, or a few.
    pub workers: Option<NonZeroU16>,
    /// Whether to take one port down while the other has no link.
    pub propagate_link: bool,
    /// The first marks for VLAN tags and MPLS labels. [`FastPath::mark_links`](crate::FastPath::mark_links)
    /// changes them.
    pub link_marks: LinkMarks,
}

#[cfg(test)]
pub(crate) mod tests {
    use bluelight_ebpf::{Port, Ports};

    /// A port of 64 queues, of a card that no test machine has.
    pub fn port(name: &str, driver: &str) -> Port {
        Port {
            name: name.to_owned(),
            index: 0,
            driver: Some(driver.to_owned()),
            is_ethernet: true,
            is_up: true,
            has_carrier: true,
            is_promiscuous: false,
            master: None,
            mtu: 1500,
            rx_queues: 64,
            tx_queues: 64,
            offloads: Vec::new(),
            xdp_support: None,
            program: None,
        }
    }

    pub fn wire(access: &str, core: &str) -> Ports {
        Ports { access: port("access", access), core: Some(port("core", core)) }
    }
}
