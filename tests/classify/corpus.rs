//! Public messages: real emergency calls, and the torture tests of RFC 4475 and RFC 5118.

use std::collections::HashMap;
use std::fs;
use std::path::Path;

use bluelight_testkit::corpus;

use crate::classify;

pub fn index(folder: &Path) -> Vec<HashMap<String, String>> {
    let text = fs::read_to_string(folder.join("INDEX.tsv")).unwrap();
    let mut lines = text.lines().map(|line| line.split('\t').map(str::to_owned));
    let names = lines.next().unwrap();
    let rows: Vec<_> = lines.map(|cells| names.clone().zip(cells).collect()).collect();
    assert!(rows.len() > 10);
    rows
}

#[test]
fn the_emergency_messages_get_their_labels() {
    let Some(folder) = corpus("emergency-sip") else { return };
    let rows = index(&folder);
    let files: Vec<_> = rows.iter().map(|row| folder.join(&row["file"])).collect();
    for trust in ["", "--trusted any"] {
        let classes = classify(&format!("--format jsonl {trust}"), &files, b"").column("class");
        assert_eq!(classes.len(), rows.len());
        for (row, class) in rows.iter().zip(classes) {
            let expected = match (row["emergency"].as_str(), trust) {
                // Only its Priority header says so.
                ("yes", "") if row["file"] == "ims-volte-huawei-br-194.sip" => "normal",
                ("yes", _) => "emergency",
                ("test", _) => "test",
                ("in-dialog", "--trusted any") => continue,
                _ => "normal",
            };
            assert_eq!(class, expected, "{} {trust}", row["file"]);
        }
    }
}

#[test]
fn valid_torture_messages_are_read_and_the_rest_do_no_harm() {
    for name in ["rfc4475", "rfc5118"] {
        let Some(folder) = corpus(name) else { return };
        for row in index(&folder) {
            let path = folder.join(&row["file"]);
            let run = classify("--format jsonl --trusted any", &[&path], b"");
            assert!(
                run.status <= 1 && run.column("class").iter().all(|class| class == "normal"),
                "{}",
                row["file"]
            );
            if row["rfc_class"] == "valid" {
                let (text, first) =
                    (String::from_utf8_lossy(&fs::read(&path).unwrap()).into_owned(), &run.rows()[0]);
                assert!(text.starts_with(first["method"].as_str().unwrap_or("SIP/2.0")), "{}", row["file"]);
                let call_id = first["call_id"].as_str().unwrap();
                assert!(
                    text.lines()
                        .any(|line| line.split_once(':').is_some_and(|(_, value)| value.trim() == call_id)),
                    "{}",
                    row["file"]
                );
            }
        }
    }
}

#[test]
fn every_tunnel_in_the_public_captures_is_entered() {
    use bluelight_classifier::wire::Packet;

    let Some(folder) = corpus("captures/encap-no-sip") else { return };
    for (names, layers) in [
        (
            "4in6 6in4 erspanI erspanII erspanIII geneve gre-erspan3-dot1q gre-sample gtp1_gn_normal_incl_fragmentation vxlan",
            2,
        ),
        ("linux_dlt_sll2 mixed-vlan-mpls pppoe-over-qinq pppoe q-in-q raw_packets vlan-qinqinq", 1),
    ] {
        for name in names.split(' ') {
            let mut reader = bluelight_capture::Reader::new(
                fs::File::open(folder.join(format!("zeek_{name}.pcap"))).unwrap(),
            )
            .unwrap();
            let mut deepest = 0;
            while let Some(record) = reader.next_record() {
                deepest = deepest.max(
                    Packet::parse(record.link.unwrap(), record.bytes)
                        .map_or(0, |packet| packet.layers().len()),
                );
            }
            assert_eq!(deepest, layers, "{name}");
        }
    }
}
