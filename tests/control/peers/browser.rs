//! The status page in headless Chromium.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Stdio;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bluelight_bench::lab::{ETH0, Lab, Namespace, Veth};
use bluelight_testkit::sip::{emergency, ordinary, response, with_header};
use bluelight_testkit::wire::Ip;
use bluelight_testkit::{Daemon, Postgres, eventually, has_program, is_root};
use serde_json::{Value, json};

use crate::control::{BINARY, EAST, Folder, NOWHERE, OPERATOR, SOS, WEST};
use crate::sockets::Udp;

const HOSTILE: &str = "<img src=x onerror=window.owned=1><script>window.owned=1</script>";
const DRIVER: &str = "127.0.0.1:9515";

/// A WebDriver session, in a namespace with no way out.
pub struct Browser<'a> {
    host: &'a Namespace,
    session: String,
    _driver: Daemon,
}

impl<'a> Browser<'a> {
    pub fn open(host: &'a Namespace, port: u16) -> Self {
        let _driver = Daemon::spawn(host.command("chromedriver").arg("--port=9515").stdout(Stdio::null()));
        let mut browser = Self { host, session: String::new(), _driver };
        // Chromium won't start as root with its sandbox.
        let flags = [
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-background-networking",
            "--window-size=1280,1100",
        ];
        let wishes =
            json!({ "capabilities": { "alwaysMatch": { "goog:chromeOptions": { "args": flags } } } });
        let mut session = None;
        eventually("the browser", || {
            session = browser.call("POST", "", &wishes);
            session.is_some()
        });
        browser.session = format!("/{}", session.unwrap()["sessionId"].as_str().unwrap());
        browser.call("POST", "/url", &json!({ "url": format!("http://127.0.0.1:{port}/") }));
        browser
    }

    fn call(&self, method: &str, path: &str, body: &Value) -> Option<Value> {
        let mut stream = self.host.enter(|| TcpStream::connect(DRIVER)).unwrap().ok()?;
        let body = body.to_string();
        write!(
            stream,
            "{method} /session{}{path} HTTP/1.1\r\nHost: {DRIVER}\r\nContent-Length: {}\r\n\r\n{body}",
            self.session,
            body.len()
        )
        .ok()?;
        let mut reader = BufReader::new(stream);
        let head: Vec<String> =
            reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        let length = head
            .iter()
            .find_map(|line| line.to_lowercase().strip_prefix("content-length:")?.trim().parse().ok())?;
        Some(serde_json::from_reader::<_, Value>(reader.take(length)).ok()?["value"].take())
    }

    pub fn run(&self, script: &str) -> Value {
        self.call("POST", "/execute/sync", &json!({ "script": script, "args": [] })).unwrap()
    }

    fn click(&self, selector: &str) {
        let found =
            self.call("POST", "/element", &json!({ "using": "css selector", "value": selector })).unwrap();
        let id = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        assert_eq!(self.call("POST", &format!("/element/{id}/click"), &json!({})), Some(Value::Null));
    }

    pub fn sign_in(&self) {
        self.run(&format!("document.getElementById('token').value = '{OPERATOR}'"));
        self.click("#sign-in button");
    }

    /// Saves what the window shows in target/tmp, to be looked at.
    pub fn photograph(&self, name: &str) {
        let png =
            STANDARD.decode(self.call("GET", "/screenshot", &json!({})).unwrap().as_str().unwrap()).unwrap();
        std::fs::write(format!("{}/page-{name}.png", env!("CARGO_TARGET_TMPDIR")), png).unwrap();
    }

    #[track_caller]
    pub fn shows(&self, selector: &str, text: &str) {
        let script = format!("return document.querySelector('{selector}').textContent");
        eventually(text, || self.run(&script).as_str().is_some_and(|shown| shown.contains(text)));
    }
}

impl Drop for Browser<'_> {
    fn drop(&mut self) {
        self.call("DELETE", "", &json!({}));
    }
}

