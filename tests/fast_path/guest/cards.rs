//! The acceptance test on the guest's emulated cards, which are cabled only to each other.

use std::process::Command;

use crate::appliance::BLUELIGHT;
use crate::hardware::outcome;

/// Gives the report, once the test has passed and left the cards as they were.
fn accept(card: &str) -> String {
    let settings = || {
        let offloads = outcome(Command::new("ethtool").args(["-k", &format!("{card}-1")])).1;
        outcome(Command::new("ip").args(["-brief", "link"])).1 + &offloads
    };
    let before = settings();
    let ports =
        (0..).zip(["callers", "access", "core", "servers"]).map(|(n, role)| format!("--{role}={card}-{n}"));
    let (status, report) =
        outcome(Command::new(BLUELIGHT).args(["accept", "--duration=0.05", "--log=warn"]).args(ports));
    println!("{report}");
    assert_eq!(status, 0);
    assert_eq!(settings(), before);
    report
}

/// It has only generic XDP, strips VLAN tags until told not to, and takes seconds to find its link.
#[test]
#[ignore = "it runs in the guest"]
fn e1000_passes_the_acceptance_test() {
    assert!(accept("e1000").contains("generic XDP"));
}

#[test]
#[ignore = "it runs in the guest"]
fn virtio_passes_the_acceptance_test() {
    assert!(accept("virtio").contains("native XDP"));
}

#[test]
#[ignore = "it runs in the guest"]
fn doctor_finds_the_cards_interrupts_and_knows_their_drivers() {
    let set = |state| {
        for name in ["e1000-1", "virtio-2"] {
            assert_eq!(outcome(Command::new("ip").args(["link", "set", name, state])).0, 0);
        }
    };
    set("up");
    let (status, report) =
        outcome(Command::new(BLUELIGHT).args(["doctor", "--access=e1000-1", "--core=virtio-2"]));
    set("down");
    assert!(status == 0 && report.contains("driver e1000 has no native XDP"), "{report}");
    assert!(report.contains("strips VLAN tags; `run` will turn it off"), "{report}");
    assert_eq!(report.matches("1 queue, with interrupts on CPU 0").count(), 2, "{report}");
}
