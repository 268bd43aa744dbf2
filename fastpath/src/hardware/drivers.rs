//! What is known of each driver. `run` and `doctor` act on this table, and a test holds the manual to it.
//!
//! It was read in the source of Debian's Linux 6.1 and 6.12. Each fact's comment names the function that shows it.

use bluelight_ebpf::Port;

/// A kernel's major and minor version.
pub(crate) type Version = (u32, u32);

/// The version of the running kernel, and its whole name.
pub(crate) fn kernel() -> (Version, String) {
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse().unwrap_or(0));
    ((numbers.next().unwrap_or(0), numbers.next().unwrap_or(0)), release)
}

pub(crate) struct Driver {
    pub name: &'static str,
    /// What native XDP needs of a port, or `None` if the driver has only generic XDP.
    pub native_needs: Option<&'static str>,
    /// The largest MTU with native XDP, where that leaves no room for a second tag.
    pub native_mtu: Option<u32>,
    /// What zero-copy mode gives up besides [`EVERY_ZERO_COPY`], or `None` if the driver lacks that mode.
    pub zero_copy_costs: Option<&'static [&'static str]>,
    /// The last kernel that is known not to corrupt frames in zero-copy mode, if a later one does.
    pub zero_copy_sound_until: Option<Version>,
    /// It sends a redirected frame on the queue that has the processor's number, and drops it if there is none.
    pub sends_by_cpu: bool,
    /// Replacing the XDP program restarts the port.
    pub restarts_for_program: bool,
    /// Its MTU and offloads change without a restart of the port.
    pub changes_in_place: bool,
    /// It can receive frames for other addresses.
    pub promiscuous: bool,
    /// Offloads that do no harm once the port is promiscuous and has a program.
    pub harmless: &'static [&'static str],
    /// The driver's own flag without which the far end keeps its link when the port is taken down.
    pub link_down_flag: Option<&'static str>,
}

/// `xdp_convert_zc_to_xdp_frame`.
pub(crate) const EVERY_ZERO_COPY: &str = "each frame that stays in the kernel costs a page and a copy";
/// `i40e_run_xdp_zc` and its twins end the poll at `-ENOBUFS`.
const STALLS: &str =
    "a full ring stalls its whole queue, emergencies too, and a frozen worker blocks it for good";
/// `ice_qp_dis`, `ixgbe_txrx_ring_disable`, `igc_xdp_enable_pool`.
const RESTARTS_QUEUES: &str = "each start, stop or crash restarts every queue";
/// `i40e_queue_pair_toggle_rings` waits while `i40e_xdp_xmit` refuses all frames.
const CUTS_THE_WIRE: &str = "each start, stop or crash cuts the wire for 50 ms a queue";

/// These drivers' `set_rx_mode` lifts the filter in promiscuous mode. i40e's matches any VLAN until one is added.
const FILTERS: &[&str] = &["rx-vlan-filter", "rx-vlan-stag-filter"];

/// What we take a driver to be that is not in the table.
const UNKNOWN: Driver = Driver {
    name: "unknown",
    native_needs: Some("whatever `dmesg` says, often a smaller MTU or fewer queues"),
    native_mtu: None,
    zero_copy_costs: Some(&["what else it gives up on this driver is not known"]),
    zero_copy_sound_until: None,
    sends_by_cpu: false,
    restarts_for_program: false,
    changes_in_place: false,
    promiscuous: true,
    harmless: &[],
    link_down_flag: None,
};