#[test]
fn the_page_explains_routes_shows_hostile_names_as_text_and_takes_a_centre_out() {
    if !(is_root() && has_program("chromedriver")) {
        return;
    }
    let (host, folder) = (Namespace::new().unwrap(), Folder::new());
    host.ip("link set lo up").unwrap();
    folder.districts(&["sip:west@127.0.0.1:5081"]).configure("sip:default@127.0.0.1:5080", "");
    let mut command = host.command(BINARY);
    let control = Daemon::ready(command.arg("control").arg("--config").arg(folder.path("bluelight.toml")));
    let invite =
        with_header(&emergency("c"), &format!("From: \"{HOSTILE}\u{202e}\" <sip:caller@example.net>;tag=1"));
    let invite = with_header(&invite, "Via: SIP/2.0/UDP 127.0.0.1:5070;branch=z9hG4bK1");
    host.udp(SocketAddr::from(([127, 0, 0, 1], 5070)))
        .unwrap()
        .send_to(invite.as_bytes(), "127.0.0.1:5060")
        .unwrap();

    let browser = Browser::open(&host, 8080);
    browser.shows("#protected", "No fast path is reporting");
    browser.shows("#service", "urn:service:sos");
    browser.click("#map");
    browser.shows("#destination", "goes to sip:west@127.0.0.1:5081");
    assert_eq!(browser.run("return document.body.textContent.includes('onerror')"), false);

    browser.sign_in();
    browser.shows("#calls", &format!("{HOSTILE}\\u{{202e}}"));
    assert_eq!(browser.run("return [window.owned ?? 0, document.images.length]"), json!([0, 0]));
    browser.shows("#centres", "Take out");
    browser.click("#centres tr:last-child button");
    browser.shows("#centres", "Put back");
    browser.click("#map");
    browser.shows("#destination", "goes to sip:default@127.0.0.1:5080");

    drop(control);
    browser.shows("#through", "The control process doesn't answer");
}

#[test]
fn the_page_tells_each_state_of_the_calls_and_long_text_hides_no_outcome() {
    if !(is_root() && has_program("chromedriver")) {
        return;
    }
    let (host, folder) = (Namespace::new().unwrap(), Folder::new());
    host.ip("link set lo up").unwrap();
    let phone = |user: &str, port: u16| {
        Udp::phone(
            user,
            host.udp(SocketAddr::from(([127, 0, 0, 1], port))).unwrap(),
            Some(([127, 0, 0, 1], 5060).into()),
        )
    };
    let (mut west, districts) =
        (phone("west", 5081), ["sip:west@127.0.0.1:5081;transport=udp", "sip:east@127.0.0.1:5082"]);
    folder.districts(&districts).configure(NOWHERE, "element = 'esrp1.example.net'");
    let _control =
        Daemon::ready(host.command(BINARY).arg("control").arg("--config").arg(folder.path("bluelight.toml")));
    let browser = Browser::open(&host, 8080);
    browser.shows("#node", "esrp1.example.net, version ");
    browser.shows("#through", "None seen");
    browser.shows("#centres", "not probed");
    assert_eq!(browser.run("return document.querySelectorAll('#centres .good').length"), 0);

    let mut caller = phone("5550177", 5070);
    caller.dial_from(SOS, WEST, "");
    west.serve("INVITE", 180);
    caller.expect("180 INVITE");
    browser.shows("#figures", "Calls in progress: 1");
    caller.sibling("CANCEL");
    west.serve("CANCEL", 200);
    browser.shows("#through", "None answered");
    let mut caller = phone("5550178", 5071);
    caller.dial_from(SOS, "35.7 139.3", "");
    west.pick_up(&mut caller);
    browser.shows("#through strong", "Yes");
    browser.shows("#centres .good", "Last call: 200");

    // Nobody listens in the east.
    let long = "W".repeat(250);
    for (user, port) in [("5550179", 5072), (&long, 5073)] {
        let mut caller = phone(user, port);
        caller.dial_from(SOS, EAST, "");
        caller.expect("500 INVITE");
    }
    folder.districts(&["east"]);
    browser.call("POST", "/refresh", &json!({}));
    browser.shows("#through", "None has been answered since one failed at 20");
    browser.shows("#centres .bad", "Last call: unreachable");
    browser.shows("#figures", "default route since the start: 0");
    browser.shows("#alarms", "not a usable URI");
    browser.sign_in();
    browser.shows("#missed", "5550179");
    browser.shows("#senders", "4 calls");
    browser.call("POST", "/window/rect", &json!({ "width": 1280, "height": 1500 }));
    browser.photograph("failing");

    browser.call("POST", "/goog/cdp/execute", &json!({"cmd": "Emulation.setDeviceMetricsOverride", "params": {"width": 360, "height": 2400, "deviceScaleFactor": 1, "mobile": true}}));
    browser.shows("#calls", &long);
    let outcomes = "[...document.querySelectorAll('#calls td:first-child, #missed td:first-child')]";
    let in_view =
        "(cell) => cell.getBoundingClientRect().right <= 360 && cell.scrollWidth <= cell.clientWidth";
    assert_eq!(
        browser.run(&format!(
            "return [{outcomes}.filter({in_view}).length, document.documentElement.scrollWidth]"
        )),
        json!([7, 360])
    );
    browser.photograph("phone");
    browser.call(
        "POST",
        "/goog/cdp/execute",
        &json!({"cmd": "Emulation.clearDeviceMetricsOverride", "params": {}}),
    );

    browser.run("document.querySelector('[name=caller]').value = '555-0178'");
    browser.click("#search button");
    eventually("one call", || browser.run("return document.querySelectorAll('#calls tr').length") == 1);
    browser.click("#calls tr");
    browser.shows("#detail", "tried sip:west@127.0.0.1:5081;transport=udp (boundary): 200");
    browser.photograph("detail");
    browser.click("#detail button");
    let mut caller = phone("5550179", 5074);
    caller.dial_from(SOS, WEST, "");
    west.pick_up(&mut caller);
    browser.shows("#through", "Not all");
    browser.click("#sign-out");
    assert_eq!(browser.run("return document.body.textContent.includes('555017')"), false);
}

