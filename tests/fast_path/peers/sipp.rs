//! Real SIPp at both ends of the appliance.

use std::fs;
use std::process::Stdio;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bluelight_bench::lab::{ETH0, Namespace};
use bluelight_testkit::sip::ordinary;
use bluelight_testkit::{Daemon, Signal, corpus, eventually, has_program};
use tempfile::TempDir;

use crate::appliance::{Appliance, from_subscriber};

pub struct Sipp {
    daemon: Daemon,
    folder: TempDir,
}

impl Sipp {
    pub fn start(host: &Namespace, arguments: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("emergency.xml"), include_str!("emergency.xml")).unwrap();
        fs::write(folder.path().join("refusing.xml"), include_str!("refusing.xml")).unwrap();
        let mut command = host.command("sipp");
        command.current_dir(&folder).stdout(Stdio::null()).args(arguments.split_whitespace());
        command.args(["-nostdin", "-buff_size", "4000000", "-trace_stat", "-stf", "calls.csv"]);
        Self { daemon: Daemon::spawn(&mut command), folder }
    }

    pub fn server(host: &Namespace, address: &str, port: u16, more: &str) -> Self {
        let server = Self::start(
            host,
            &format!("-sn uas -i {address} -p {port} -mp {} {more}", 20_000 + 10 * (port % 1000)),
        );
        eventually("SIPp to listen", || host.output("ss", "-Hlun").unwrap().contains(&format!(":{port} ")));
        server
    }

    /// Waits for it to end, and gives a column of its last statistics.
    fn result(&mut self, column: &str) -> u64 {
        self.daemon.wait();
        let table = fs::read_to_string(self.folder.path().join("calls.csv")).unwrap();
        let mut cells =
            table.lines().next().unwrap().split(';').zip(table.lines().last().unwrap().split(';'));
        cells.find(|(name, _)| *name == column).unwrap().1.parse().unwrap()
    }
}

#[test]
fn during_a_flood_callers_in_shinjuku_and_chiyoda_reach_different_centres() {
    let Some(tokyo) = corpus("geo/jp-tokyo-municipalities.geojson").filter(|_| has_program("sipp")) else {
        return;
    };
    // Each ward's code is the port of its centre.
    let config = format!(
        "limit = 200\ncountry = 'JP'\ncontrol = 'control.sock'\nboundaries = [{tokyo:?}]\nproperty.uri = 'sip:centre@198.51.100.2:{{N03_007}}'"
    );
    let Some(mut appliance) = Appliance::idle(Default::default(), &config) else { return };
    let _control = appliance.control();
    appliance.run();
    let lab = &appliance.lab;
    let mut centres = [13_104, 13_101].map(|port| Sipp::server(&lab.centres, "198.51.100.2", port, ""));

    let (flooding, tap) = (AtomicBool::new(true), lab.callers.tap(ETH0).unwrap());
    let completed = std::thread::scope(|scope| {
        scope.spawn(|| {
            for batch in (0..20_000).take_while(|_| flooding.load(Relaxed)) {
                (0..10).for_each(|n| {
                    tap.send(&from_subscriber(10 * batch + n, ordinary(&batch.to_string())).frame()).unwrap()
                });
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        eventually("congestion", || appliance.metric(&["messages_total", "normal", "shed"]) > 1000);
        let mut callers = [(35.6938, 139.7034, 20, 5071), (35.6940, 139.7536, 30, 5072)].map(
            |(north, east, calls, port)| {
                let place = format!(
                    "-key north {north} -key east {east} -m {calls} -p {port} -mp {}",
                    10 * port - 20_000
                );
                Sipp::start(
                    &lab.callers,
                    &format!(
                        "-sf emergency.xml -s 110 -i 192.0.2.1 -r 20 -timeout 20 {place} 192.0.2.2:5060"
                    ),
                )
            },
        );
        let completed = callers.each_mut().map(|caller| caller.result("SuccessfulCall(C)"));
        flooding.store(false, Relaxed);
        completed
    });
    assert_eq!(completed, [20, 30]);
    centres.iter().for_each(|centre| centre.daemon.signal(Signal::INT));
    assert_eq!(centres.each_mut().map(|centre| centre.result("IncomingCall(C)")), [20, 30]);
}

#[test]
fn at_ten_times_overload_nearly_as_many_ordinary_calls_complete_as_at_the_limit() {
    if !has_program("sipp") {
        return;
    }
    // A call is three messages to the server: INVITE, ACK and BYE.
    let completed = |rate: u32, shed: &str| {
        let appliance = Appliance::start(&format!("limit = 300\nshed = '{shed}'"))?;
        let _server = Sipp::server(&appliance.lab.servers, "192.0.2.2", 5060, "");
        let arguments = format!("-sn uac -i 192.0.2.1 -p 5060 -r {rate} -l 100000 -timeout 6 192.0.2.2:5060");
        Some(
            Sipp::start(&appliance.lab.callers, &format!("{arguments} -timeout_error"))
                .result("SuccessfulCall(C)"),
        )
    };
    let Some(at_the_limit) = completed(100, "drop") else { return };
    assert!(at_the_limit > 400);
    for shed in ["drop", "503"] {
        let overloaded = completed(1000, shed).unwrap();
        assert!(10 * overloaded >= 9 * at_the_limit, "{overloaded} with {shed}, {at_the_limit} at the limit");
    }
}
