//! An outage, as a real Prometheus and a real `sngrep` see it.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use bluelight_bench::lab::Veth;
use bluelight_testkit::sip::{emergency, response};
use bluelight_testkit::{Daemon, Signal, eventually, has_program};

use super::sipp::{server, sipp};
use crate::appliance::{AREA, Appliance, BLUELIGHT, answer, call, from_subscriber};

/// With the package's rules and intervals.
fn start_prometheus(appliance: &Appliance) -> Daemon {
    let (images, folder) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("images"), appliance.folder.path());
    let config = fs::read_to_string(images.join("monitoring/prometheus.yml")).unwrap();
    let config = config.replace("/usr/share/bluelight", images.to_str().unwrap()).replace(":9560", ":9100");
    fs::write(folder.join("prometheus.yml"), config).unwrap();
    let mut prometheus = appliance.lab.appliance.command("prometheus");
    Daemon::ready(
        prometheus
            .arg("--web.listen-address=127.0.0.1:9090")
            .current_dir(folder)
            .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]),
    )
}

fn has_series(appliance: &Appliance, query: &str) -> bool {
    let arguments =
        format!("-sS --noproxy * --data-urlencode query={query} http://127.0.0.1:9090/api/v1/query");
    appliance.lab.appliance.output("curl", &arguments).unwrap().contains("\"value\"")
}

/// `ports` are the flags of `run`. On a tap, the wire is a bridge.
fn refusals_raise_the_alert_within_a_minute_and_list_the_caller(ports: &str, config: &str) {
    if !["sipp", "prometheus", "curl"].into_iter().all(has_program) {
        return;
    }
    let control = "control = 'control.sock'\nhandoff = 'observe'\nboundaries = ['area.geojson']\nstate = '.'";
    let Some(mut appliance) = Appliance::idle(Veth::default(), &format!("{control}\n{config}")) else {
        return;
    };
    fs::write(appliance.folder.path().join("area.geojson"), AREA).unwrap();
    let _control = appliance.control();
    if ports.contains("--tap") {
        appliance.lab.bridge().unwrap();
    }
    appliance.run_with(ports);
    let (lab, _prometheus) = (&appliance.lab, start_prometheus(&appliance));
    let healthy = server(&lab.servers, "192.0.2.2", 5060);
    let caller = |number: &str, port: u16| {
        let scenario =
            format!("-sn uac -s {number} -r 1 -m 120 -i 192.0.2.1 -p {port} -mp {}", 10 * port - 20_000);
        sipp(&lab.callers, &format!("{scenario} 192.0.2.2:5060"))
    };
    let _callers = [caller("112", 5071), caller("5550100", 5072)];
    eventually("answered calls", || {
        has_series(&appliance, "rate(bluelight_wire_calls_total{outcome='answered'}[1m])>0")
    });
    let alert = "ALERTS{alertname='BluelightEmergencyCallsFailing',alertstate='firing'}";
    assert!(!has_series(&appliance, alert));

    drop(healthy);
    let (refusing, began) = (sipp(&lab.servers, "-sf refusing.xml -i 192.0.2.2 -p 5060"), Instant::now());
    while !has_series(&appliance, alert) {
        assert!(began.elapsed() < Duration::from_secs(60), "no alert fired");
        std::thread::sleep(Duration::from_millis(500));
    }
    println!("the alert fired after {:.0?}", began.elapsed());
    assert!(appliance.metric(&["wire_refusals", "emergency", "503"]) > 0);

    let missed = || appliance.command("calls --missed --format jsonl").output().unwrap().stdout;
    eventually("the caller to be missed", || String::from_utf8(missed()).unwrap().contains("sipp"));
    drop(refusing);
    let _healthy = server(&lab.servers, "192.0.2.2", 5060);
    eventually("the caller to get through", || missed().is_empty());
}

#[test]
fn inline_with_a_trusted_trunk() {
    refusals_raise_the_alert_within_a_minute_and_list_the_caller(
        "--access access --core core",
        "trusted = '192.0.2.1'",
    );
}

#[test]
fn on_a_tap_with_a_caller_who_is_doubtful() {
    refusals_raise_the_alert_within_a_minute_and_list_the_caller("--tap access", "");
}

#[test]
fn sngrep_collects_the_copies() {
    let Some(appliance) =
        has_program("sngrep").then(|| Appliance::start("hep = '198.51.100.2:9060'")).flatten()
    else {
        return;
    };
    let (centres, saved) = (&appliance.lab.centres, appliance.folder.path().join("collected.pcap"));
    let mut sngrep = centres.command("sngrep");
    sngrep.args(["-N", "-q", "-F", "-L", "udp:198.51.100.2:9060", "-O"]).arg(&saved);
    let mut sngrep = Daemon::spawn(sngrep.env("HOME", appliance.folder.path()));
    eventually("sngrep to listen", || centres.output("ss", "-Hlun").unwrap().contains(":9060 "));
    appliance.pass(&call(emergency("v4")).frame());
    appliance.pass_back(&answer(response(503, "INVITE", "v4")).frame());
    appliance.pass(&from_subscriber(1, emergency("v6")).frame());
    let collected = || {
        let rows =
            std::process::Command::new(BLUELIGHT).args(["classify", "--format", "csv"]).arg(&saved).output();
        String::from_utf8(rows.unwrap().stdout).unwrap()
    };
    eventually("sngrep to save them", || collected().lines().count() == 4);
    sngrep.signal(Signal::TERM);
    sngrep.wait();
    let rows = collected();
    for expected in
        ["INVITE,v4,emergency", "192.0.2.1:5060,192.0.2.2:5060", "same-call,503", "INVITE,v6,emergency"]
    {
        assert!(rows.contains(expected), "{expected}: {rows}");
    }
}
