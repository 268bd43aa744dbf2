//! What on a port would change or lose frames, and the mending of what can be mended.

use bluelight_ebpf::{Card, Change, Port, Ports, VLAN_TAG};
use tracing::{info, warn};

use super::drivers::Driver;
use super::interrupts::{self, Interrupt};

/// The MTUs that networks use. Any other is the operator's own choice, and may be the most that XDP allows.
const USUAL_MTUS: [u32; 2] = [1500, 9000];

/// The offloads that change or hide frames before XDP sees them, by the kernel's names for them.
const OFFLOADS: [(&str, Harm, &str); 6] = [
    ("rx-vlan-hw-parse", Harm::VlanStripping, "strips VLAN tags"),
    ("rx-vlan-stag-hw-parse", Harm::VlanStripping, "strips outer VLAN tags"),
    ("rx-vlan-filter", Harm::VlanFiltering, "drops frames of unknown VLANs"),
    ("rx-vlan-stag-filter", Harm::VlanFiltering, "drops frames of unknown outer VLANs"),
    ("rx-lro", Harm::Merging, "merges frames"),
    ("rx-gro-hw", Harm::Merging, "merges frames"),
];

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Harm {
    VlanStripping,
    VlanFiltering,
    Merging,
    Mtu,
    NotPromiscuous,
    Interrupts,
}

impl Harm {
    /// Each with its name in the metrics.
    pub const ALL: [(Self, &str); 6] = [
        (Self::VlanStripping, "vlan_stripping"),
        (Self::VlanFiltering, "vlan_filtering"),
        (Self::Merging, "merging"),
        (Self::Mtu, "mtu"),
        (Self::NotPromiscuous, "not_promiscuous"),
        (Self::Interrupts, "interrupts"),
    ];
}

#[derive(Clone, Debug, Eq, PartialEq)]
pub(crate) struct Obstacle {
    pub harm: Harm,
    pub text: String,
    /// The command that mends it.
    pub cure: Option<String>,
    /// Whether `run` tries to mend it.
    pub is_ours_to_mend: bool,
}

/// The largest IP packet that the network behind a port carries: its MTU without the room that we make.
pub(crate) fn network_mtu(port: &Port) -> u32 {
    USUAL_MTUS.into_iter().find(|usual| usual + VLAN_TAG == port.mtu).unwrap_or(port.mtu)
}

/// The kernel lets a frame exceed the MTU by one tag (`xdp_ok_fwd_dev`). A VLAN device has taken another off.
pub(crate) fn lacks_room(port: &Port) -> bool {
    USUAL_MTUS.contains(&port.mtu) && port.driver.as_deref() != Some("vlan")
}

fn can_make_room(port: &Port, card: &Card) -> bool {
    [card.max_mtu, Driver::of(port).native_mtu].into_iter().flatten().all(|most| port.mtu + VLAN_TAG <= most)
}

/// All that is in the way on one of two ports, as they were when they were asked about.
pub(crate) fn obstacles(port: &Port, other: &Port) -> Vec<Obstacle> {
    let card = port.card();
    obstacles_of(port, &card, &interrupts::of(port, &card), other)
}

fn obstacles_of(port: &Port, card: &Card, interrupts: &[Interrupt], other: &Port) -> Vec<Obstacle> {
    let (name, driver, mut found) = (&port.name, Driver::of(port), Vec::new());
    let mut add = |harm, text: String, cure: Option<String>, is_ours_to_mend| {
        found.push(Obstacle { harm, text, cure, is_ours_to_mend });
    };
    for (offload, harm, effect) in OFFLOADS.into_iter().filter(|(it, ..)| !driver.harmless.contains(it)) {
        let text = format!("the offload {offload} {effect}");
        if port.offloads.iter().any(|on| on == offload) {
            add(harm, text, Some(format!("ethtool -K {name} {offload} off")), true);
        } else if card.fixed_offloads.iter().any(|on| on == offload) {
            add(harm, format!("{text}, and can't be turned off: use another port"), None, false);
        }
    }

    let too_long = format!("with MTU {}, full-size frames with two VLAN tags are lost", port.mtu);
    if network_mtu(port) < network_mtu(other) {
        let text =
            format!("its MTU of {} is less than the other port's, so larger frames are lost", port.mtu);
        add(Harm::Mtu, text, Some(format!("ip link set dev {name} mtu {}", other.mtu)), false);
    } else if lacks_room(port) && can_make_room(port, card) {
        add(Harm::Mtu, too_long, Some(format!("ip link set dev {name} mtu {}", port.mtu + VLAN_TAG)), true);
    } else if lacks_room(port) {
        add(Harm::Mtu, format!("{too_long}, and its driver takes no more"), None, false);
    }

    if !driver.promiscuous {
        let text = "its driver can't be promiscuous, so it gets no frames for others: use --one-port";
        add(Harm::NotPromiscuous, text.to_owned(), None, false);
    }
    if let Some((text, cure)) = interrupts::strays(interrupts, other, |interrupt| &interrupt.now) {
        add(Harm::Interrupts, text, Some(cure), false);
    }
    found
}

/// Mends what it can on the ports of a wire. `detach` undoes it.
///
/// Most drivers restart a port for these changes, so a wire that is already forwarding is left as it is.
pub(crate) fn prepare(ports: &Ports) {
    let is_forwarding = ports.iter().all(|(_, port)| port.program.is_some());
    let may_change =
        |port: &Port| ports.core.is_some() && (!is_forwarding || Driver::of(port).changes_in_place);
    for (_, port) in ports.iter().filter(|(_, port)| may_change(port)) {
        let is_needless =
            |name: &String| port.program.is_some() && Driver::of(port).harmless.contains(&&**name);
        let is_in_the_way =
            |name: &&String| OFFLOADS.iter().any(|(offload, ..)| offload == name) && !is_needless(name);
        let offloads: Vec<String> = port.offloads.iter().filter(is_in_the_way).cloned().collect();
        let changes = [
            (!offloads.is_empty()).then_some(Change::Offloads(offloads)),
            (lacks_room(port) && can_make_room(port, &port.card())).then_some(Change::Mtu(port.mtu)),
        ];
        for change in changes.into_iter().flatten() {
            match port.change(&change) {
                Ok(()) => info!("{}: until `bluelight detach`, we {change}", port.name),
                Err(error) => warn!("{}: cannot {change}: {error}", port.name),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::port;
    use super::*;

    /// Each obstacle of a port with this driver and this fixed offload, and whether `run` would mend it.
    fn found(driver: &str, fixed: &str, max_mtu: u32) -> Vec<(Harm, bool)> {
        let mut card = Card::default();
        (card.fixed_offloads, card.max_mtu) = (vec![fixed.to_owned()], Some(max_mtu));
        let obstacles = obstacles_of(&port("access", driver), &card, &[], &port("core", driver));
        obstacles.iter().map(|obstacle| (obstacle.harm, obstacle.is_ours_to_mend)).collect()
    }

    #[test]
    fn the_table_tells_what_can_be_mended_from_what_cannot() {
        assert_eq!(found("i40e", "rx-vlan-filter", 9702), [(Harm::Mtu, true)]);
        assert_eq!(found("new", "rx-vlan-filter", 1500), [(Harm::VlanFiltering, false), (Harm::Mtu, false)]);
        assert_eq!(found("igc", "highdma", 9216), [(Harm::Mtu, false)]);
        assert_eq!(found("ena", "highdma", 9216), [(Harm::Mtu, true), (Harm::NotPromiscuous, false)]);
    }
}
