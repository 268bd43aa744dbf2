//! The benchmarks run and give figures. How good the figures are is not for a test to say.

use serde_json::Value;
use tempfile::tempdir;

use crate::program::{bluelight, json};

/// Runs benchmarks, and checks that each measured something.
fn run(names: &str) -> Vec<Value> {
    let summary = json(&mut bluelight(tempdir().unwrap().path(), &format!("bench --quick {names}")));
    let sheets = summary["benchmarks"].as_array().unwrap().clone();
    assert_eq!(sheets.len(), names.split(' ').count());
    for sheet in &sheets {
        assert!(sheet["figures"][0]["median"].as_f64().unwrap() > 0.0, "{sheet}");
    }
    sheets
}

#[test]
fn those_in_memory_need_no_privilege() {
    assert!(run("engine worst calls threads").iter().all(|sheet| sheet["goals"][0]["value"].is_f64()));
}

mod peers {
    use bluelight_testkit::{has_program, is_root};

    use super::run;

    #[test]
    fn every_peer_takes_part() {
        if !(is_root() && ["kamailio", "sipp", "tcpreplay", "tshark"].into_iter().all(has_program)) {
            return;
        }
        for sheet in run("xdp bulk sip kamailio overload flood server classify replay dialling") {
            assert!(sheet["missing"].as_array().unwrap().is_empty(), "{sheet}");
        }
    }

    #[test]
    fn a_short_soak_accounts_for_every_frame() {
        if !is_root() {
            return;
        }
        let sheet = run("soak").remove(0);
        let goals = sheet["goals"].as_array().unwrap().iter();
        let accounts: Vec<_> =
            goals.filter(|goal| goal["name"].as_str().unwrap().starts_with("frames ")).collect();
        assert!(accounts.len() == 2 && accounts.iter().all(|goal| goal["value"] == 0.0), "{sheet}");
    }
}