#[test]
fn a_fast_path_alone_serves_the_page_and_a_tap_never_claims_to_protect() {
    if !(is_root() && has_program("chromedriver")) {
        return;
    }
    let (lab, folder) = (Lab::with(Veth::default()).unwrap(), Folder::new());
    folder.configure(
        NOWHERE,
        "element = 'edge1.example.net'\nmetrics = '127.0.0.1:9560'\nlimit = 500\ncontrol = 'control.sock'",
    );
    let command = |arguments: &str| {
        let mut command = lab.appliance.command(BINARY);
        command.args(arguments.split(' ')).arg("--config").arg(folder.path("bluelight.toml"));
        command
    };
    let status = || String::from_utf8(command("status").output().unwrap().stdout).unwrap();
    let (callers, servers) = (lab.callers.tap(ETH0).unwrap(), lab.servers.tap(ETH0).unwrap());
    let (caller, server) = ("192.0.2.1:5060".parse().unwrap(), "192.0.2.2:5060".parse().unwrap());

    let wire = Daemon::ready(&mut command("run --access access --core core"));
    let browser = Browser::open(&lab.appliance, 9560);
    browser.shows("#node", "edge1.example.net, version ");
    browser.shows("#protected", "The limit is 500 messages a second");
    browser.shows("#through", "None seen");
    let invite = Ip::udp(caller, server, emergency("c")).frame();
    callers.send(&invite).unwrap();
    servers.receive_if(Duration::from_secs(20), |frame| frame.len() == invite.len()).unwrap().unwrap();
    servers.send(&Ip::udp(server, caller, response(503, "INVITE", "c")).frame()).unwrap();
    browser.shows("#through", "None has been answered since one failed");
    let table = status();
    assert!(table.contains("yes, at 500 messages") && table.contains("0 answered, 1 failed"), "{table}");

    let shows_the_sender = || {
        (0..200)
            .for_each(|n| callers.send(&Ip::udp(caller, server, ordinary(&n.to_string())).frame()).unwrap());
        browser.run("return document.body.textContent.includes('192.0.2.1')") == true
    };
    assert!(!shows_the_sender());
    browser.sign_in();
    eventually("the heaviest sender", shows_the_sender);
    browser.photograph("alone");

    drop(wire);
    let _control = Daemon::ready(&mut command("control"));
    let _tap = Daemon::ready(&mut command("run --tap core"));
    browser.shows("#protected", "Watching only");
    browser.call("POST", "/url", &json!({ "url": "http://127.0.0.1:8080/" }));
    browser.shows("#protected", "Watching only");
    assert!(status().contains("this is a tap"));
}

#[test]
fn the_page_lists_a_clusters_nodes_and_says_when_one_or_the_database_is_down() {
    let Some(mut database) = (is_root() && has_program("chromedriver")).then(Postgres::new).flatten() else {
        return;
    };
    let host = Namespace::new().unwrap();
    host.ip("link set lo up").unwrap();
    let [_first, second] = [0, 1].map(|n| {
        let folder = Folder::new();
        let listeners = format!("sip = '127.0.0.1:506{n}'\nhttp = '127.0.0.1:808{n}'");
        let keys = format!("element = 'esrp{n}.example.net'\ndatabase = '{}'\n{listeners}", database.url());
        let config = folder.configure(NOWHERE, &keys).path("bluelight.toml");
        (Daemon::ready(host.command(BINARY).args(["control", "--config"]).arg(config)), folder)
    });
    let browser = Browser::open(&host, 8080);
    browser.shows("#nodes", ", this one");
    browser.shows("#nodes", "upesrp1.example.net");
    drop(second);
    browser.shows("#nodes", "down, last heard 20");
    browser.photograph("cluster");
    database.stop();
    browser.shows("#alarms", "Alarm, database");
}