const DRIVERS: &[Driver] = &[
    Driver {
        name: "bnxt_en",
        // `bnxt_xdp_set`, for both.
        native_needs: Some("combined channels, and a spare transmit ring for each"),
        restarts_for_program: true,
        zero_copy_costs: None,
        ..UNKNOWN
    },
    Driver { name: "e1000", native_needs: None, zero_copy_costs: None, harmless: FILTERS, ..UNKNOWN },
    Driver { name: "e1000e", native_needs: None, zero_copy_costs: None, harmless: FILTERS, ..UNKNOWN },
    Driver {
        name: "ena",
        // `ena_xdp_allowed`. It has no `ndo_set_rx_mode`.
        native_needs: Some("at most half of its queues (`ethtool -L`), and no jumbo MTU"),
        promiscuous: false,
        zero_copy_costs: None,
        ..UNKNOWN
    },
    Driver {
        name: "gve",
        // `verify_xdp_configuration` and `gve_set_xdp`. It has no `ndo_set_rx_mode`.
        native_needs: Some(
            "a kernel newer than 6.1, the GQI-QPL format, at most half of its queues (`ethtool -L`), and no jumbo MTU",
        ),
        restarts_for_program: true,
        promiscuous: false,
        zero_copy_costs: Some(&[]),
        ..UNKNOWN
    },
    Driver {
        name: "i40e",
        // `i40e_xdp_setup`.
        native_needs: Some("no jumbo MTU on Linux 6.1"),
        zero_copy_costs: Some(&[CUTS_THE_WIRE, STALLS]),
        // `i40e_xdp_xmit`.
        sends_by_cpu: true,
        harmless: FILTERS,
        link_down_flag: Some("link-down-on-close"),
        ..UNKNOWN
    },
    Driver {
        name: "ice",
        // `ice_xdp_setup_prog`.
        native_needs: Some("no jumbo MTU on Linux 6.1"),
        zero_copy_costs: Some(&[RESTARTS_QUEUES, STALLS]),
        // In 6.12, `ice_clean_xdp_irq_zc` reports redirected frames as the socket's own, so that frames which
        // are still to be sent get used again.
        zero_copy_sound_until: Some((6, 1)),
        harmless: FILTERS,
        link_down_flag: Some("link-down-on-close"),
        ..UNKNOWN
    },
    Driver {
        name: "igb",
        // `igb_xdp_setup`.
        native_needs: Some("no jumbo MTU"),
        zero_copy_costs: None,
        harmless: FILTERS,
        ..UNKNOWN
    },
    Driver {
        name: "igc",
        // `igc_xdp_set_prog`, for all three.
        native_needs: Some("an MTU of at most 1500"),
        native_mtu: Some(1500),
        restarts_for_program: true,
        zero_copy_costs: Some(&[RESTARTS_QUEUES]),
        ..UNKNOWN
    },
    Driver {
        name: "ixgbe",
        // `ixgbe_xdp_setup`.
        native_needs: Some("no jumbo MTU, and SR-IOV and DCB off"),
        zero_copy_costs: Some(&[RESTARTS_QUEUES, STALLS]),
        harmless: FILTERS,
        ..UNKNOWN
    },
    Driver {
        name: "mlx5_core",
        // `mlx5e_xdp_allowed`.
        native_needs: Some("LRO and hardware GRO off"),
        zero_copy_costs: Some(&[]),
        // `mlx5e_xdp_xmit`.
        sends_by_cpu: true,
        ..UNKNOWN
    },
    Driver {
        name: "veth",
        // `veth_xdp_set` and `veth_xdp_xmit`.
        native_needs: Some("GRO on at its peer, and as many queues as the peer sends on"),
        zero_copy_costs: None,
        changes_in_place: true,
        ..UNKNOWN
    },
    Driver {
        name: "virtio_net",
        // `virtnet_xdp_set`, which also ends the host's merging.
        native_needs: Some("a host that lets it turn offloads off, and no jumbo MTU on Linux 6.1"),
        zero_copy_costs: None,
        changes_in_place: true,
        harmless: &["rx-vlan-filter", "rx-gro-hw"],
        ..UNKNOWN
    },
];

impl Driver {
    pub fn of(port: &Port) -> &'static Self {
        DRIVERS.iter().find(|driver| Some(driver.name) == port.driver.as_deref()).unwrap_or(&UNKNOWN)
    }

    pub fn corrupts_in_zero_copy(&self, kernel: Version) -> bool {
        self.zero_copy_sound_until.is_some_and(|last| kernel > last)
    }

    /// All that zero-copy mode gives up. A later kernel may have that mode where those that we read lack it.
    pub fn zero_copy_price(&self) -> String {
        let own = self.zero_copy_costs.or(UNKNOWN.zero_copy_costs).unwrap_or_default();
        [own, &[EVERY_ZERO_COPY]].concat().join("; ")
    }

    /// What to do when native XDP is refused.
    pub fn cure_for_generic(&self) -> String {
        match self.native_needs {
            Some(needs) => format!("native XDP needs {needs}"),
            None => format!("{} has no native XDP: use another card", self.name),
        }
    }

    /// What else an operator should know.
    pub fn habits(&self) -> Vec<String> {
        let flag = self.link_down_flag.map(|flag| format!("`--propagate-link` needs its flag `{flag}`"));
        let habits = [
            (self.sends_by_cpu, "it needs a queue for each processor that takes the other port's interrupts"),
            (self.restarts_for_program, "an upgrade restarts the port"),
            (self.native_mtu.is_some(), "it has no room for two tags on a full-size frame"),
            (!self.promiscuous, "it can't be promiscuous, so only one-port mode works"),
        ];
        habits.into_iter().filter(|(has, _)| *has).map(|(_, habit)| habit.to_owned()).chain(flag).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(driver: &Driver) -> String {
        let mut zero_copy = match driver.zero_copy_costs {
            None => "none".to_owned(),
            Some([]) => "yes".to_owned(),
            Some(costs) => costs.join("; "),
        };
        if let Some((major, minor)) = driver.zero_copy_sound_until {
            zero_copy = format!("**refused after Linux {major}.{minor}**; {zero_copy}");
        }
        let (needs, habits) = (driver.native_needs.unwrap_or("it has none"), driver.habits().join("; "));
        format!("| `{}` | {needs} | {zero_copy} | {habits} |\n", driver.name)
    }

    #[test]
    fn the_manual_has_this_table() {
        let table: String = DRIVERS.iter().map(row).collect();
        let manual = include_str!("../../../docs/hardware.md");
        assert!(manual.contains(&format!("|\n{table}\n")), "put these rows in docs/hardware.md:\n{table}");
    }
}
