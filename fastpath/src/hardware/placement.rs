//! How many workers there are, and on which processors.

use std::cmp::Reverse;
use std::num::NonZeroU16;

use bluelight_ebpf::Ports;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use super::interrupts::{self, Cpus};
use crate::Error;
use crate::sizing::RingSizes;

/// The kernel does the work of each frame on its queue's processor. Workers see only SIP, so few are needed.
const USUAL_WORKERS: usize = 4;
/// Each has room for every frame that may wait, so beside very many queues there are fewer.
const FEWEST_WORKERS: usize = 2;

/// A worker's processor.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Seat {
    pub cpu: usize,
    /// Whether it also takes the ports' interrupts. A worker that outranked those would make the card drop
    /// frames blindly.
    pub is_shared: bool,
}

impl Seat {
    /// Moves the calling thread here.
    pub fn take(self) -> rustix::io::Result<()> {
        let mut only = CpuSet::new();
        only.set(self.cpu);
        sched_setaffinity(None, &only)
    }

    /// Does `work` here, so that the memory which it touches first is on this processor's node.
    pub fn visit<T>(self, work: impl FnOnce() -> T) -> T {
        let home = sched_getaffinity(None).ok().filter(|_| self.take().is_ok());
        let result = work();
        let _ = home.map(|home| sched_setaffinity(None, &home));
        result
    }
}

/// The processors that we may use, which must include those that the operator has named.
pub(crate) fn allowed_cpus(named: &[usize]) -> Result<Cpus, Error> {
    let set = sched_getaffinity(None)
        .map_err(|error| bluelight_ebpf::Error::system("list our processors")(error.into()))?;
    let allowed: Cpus = (0..CpuSet::MAX_CPU).filter(|&cpu| set.is_set(cpu)).collect();
    named.iter().find(|cpu| !allowed.contains(cpu)).map_or(Ok(allowed.clone()), |&cpu| Err(Error::Cpu(cpu)))
}

/// The number of workers: as many as asked for, or as there are named processors, or a few.
pub(crate) fn worker_count(ports: &Ports, asked: Option<NonZeroU16>, named: &[usize]) -> usize {
    // A worker needs a queue of its own to send on at each port.
    let most = ports.iter().map(|(_, port)| port.rx_queues.min(port.tx_queues).max(1) as usize).min();
    let few = (FEWEST_WORKERS..=USUAL_WORKERS).rfind(|&workers| RingSizes::can_afford(ports, workers));
    let unasked = if named.is_empty() { few.unwrap_or(FEWEST_WORKERS) } else { named.len() };
    most.filter(|_| ports.core.is_some()).unwrap_or(0).min(asked.map_or(unasked, |asked| asked.get().into()))
}

/// A seat for each of `workers`.
pub(crate) fn seats(ports: &Ports, workers: usize, allowed: &Cpus, named: &[usize]) -> Vec<Seat> {
    let (mut near, mut interrupted) = (Vec::new(), Cpus::new());
    for (_, port) in ports.iter() {
        let card = port.card();
        near.extend(interrupts::local_cpus(&card));
        interrupted.extend(interrupts::of(port, &card).into_iter().flat_map(|interrupt| interrupt.now));
    }
    // The flood comes in on the access port, which is first.
    let order =
        if named.is_empty() { best_first(allowed, near.first(), &interrupted) } else { named.to_vec() };
    order
        .into_iter()
        .cycle()
        .take(workers)
        .map(|cpu| Seat { cpu, is_shared: interrupted.contains(&cpu) })
        .collect()
}

/// Among equals from the last down, which leaves the first for everything else.
fn best_first(allowed: &Cpus, near: Option<&Cpus>, interrupted: &Cpus) -> Vec<usize> {
    let mut cpus: Vec<usize> = allowed.iter().copied().collect();
    cpus.sort_by_key(|cpu| {
        (near.is_some_and(|near| !near.contains(cpu)), interrupted.contains(cpu), Reverse(*cpu))
    });
    cpus
}

#[cfg(test)]
mod tests {
    use super::super::tests::wire;
    use super::*;

    #[test]
    fn workers_stay_on_the_cards_node_and_off_its_interrupts_where_there_is_a_choice() {
        let (all, first_node): (Cpus, Cpus) = ((0..16).collect(), (0..4).chain(8..12).collect());
        let best = |near, interrupted: Cpus| best_first(&all, near, &interrupted)[..4].to_vec();
        assert_eq!(best(Some(&first_node), [0, 1, 10, 11].into()), [9, 8, 3, 2]);
        assert_eq!(best(Some(&first_node), (1..16).collect()), [0, 11, 10, 9]);
        assert_eq!(best(None, Cpus::new()), [15, 14, 13, 12]);
        assert_eq!(best_first(&[5, 6].into(), Some(&first_node), &[6].into()), [5, 6]);
    }

    #[test]
    fn there_are_a_few_workers_unless_more_are_asked_for_and_never_more_than_queues() {
        let ports = wire("ice", "ice");
        assert!((2..=4).contains(&worker_count(&ports, None, &[])));
        assert_eq!(worker_count(&ports, None, &[2, 3]), 2);
        assert_eq!(worker_count(&ports, NonZeroU16::new(6), &[2, 3]), 6);
        assert_eq!(worker_count(&ports, NonZeroU16::new(500), &[]), 64);
        assert_eq!(worker_count(&Ports { core: None, ..ports }, NonZeroU16::new(6), &[]), 0);
    }
}
