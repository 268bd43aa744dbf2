//! The status page in headless Chromium.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Stdio;

use bluelight_bench::lab::Namespace;
use bluelight_testkit::sip::{emergency, with_header};
use bluelight_testkit::{Daemon, eventually, has_program, is_root};
use serde_json::{Value, json};

use crate::control::{BINARY, Folder, OPERATOR};

const HOSTILE: &str = "<img src=x onerror=window.owned=1><script>window.owned=1</script>";
const DRIVER: &str = "127.0.0.1:9515";

/// A WebDriver session, in a namespace with no way out.
struct Browser<'a> {
    host: &'a Namespace,
    session: String,
}

impl Browser<'_> {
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

    fn run(&self, script: &str) -> Value {
        self.call("POST", "/execute/sync", &json!({ "script": script, "args": [] })).unwrap()
    }

    fn click(&self, selector: &str) {
        let found =
            self.call("POST", "/element", &json!({ "using": "css selector", "value": selector })).unwrap();
        let id = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        assert_eq!(self.call("POST", &format!("/element/{id}/click"), &json!({})), Some(Value::Null));
    }

    #[track_caller]
    fn shows(&self, selector: &str, text: &str) {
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

    let _driver = Daemon::spawn(host.command("chromedriver").arg("--port=9515").stdout(Stdio::null()));
    let mut browser = Browser { host: &host, session: String::new() };
    // Chromium won't start as root with its sandbox.
    let flags = [
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-background-networking",
        "--window-size=1280,1100",
    ];
    let wishes = json!({ "capabilities": { "alwaysMatch": { "goog:chromeOptions": { "args": flags } } } });
    let mut session = None;
    eventually("the browser", || {
        session = browser.call("POST", "", &wishes);
        session.is_some()
    });
    browser.session = format!("/{}", session.unwrap()["sessionId"].as_str().unwrap());
    browser.call("POST", "/url", &json!({ "url": "http://127.0.0.1:8080/" }));

    browser.shows("#protected", "No fast path is reporting");
    browser.shows("#service", "urn:service:sos");
    browser.click("#map");
    browser.shows("#destination", "goes to sip:west@127.0.0.1:5081");
    assert_eq!(browser.run("return document.body.textContent.includes('onerror')"), false);

    browser.run(&format!("document.getElementById('token').value = '{OPERATOR}'"));
    browser.click("#sign-in button");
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
