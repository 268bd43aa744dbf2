//! The alert rules, the dashboard and the manual, held against a real Prometheus and both processes.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use bluelight_bench::lab::{CALLER, CENTRE, Lab, SERVER};
use bluelight_testkit::{Daemon, Signal, eventually, has_program, is_root};
use serde_json::Value;

use crate::exposition::Exposition;
use crate::phones::{Answerer, Phone};
use crate::{BLUELIGHT, project, project_text, succeed};

const RULES: &str = "images/monitoring/alerts.yml";

/// Its one centre is not there, so a call fails over to the default route.
const BOUNDARIES: &str = r#"{"type": "FeatureCollection", "features": [{"type": "Feature",
    "properties": {"ServiceURI": "sip:absent@198.51.100.2:5070"},
    "geometry": {"type": "Polygon", "coordinates": [[[139, 35], [140, 35], [140, 36], [139, 36], [139, 35]]]}}]}"#;

#[test]
fn every_alert_is_sound_tested_and_in_the_manual() {
    if !has_program("promtool") {
        return;
    }
    let cases = "images/monitoring/alerts.test.yml";
    succeed(Command::new("promtool").args(["check", "rules", "--lint-fatal"]).arg(project(RULES)));
    succeed(Command::new("promtool").args(["test", "rules"]).arg(project(cases)));

    let alerts = words_of(&project_text(RULES), "Bluelight");
    assert_eq!(alerts, words_of(&project_text(cases), "Bluelight"));
    assert_eq!(alerts, words_of(&project_text("docs/monitoring.md"), "Bluelight"));
}

#[test]
fn prometheus_fills_the_dashboard_and_raises_alerts() {
    if !is_root() || !has_program("prometheus") || !has_program("curl") {
        return;
    }
    let (lab, folder) = (Lab::new().unwrap(), tempfile::tempdir().unwrap());
    let folder = folder.path();
    let _centre = Answerer::on(lab.centres.udp((CENTRE.v4, 5060)).unwrap());
    let (control, _run) = start_bluelight(&lab, folder);
    let _prometheus = start_prometheus(&lab, folder);
    let answers = |expression: &str| !query(&lab, expression).is_empty();
    eventually("a scrape of both processes", || answers("sum(up) == 2"));

    let (phone, server) = (Phone(lab.callers.udp((CALLER.v4, 5060)).unwrap()), (SERVER.v4, 5060).into());
    phone.hang_up(&phone.call(server, "emergency"));
    (0..500).for_each(|number| phone.dial_a_friend(server, number));
    for alert in ["DefaultRouted", "CentreFailing", "Congested"] {
        eventually(alert, || answers(&format!("ALERTS{{alertname='Bluelight{alert}'}}")));
    }
    assert_eq!(query(&lab, "ALERTS{severity='critical', alertstate='firing'}"), [] as [Value; 0]);

    let dashboard: Value = serde_json::from_str(&project_text("images/monitoring/dashboard.json")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter().filter(|panel| panel["type"] != "row");
    for target in panels.flat_map(|panel| panel["targets"].as_array().unwrap()) {
        let expression = target["expr"].as_str().unwrap().replace("$instance", ".+");
        let expression = expression.replace("$__rate_interval", "1m").replace("$__range", "1h");
        eventually(&format!("data for {expression}"), || answers(&expression));
    }

    eventually("a test call", || answers("bluelight_test_call_ok == 1"));
    let pages =
        ["127.0.0.1:9560", "127.0.0.1:8080"].map(|address| Exposition::scrape(&lab.appliance, address));
    check_names(&pages, folder);

    control.signal(Signal::KILL);
    for alert in ["ControlDown", "HandoffDown"] {
        eventually(alert, || answers(&format!("ALERTS{{alertname='Bluelight{alert}'}}")));
    }
}

/// The names keep to Prometheus's conventions, the manual has them all, and the rules use no others.
fn check_names(pages: &[Exposition; 2], folder: &Path) {
    for Exposition(page) in pages {
        fs::write(folder.join("page"), page).unwrap();
        succeed(
            Command::new("promtool")
                .args(["check", "metrics"])
                .stdin(File::open(folder.join("page")).unwrap()),
        );
    }
    let served: BTreeSet<_> = pages.iter().flat_map(Exposition::families).map(str::to_owned).collect();
    let documented = words_of(&project_text("docs/monitoring.md"), "bluelight_");
    let undocumented: Vec<_> = served.difference(&documented).collect();
    assert!(undocumented.is_empty(), "add {undocumented:?} to docs/monitoring.md");
    for name in words_of(&project_text(RULES), "bluelight_") {
        assert!(served.contains(name.trim_end_matches("_bucket")), "a rule uses {name}, which is not served");
    }
}

/// Both processes, with the package's configuration and so on its ports.
fn start_bluelight(lab: &Lab, folder: &Path) -> (Daemon, Daemon) {
    let (config, socket) = (folder.join("bluelight.toml"), folder.join("control.sock"));
    // Some metrics are served only when there is a certificate, or a test call.
    let made = rcgen::generate_simple_self_signed(["esrp.example.net".to_owned()]).unwrap();
    fs::write(folder.join("own.pem"), made.cert.pem() + &made.signing_key.serialize_pem()).unwrap();
    let keys = "tls_certificate = 'own.pem'\ntls_key = 'own.pem'\nsip_tls = '127.0.0.1:5061'\n\
                [[test_calls]]\ntarget = 'sip:198.51.100.2'\ninterval = '1s'\n";
    fs::write(&config, project_text("images/package/bluelight.toml") + keys).unwrap();
    fs::write(folder.join("boundaries.geojson"), BOUNDARIES).unwrap();
    let shared = |command: &mut Command| {
        Daemon::ready(
            command.arg("--config").arg(&config).arg("--control").arg(&socket).arg("--state").arg(folder),
        )
    };
    let mut control = lab.appliance.command(BLUELIGHT);
    control.args(["control", "--sip", "0.0.0.0:5060", "--default-route", "sip:default@198.51.100.2"]);
    control.args(["--default-location", "35.5,139.5", "--boundaries"]).arg(folder.join("boundaries.geojson"));
    let control = shared(&mut control);
    let run = shared(lab.bluelight_run(BLUELIGHT).args(["--limit", "20"]));
    run.wait_for("the control process is up");
    (control, run)
}

/// With the package's configuration, only quicker.
fn start_prometheus(lab: &Lab, folder: &Path) -> Daemon {
    let config = project_text("images/monitoring/prometheus.yml").replace(": 5s", ": 1s");
    let config = config.replace("/usr/share/bluelight", project("images").to_str().unwrap());
    fs::write(folder.join("prometheus.yml"), config).unwrap();
    let mut prometheus = lab.appliance.command("prometheus");
    prometheus.args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]).current_dir(folder);
    Daemon::ready(prometheus.arg("--web.listen-address=127.0.0.1:9090"))
}

fn query(lab: &Lab, expression: &str) -> Vec<Value> {
    let mut curl = lab.appliance.command("curl");
    curl.args(["-sS", "--noproxy", "*", "--fail-with-body", "http://127.0.0.1:9090/api/v1/query"]);
    let answer = succeed(curl.args(["--data-urlencode", &format!("query={expression}")]));
    serde_json::from_str::<Value>(&answer).unwrap()["data"]["result"].as_array().unwrap().clone()
}

/// The names in `text` that begin with `prefix` and go on.
fn words_of(text: &str, prefix: &str) -> BTreeSet<String> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.len() > prefix.len() && word.starts_with(prefix)).map(str::to_owned).collect()
}
