//! How long the rings and the frames are, and so how much memory is locked.

use bluelight_classifier::{Capacity, Scheduler};
use bluelight_ebpf::{Ports, Ring};

use crate::handoff::HELD_FRAMES;

/// Rings are shortened until all frames fit in this many bytes. A flood is spread over the queues, so with many
/// of them each ring still lasts as long.
const BUDGET: usize = 900_000_000;
/// Any shorter, and the part of a ring that the program keeps for light senders is less than one poll of a driver.
const SHORTEST_FILL: u32 = 2048;

/// The longest. With many queues it is only partly filled: see [`RingSizes`].
pub(crate) const FILL_RING: u32 = 8192;

pub(crate) const TRANSMIT_RING: u32 = 4096;

/// The packets of TCP and ESP that may wait for the ordinary ring.
pub(crate) const DEFERRED: usize = 2048;

/// An Ethernet header with two tags.
pub(crate) const LINK_HEADER: u32 = 22;

/// The size of UMEM frames for these ports, and the longest frame that they take.
pub(crate) fn frame_size(ports: &Ports) -> (u32, u32) {
    // The kernel keeps 256 bytes at the front, and some drivers split a frame that nearly fills a page.
    let fits = |longest| ports.iter().all(|(_, port)| port.mtu + LINK_HEADER <= longest);
    if fits(1792) { (2048, 1792) } else { (4096, 3500) }
}

/// The lengths of one queue's rings.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct RingSizes {
    /// The frames that the kernel is given to receive into.
    pub fill: u32,
}

impl RingSizes {
    pub fn for_ports(ports: &Ports, workers: usize) -> Self {
        let mut sizes = Self { fill: FILL_RING };
        while sizes.fill > SHORTEST_FILL && sizes.locked_bytes(ports, workers) > BUDGET {
            sizes.fill /= 2;
        }
        sizes
    }

    /// Whether so many workers stay within the budget, if need be with the shortest rings.
    pub fn can_afford(ports: &Ports, workers: usize) -> bool {
        Self { fill: SHORTEST_FILL }.locked_bytes(ports, workers) <= BUDGET
    }

    /// By [`Ring`]. Together they hold less than the fill ring, so a full ring never starves another.
    pub fn receive(self) -> [u32; Ring::ALL.len()] {
        [self.fill / 8, self.fill / 4, self.fill / 2]
    }

    /// Enough that the fill rings stay full even when every place where frames can wait is full.
    pub fn frames(self, queues: usize, workers: usize) -> usize {
        let waiting = Scheduler::MAX_FRAMES + Capacity::LIVE.fragments + HELD_FRAMES + DEFERRED;
        queues * self.fill as usize + workers * (2 * TRANSMIT_RING as usize + waiting)
    }

    fn locked_bytes(self, ports: &Ports, workers: usize) -> usize {
        let queues = ports.iter().map(|(_, port)| port.rx_queues as usize).sum();
        self.frames(queues, workers) * frame_size(ports).0 as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hardware::{tests::wire, worker_count};

    #[test]
    fn the_manual_has_the_sizes_and_64_queues_lock_less_than_a_gigabyte() {
        let grouped =
            |n: usize| if n < 1000 { n.to_string() } else { format!("{},{:03}", n / 1000, n % 1000) };
        let mut table = String::new();
        for queues in [1, 4, 16, 32, 64, 128] {
            let mut ports = wire("ice", "ice");
            ports.core.iter_mut().chain([&mut ports.access]).for_each(|port| port.rx_queues = queues);
            let workers = worker_count(&ports, None, &[]);
            let sizes = RingSizes::for_ports(&ports, workers);
            let (frames, bytes) = (sizes.receive().iter().sum::<u32>(), sizes.locked_bytes(&ports, workers));
            assert!(frames < sizes.fill && (queues > 64 || bytes < 1_000_000_000));
            let row = format!(
                "| {queues} | {workers} | {} | {} MB |",
                grouped(frames as usize),
                grouped((bytes + 500_000) / 1_000_000)
            );
            table += &(row + "\n");
        }
        let manual = include_str!("../../docs/hardware.md");
        assert!(manual.contains(&table), "put these rows in docs/hardware.md:\n{table}");
    }
}
