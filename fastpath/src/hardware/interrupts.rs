//! Which processors take a port's interrupts, and so run the XDP program for its frames.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use bluelight_ebpf::{Card, Port};
use rustix::thread::CpuSet;

use super::drivers::Driver;

pub(crate) type Cpus = BTreeSet<usize>;

/// What drivers put in the names of the interrupts of receive queues, and not of their other ones.
const QUEUE_WORDS: [&str; 4] = ["rx", "comp", "input", "ntfy"];

pub(crate) struct Interrupt {
    pub number: u32,
    /// Where it is delivered.
    pub now: Cpus,
    /// Where the kernel may deliver it.
    pub allowed: Cpus,
}

/// Reads a list such as `0-3,8`.
fn read_cpus(path: &Path) -> Option<Cpus> {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse().ok()?..=last.parse::<usize>().ok()?.min(CpuSet::MAX_CPU))
    };
    let ranges: Option<Vec<_>> = fs::read_to_string(path).ok()?.trim().split(',').map(range).collect();
    Some(ranges?.into_iter().flatten().collect())
}

fn names_in(folder: &Path, is_wanted: fn(&Path) -> bool) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries
        .filter(|entry| is_wanted(&entry.path()))
        .filter_map(|it| it.file_name().into_string().ok())
        .collect()
}

/// A virtio port's PCI device is its parent.
fn pci_device(card: &Card) -> Option<PathBuf> {
    let device = card.device.as_ref()?;
    [device.clone(), device.join("..")].into_iter().find(|folder| folder.join("local_cpulist").exists())
}

/// The processors of the card's NUMA node, if it says.
pub(crate) fn local_cpus(card: &Card) -> Option<Cpus> {
    read_cpus(&pci_device(card)?.join("local_cpulist"))
}

/// The interrupts of the port's receive queues. A port that is down or virtual has none.
pub(crate) fn of(port: &Port, card: &Card) -> Vec<Interrupt> {
    pci_device(card).map_or_else(Vec::new, |device| read(&device, Path::new("/proc/irq"), port.rx_queues))
}

fn read(device: &Path, all: &Path, queues: u32) -> Vec<Interrupt> {
    let mut numbers = names_in(&device.join("msi_irqs"), |_| true);
    if numbers.is_empty() {
        numbers.extend(fs::read_to_string(device.join("irq")));
    }
    // An interrupt that is in use has a folder with its handler's name.
    let handler = |number: u32| Some((number, names_in(&all.join(number.to_string()), Path::is_dir).pop()?));
    let mut used: Vec<_> = numbers.iter().filter_map(|number| handler(number.trim().parse().ok()?)).collect();
    used.sort();
    let is_queue = |name: &str| QUEUE_WORDS.iter().any(|word| name.to_lowercase().contains(word));
    if used.iter().any(|(_, name)| is_queue(name)) {
        // mlx5 has one for each queue that it could have, such as `mlx5_comp7@pci:0000:03:00.0`.
        let vector = |name: &str| name.strip_prefix("mlx5_comp")?.split('@').next()?.parse::<u32>().ok();
        used.retain(|(_, name)| is_queue(name) && vector(name).is_none_or(|vector| vector < queues));
    }
    let interrupt = |&(number, _): &(u32, String)| {
        let list = |name| read_cpus(&all.join(number.to_string()).join(name));
        let allowed = list("smp_affinity_list")?;
        Some(Interrupt {
            number,
            now: list("effective_affinity_list").unwrap_or_else(|| allowed.clone()),
            allowed,
        })
    };
    used.iter().filter_map(interrupt).collect()
}

/// The fault and its cure, if `cpus` of some interrupts has a processor for which `exit` has no transmit queue.
pub(crate) fn strays(
    interrupts: &[Interrupt],
    exit: &Port,
    cpus: fn(&Interrupt) -> &Cpus,
) -> Option<(String, String)> {
    let queues = exit.tx_queues.max(1) as usize;
    let is_stray = |interrupt: &&Interrupt| cpus(interrupt).last().is_some_and(|&cpu| cpu >= queues);
    let strays: Vec<String> = interrupts.iter().filter(is_stray).map(|it| it.number.to_string()).collect();
    if strays.is_empty() || !Driver::of(exit).sends_by_cpu {
        return None;
    }
    let last = queues - 1;
    let text = format!(
        "{} drops the frames that arrive here on a processor above {last}, as it has {queues} queues; \
         stop irqbalance and move {} of this port's interrupts, or give it more queues",
        exit.name,
        strays.len(),
    );
    let cure = format!(
        "n=0; for irq in {}; do echo $((n++ % {queues})) >/proc/irq/$irq/smp_affinity_list; done",
        strays.join(" ")
    );
    Some((text, cure))
}

#[cfg(test)]
mod tests {
    use super::super::tests::port;
    use super::*;

    /// Lays out a device and its interrupts as the kernel does: number, handler, allowed, effective.
    fn read_from(interrupts: &[(u32, &str, &str, &str)], queues: u32) -> Vec<Interrupt> {
        let root = tempfile::tempdir().unwrap();
        let (device, all) = (root.path().join("device"), root.path().join("irq"));
        fs::create_dir_all(device.join("msi_irqs")).unwrap();
        for (number, handler, allowed, now) in interrupts {
            let folder = all.join(number.to_string());
            fs::create_dir_all(folder.join(handler)).unwrap();
            fs::write(device.join("msi_irqs").join(number.to_string()), "msix\n").unwrap();
            fs::write(folder.join("smp_affinity_list"), format!("{allowed}\n")).unwrap();
            fs::write(folder.join("effective_affinity_list"), format!("{now}\n")).unwrap();
        }
        read(&device, &all, queues)
    }

    #[test]
    fn only_the_interrupts_of_queues_in_use_count() {
        let mlx5 = [
            (90, "mlx5_async0@pci:0000:03:00.0", "0-63", "40"),
            (91, "mlx5_comp0@pci:0000:03:00.0", "0", "0"),
            (92, "mlx5_comp1@pci:0000:03:00.0", "1,4-5", ""),
            (93, "mlx5_comp2@pci:0000:03:00.0", "2", "2"),
            (94, "", "0-63", "9"),
        ];
        let found: Vec<_> = read_from(&mlx5, 2).into_iter().map(|it| (it.number, it.now)).collect();
        assert_eq!(found, [(91, [0].into()), (92, [1, 4, 5].into())]);
        assert_eq!(read_from(&[(30, "eth0", "0-3", "2")], 1)[0].now, [2].into());
    }

    #[test]
    fn an_interrupt_is_held_against_the_queues_of_the_other_port() {
        let access = read_from(
            &[
                (50, "i40e-0000:01:00.0:misc", "0-31", "31"),
                (51, "i40e-access-TxRx-0", "0-31", "7"),
                (52, "i40e-access-TxRx-1", "8", "8"),
            ],
            2,
        );
        let strays_for = |driver, tx_queues, cpus| {
            strays(&access, &Port { tx_queues, ..port("core", driver) }, cpus).map(|(_, cure)| cure)
        };
        assert!(strays_for("i40e", 8, |it| &it.now).unwrap().contains("irq in 52;"));
        assert!(strays_for("mlx5_core", 9, |it| &it.allowed).unwrap().contains("irq in 51;"));
        assert_eq!(strays_for("i40e", 9, |it| &it.now), None);
        assert_eq!(strays_for("ixgbe", 1, |it| &it.now), None);
    }
}
