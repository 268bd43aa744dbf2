//! Two control nodes share an address through keepalived, with the configuration that is shipped.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::time::{Duration, Instant};

use bluelight_bench::lab::{End, Namespace, Veth};
use bluelight_testkit::{Daemon, Postgres, Signal, eventually, has_program, is_root};
use tempfile::TempDir;

use crate::phones::{Answerer, Phone};
use crate::{BLUELIGHT, project_text};

const SHARED: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::new(198, 51, 100, 10), 5060));
const CALLER: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 100);
const CENTRE: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 200);

/// keepalived's timers set the time that a takeover needs, not the machine's speed.
const PROMISE: Duration = Duration::from_secs(5);

struct Node {
    keepalived: Daemon,
    control: Daemon,
    host: Namespace,
    /// Its port on the switch.
    port: String,
    folder: TempDir,
}

impl Node {
    fn start(switch: &Namespace, number: u8, route_key: Option<&[u8]>, keys: &str) -> Self {
        let (host, port, folder) =
            (Namespace::new().unwrap(), format!("node{number}"), tempfile::tempdir().unwrap());
        let near = End { namespace: &host, name: "eno1", mac: [2, 0, 0, 0, 1, number] };
        Veth::default()
            .join(near, End { namespace: switch, name: &port, mac: [2, 0, 0, 0, 2, number] })
            .unwrap();
        switch.ip(&format!("link set {port} master lan")).unwrap();
        host.ip(&format!("address add 198.51.100.{number}/24 dev eno1")).unwrap();

        let write = |name: &str, content: &[u8]| fs::write(folder.path().join(name), content).unwrap();
        let settings = format!(
            "sip = '0.0.0.0:5060'\nadvertise = '{}'\nstate = '.'\ndefault_route = 'sip:centre@{CENTRE}'\n{keys}",
            SHARED.ip()
        );
        write("bluelight.toml", settings.as_bytes());
        write("keepalived.conf", project_text("images/standby/keepalived.conf").as_bytes());
        route_key.into_iter().for_each(|key| write("route.key", key));

        let file = |name| folder.path().join(name);
        let control =
            Daemon::ready(host.command(BLUELIGHT).args(["control", "--config"]).arg(file("bluelight.toml")));
        let mut keepalived = host.command("keepalived");
        keepalived.args(["--dont-fork", "--vrrp", "--log-console", "--no-syslog"]);
        for (flag, name) in
            [("--use-file", "keepalived.conf"), ("--pid", "main.pid"), ("--vrrp_pid", "vrrp.pid")]
        {
            keepalived.arg(flag).arg(file(name));
        }
        Self { keepalived: Daemon::spawn(&mut keepalived), control, host, port, folder }
    }

    fn has_the_address(&self) -> bool {
        self.host.ip("address show eno1").unwrap().contains(&format!("{}/", SHARED.ip()))
    }
}

/// The switch, which also has the caller's and the centre's addresses. `None` skips the test.
fn switch() -> Option<Namespace> {
    if !is_root() || !has_program("keepalived") || !has_program("curl") {
        return None;
    }
    let switch = Namespace::new().unwrap();
    switch.ip("link add lan up address 02:00:00:00:00:01 type bridge mcast_snooping 0").unwrap();
    for address in [CALLER, CENTRE] {
        switch.ip(&format!("address add {address}/24 dev lan")).unwrap();
    }
    Some(switch)
}

fn survives(death: impl Fn(&Namespace, &Node)) {
    let Some(switch) = switch() else { return };
    let centre = Answerer::on(switch.udp((CENTRE, 5060)).unwrap());
    let phone = |address, port| Phone(switch.udp((address, port)).unwrap());

    let active = Node::start(&switch, 1, None, "");
    eventually("the first node to take the address", || active.has_the_address());
    let standby =
        Node::start(&switch, 2, Some(&fs::read(active.folder.path().join("route.key")).unwrap()), "");
    standby.keepalived.wait_for("Entering BACKUP STATE");

    let caller = phone(CALLER, 5060);
    let ended_by_caller = caller.call(SHARED, "ended-by-caller");
    let patient = phone(CALLER, 5062);
    patient.call(SHARED, "ended-by-centre");
    let patient = Answerer::on(patient.0);
    assert!(!standby.has_the_address());

    let died = Instant::now();
    death(&switch, &active);
    let new = caller.call(SHARED, "new");
    let outage = died.elapsed();
    println!("a new call was answered {outage:.2?} after the active node died");
    assert!(outage < PROMISE, "{outage:?}");
    assert!(standby.has_the_address());

    caller.hang_up(&new);
    caller.hang_up(&ended_by_caller);
    assert!(centre.has_heard("BYE", "ended-by-caller"));
    phone(CENTRE, 5062).hang_up(&centre.dialog("ended-by-centre"));
    assert!(patient.has_heard("BYE", "ended-by-centre"));
}

#[test]
fn the_standby_takes_over_from_a_machine_that_dies() {
    survives(|switch, node| drop(switch.ip(&format!("link set {} nomaster", node.port)).unwrap()));
}

#[test]
fn the_standby_takes_over_from_a_process_that_dies() {
    survives(|_, node| node.control.signal(Signal::KILL));
}

#[test]
fn the_standby_takes_over_from_a_process_that_hangs() {
    survives(|_, node| node.control.signal(Signal::STOP));
}

#[test]
fn with_a_database_a_held_call_is_rung_back_through_the_survivor() {
    let (Some(switch), Some(database)) = (switch(), Postgres::new()) else { return };
    let keys = format!("keep_connection = true\ndatabase = '{}'", database.url());
    let active = Node::start(&switch, 1, None, &keys);
    eventually("the first node to take the address", || active.has_the_address());
    let standby = Node::start(&switch, 2, None, &keys);
    standby.keepalived.wait_for("Entering BACKUP STATE");

    let centre = Answerer::on(switch.udp((CENTRE, 5060)).unwrap());
    let caller = Phone(switch.udp((CALLER, 5060)).unwrap());
    caller.hang_up(&caller.call(SHARED, "held"));
    let caller = Answerer::on(caller.0);
    eventually("the centre to be told", || centre.has_read("Bluelight-Connection: held"));
    database.wait_for("SELECT record::json ->> 'held' FROM bluelight.calls", "true");
    active.control.signal(Signal::KILL);

    let (call_taker, dialog) = (Phone(switch.udp((CENTRE, 5062)).unwrap()), centre.dialog("held"));
    call_taker.ask_for_ring_back(&dialog);
    assert!(standby.has_the_address());
    eventually("the caller to be back", || centre.has_read("Bluelight-Connection: resumed"));
    assert!(caller.has_read("Priority: psap-callback"));
    call_taker.hang_up(&dialog);
    assert!(caller.has_read("BYE sip:"));
    let story = "SELECT string_agg(event ->> 'what', ' ') FROM bluelight.calls, json_array_elements(record::json -> 'events') event";
    database.wait_for(story, "held ringing-back reconnected centre-hung-up");
}
