//! `bluelight accept`, in its lab and on four ports of one host.

use std::fs;
use std::time::Duration;

use bluelight_bench::lab::{End, Namespace, Veth};
use bluelight_testkit::is_root;
use serde_json::Value;

use crate::appliance::BLUELIGHT;
use crate::hardware::outcome;

const PORTS: &str = "--callers p0 --access p1 --core p2 --servers p3";

/// A host with four spare ports and two cables, and no way out.
fn host() -> Option<Namespace> {
    let host = is_root().then(|| Namespace::new().unwrap())?;
    for (n, names) in [(0, ["p0", "p1"]), (2, ["p2", "p3"])] {
        let end = |which: u8| End {
            namespace: &host,
            name: names[which as usize],
            mac: [2, 0, 0, 0, 9, n + which],
        };
        Veth::default().join(end(0), end(1)).unwrap();
    }
    Some(host)
}

fn accept(host: &Namespace, arguments: &str) -> (i32, String) {
    outcome(host.command(BLUELIGHT).args(["accept", "--duration", "0.1"]).args(arguments.split(' ')))
}

#[test]
fn in_the_lab_every_guarantee_holds_and_the_report_says_on_what() {
    let Some(host) = host() else { return };
    let file = tempfile::NamedTempFile::new().unwrap();
    let (status, text) = accept(&host, &format!("--lab --json {}", file.path().display()));
    assert_eq!(status, 0, "{text}");

    let report: Value = serde_json::from_slice(&fs::read(file).unwrap()).unwrap();
    let manual = include_str!("../../../docs/fast-path.md");
    let guarantees = manual.split("\n## ").find(|section| section.starts_with("Guarantees")).unwrap();
    for number in guarantees.lines().filter_map(|line| line.split_once(". **")?.0.parse::<u8>().ok()) {
        assert!(report["checks"].as_array().unwrap().iter().any(|it| it["guarantee"] == number), "{number}");
    }
    assert_eq!(report["kernel"], fs::read_to_string("/proc/sys/kernel/osrelease").unwrap().trim());
    assert_eq!(report["ports"][1]["driver"], "veth");
    assert!(report["rates"].as_array().unwrap().iter().all(|rate| rate["delivered"].as_u64() > Some(0)));
}

#[test]
fn on_ports_that_lose_frames_it_names_them_fails_and_restores_the_ports() {
    let Some(host) = host() else { return };
    host.ip("link set p2 mtu 1400").unwrap();
    let before = host.ip("link show").unwrap();
    let (status, text) = accept(&host, PORTS);
    assert_eq!(status, 1, "{text}");
    for expected in ["FAILED    doctor", "FAILED 7", "full-size UDP over IPv4, Untagged", "ok     3  killed"]
    {
        assert!(text.contains(expected), "{expected}: {text}");
    }
    assert_eq!(host.ip("link show").unwrap(), before);
}

/// These default routes lead only to the host's own other port.
#[test]
fn no_call_is_sent_on_ports_that_have_a_default_route_are_in_use_or_are_joined_otherwise() {
    let Some(host) = host() else { return };
    let taps = ["p0", "p1", "p2", "p3"].map(|name| host.tap(name).unwrap());
    let refuses = |arguments: &str, expected_status, expected: &str| {
        let (status, text) = accept(&host, arguments);
        assert!(status == expected_status && text.contains(expected), "{expected}: {text}");
    };
    for name in ["p0", "p1", "p2", "p3"] {
        host.ip(&format!("route add default dev {name}")).unwrap();
        refuses(PORTS, 2, "carries a default route");
        host.ip("route delete default").unwrap();
    }
    refuses("--callers p0 --access p1", 2, "name four spare ports");
    refuses("--callers p0 --access p1 --core p1 --servers p3", 2, "four different");
    refuses("--callers p0 --access p2 --core p1 --servers p3", 1, "no frame from p0 reaches p2");
    host.ip("link add br0 type bridge").and_then(|_| host.ip("link set p3 master br0")).unwrap();
    refuses(PORTS, 2, "p3 belongs to br0");

    let is_sip = |frame: &[u8]| frame.windows(7).any(|text| text == b"SIP/2.0");
    assert!(taps.iter().all(|tap| tap.receive_if(Duration::ZERO, is_sip).unwrap().is_none()));
}
