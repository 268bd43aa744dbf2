//! `bluelight compare`.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};
use tempfile::tempdir;

use crate::program::{bluelight, complaint, json, junit, output};

/// With only the fields that the first release wrote.
fn frames(emergency_lost: u64, normal_lost: u64, p99: f64) -> Value {
    let class =
        |lost: u64| json!({ "offered": 1_000_000, "lost": lost, "latency_ms": { "p50": 0.1, "p99": p99 } });
    json!({
        "version": 1, "traffic": "<i>\u{1b}[2J", "path": "", "driver": "af-xdp", "sending": { "pps": 1000.0, "interrupted": false },
        "classes": { "emergency": class(emergency_lost), "normal": class(normal_lost) },
    })
}

fn calls(refused: u64, both_ways: u64) -> Value {
    let audio = json!({ "calls": 10, "both_ways": both_ways });
    json!({ "version": 1, "calls": { "emergency": { "completed": 100 - refused, "refused": refused, "audio": audio } } })
}

fn search(rate: Option<f64>) -> Value {
    json!({ "version": 1, "search": { "no_loss": { "cps": rate } } })
}

fn save(folder: &Path, a: &Value, b: &Value) {
    fs::write(folder.join("a.json"), a.to_string()).unwrap();
    // As PowerShell saves what it is piped.
    let wide: Vec<u8> = format!("\u{feff}{b:#}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write(folder.join("b.json"), wide).unwrap();
}

#[test]
fn only_what_is_worse_beyond_the_tolerances_is_a_regression() {
    let folder = tempdir().unwrap();
    let (mut interrupted, mut no_emergencies) = (frames(0, 0, 10.0), frames(0, 0, 10.0));
    interrupted["sending"]["interrupted"] = true.into();
    no_emergencies["classes"].as_object_mut().unwrap().remove("emergency");
    for (a, b, regression) in [
        (frames(0, 0, 10.0), frames(0, 9000, 11.9), None),
        (frames(9, 0, 0.1), frames(0, 0, 0.9), None),
        (frames(0, 0, 10.0), frames(1, 0, 10.0), Some("emergency loss regressed from 0% to 0.001%")),
        (frames(0, 0, 10.0), frames(0, 11_000, 10.0), Some("normal loss regressed")),
        (frames(0, 0, 10.0), frames(0, 0, 12.1), Some("emergency latency p99 regressed")),
        (frames(0, 0, 10.0), no_emergencies, Some("emergency loss regressed from 0% to -")),
        (frames(0, 0, 10.0), interrupted, Some("didn't finish")),
        (calls(1, 10), calls(0, 10), None),
        (calls(0, 10), calls(1, 10), Some("emergency failed regressed from 0% to 1%")),
        (calls(0, 10), calls(0, 9), Some("without audio regressed")),
        (search(Some(100.0)), search(Some(81.0)), None),
        (search(Some(100.0)), search(Some(79.0)), Some("highest rate with no loss regressed")),
        (search(Some(100.0)), search(None), Some("regressed from 100 to -")),
    ] {
        save(folder.path(), &a, &b);
        assert_eq!(
            json(&mut bluelight(folder.path(), "compare a.json b.json"))["regressed"],
            regression.is_some(),
            "{b}"
        );
        let strictly = &mut bluelight(folder.path(), "compare a.json b.json --fail-on-regression");
        let message = complaint(strictly, regression.is_some().into());
        assert!(message.contains(regression.unwrap_or_default()), "{message}");
    }
}

#[test]
fn the_table_the_page_and_the_suite_agree_and_keep_text_as_text() {
    let folder = tempdir().unwrap();
    save(folder.path(), &frames(0, 0, 10.0), &frames(5000, 0, 10.0));
    let table =
        output(&mut bluelight(folder.path(), "compare a.json b.json --html out.html --junit out.xml"));
    let has_row =
        |line: &str| line.split_whitespace().eq("emergency loss 0% 0.5% +0.50 points worse".split(' '));
    assert!(table.lines().any(has_row) && !table.contains('\u{1b}'), "{table}");
    let page = fs::read_to_string(folder.path().join("out.html")).unwrap();
    assert!(page.contains("<td>0%</td><td>0.5%</td>") && !page.contains("<i>"));
    assert_eq!(junit(&folder.path().join("out.xml")), ["run passed", "emergency loss failure"]);
}

#[test]
fn what_is_no_report_or_of_another_kind_is_refused() {
    let folder = tempdir().unwrap();
    for (b, options, cause) in [
        (json!([1]), "", "b.json is not a report"),
        (json!({ "version": 1 }), "", "b.json is not a report"),
        (json!({ "version": 2 }), "", "needs a later Bluelight"),
        (calls(0, 10), "", "a.json is a run of frames and b.json is a run of calls"),
        (frames(0, 0, 1.0), "--html a.json", "choose another name"),
    ] {
        save(folder.path(), &frames(0, 0, 1.0), &b);
        let message =
            complaint(&mut bluelight(folder.path(), &format!("compare a.json b.json {options}")), 2);
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn a_test_that_cannot_start_replaces_the_last_runs_pass() {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("typo.toml"), "duraton = 1").unwrap();
    for arguments in [
        "generate typo.toml --target 127.0.0.1:9",
        "generate absent.toml --lab",
        "generate steady --target 127.0.0.1:9 --config absent.toml",
        "generate steady --interface absent0",
        "replay absent.pcap --lab",
        "compare absent.json typo.toml",
    ] {
        fs::write(folder.path().join("out.xml"), "<testsuites/>").unwrap();
        assert!(
            !bluelight(folder.path(), &format!("{arguments} --junit out.xml"))
                .output()
                .unwrap()
                .status
                .success()
        );
        assert_eq!(junit(&folder.path().join("out.xml")), ["run error"], "{arguments}");
    }
}
