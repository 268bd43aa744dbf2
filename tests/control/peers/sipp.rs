//! SIPp scenarios, put together from steps, and the site that they run in.

use std::fs;
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::atomic::{AtomicU32, Ordering};

use bluelight_bench::lab::Namespace;
use bluelight_sip::Message;
use bluelight_testkit::{Daemon, eventually, has_program, is_root};

use crate::control::{BINARY, Control, Folder};
use crate::sockets::{http, located};

const RELAY: &str = "127.0.0.1:5060";
const VIA: &str = "Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]\nMax-Forwards: 70\n";

/// One end of a call.
#[derive(Clone, Default)]
pub struct Scenario {
    steps: String,
    /// From and To, in the requests that it sends within its dialog.
    dialog: String,
    cseq: u32,
    user: String,
    is_caller: bool,
}

fn sdp(user: &str) -> String {
    format!(
        "v=0\no={user} 1 1 IN IP4 [local_ip]\ns=-\nc=IN IP4 [local_ip]\nt=0 0\nm=audio [media_port] RTP/AVP 0\n"
    )
}

impl Scenario {
    /// Sends an INVITE, from `point` unless that is empty. `fields` are whole lines.
    pub fn dials(user: &str, dialled: &str, point: &str, fields: &str) -> Self {
        let (location, media_type, body) = match point {
            "" => ("", "application/sdp", sdp(user)),
            _ => located(&sdp(user), point),
        };
        let (uri, from) =
            (format!("sip:{dialled}@{RELAY}"), format!("From: <sip:{user}@example.net>;tag=[pid]\n"));
        let dialog = format!("{from}To: <{uri}>[peer_tag_param]\n");
        let head = format!(
            "INVITE {uri} SIP/2.0\n{VIA}{from}To: <{uri}>\nCall-ID: [call_id]\nCSeq: 1 INVITE\n{location}{fields}"
        );
        Self { dialog, cseq: 1, user: user.to_owned(), is_caller: true, ..Self::default() }
            .send(&head, media_type, &body)
    }

    pub fn subscribes(event: &str) -> Self {
        let dialog = format!(
            "From: <sip:watcher@example.net>;tag=1\nTo: <sip:{RELAY}>\nCall-ID: [call_id]\nCSeq: 1 SUBSCRIBE\n"
        );
        let head = format!("SUBSCRIBE sip:{RELAY} SIP/2.0\n{VIA}{dialog}Event: {event}\n");
        Self { user: "watcher".to_owned(), is_caller: true, ..Self::default() }.send(&head, "", "")
    }

    /// Waits for the request that starts its dialog.
    pub fn awaits(method: &str) -> Self {
        let keep = |name: &str| {
            format!(r#"<ereg regexp=".*" search_in="hdr" header="{name}:" assign_to="{name}"/>"#)
        };
        let (from, to) = (keep("From"), keep("To"));
        let steps = format!(
            r#"<recv request="{method}" rrs="true"><action>{from}{to}</action></recv><Reference variables="From,To"/>"#
        );
        Self {
            steps,
            dialog: "From:[$To];tag=[pid]\nTo:[$From]\n".to_owned(),
            user: "office".to_owned(),
            ..Self::default()
        }
    }

    /// Makes a call, and is answered.
    pub fn calls(user: &str, dialled: &str, point: &str, fields: &str) -> Self {
        Self::dials(user, dialled, point, fields).gets_answer()
    }

    /// Answers a call.
    pub fn picks_up() -> Self {
        Self::awaits("INVITE").starts_dialog("200 OK", "", true).gets("ACK")
    }

    pub fn starts_dialog(self, status: &str, fields: &str, with_sdp: bool) -> Self {
        self.respond(status, &format!("[last_To:];tag=[pid]\n[last_Record-Route:]\n{fields}"), with_sdp)
    }

    fn respond(self, status: &str, fields: &str, with_sdp: bool) -> Self {
        let body = if with_sdp { sdp(&self.user) } else { String::new() };
        let head =
            format!("SIP/2.0 {status}\n[last_Via:]\n[last_From:]\n[last_Call-ID:]\n[last_CSeq:]\n{fields}");
        self.send(&head, "application/sdp", &body)
    }

    fn send(mut self, head: &str, media_type: &str, body: &str) -> Self {
        let media_type =
            if body.is_empty() { String::new() } else { format!("Content-Type: {media_type}\n") };
        let contact = format!("Contact: <sip:{}@[local_ip]:[local_port];transport=[transport]>\n", self.user);
        let message = format!("{head}{contact}{media_type}Content-Length: [len]\n\n{body}").replace('\r', "");
        self.steps += &format!("<send><![CDATA[\n{message}\n]]></send>\n");
        self
    }

    /// Waits for a request, or for a final response after any provisional ones.
    pub fn gets(mut self, what: &str) -> Self {
        self.steps += &match what.parse::<u16>() {
            Ok(_) => format!(
                r#"<recv response="100" optional="true"/><recv response="180" optional="true"/><recv response="{what}"/>"#
            ),
            Err(_) => format!(r#"<recv request="{what}"/>"#),
        };
        self
    }

    /// Waits for the 200 to its INVITE, and acknowledges it.
    pub fn gets_answer(self) -> Self {
        let mut scenario = self.gets("200");
        if scenario.is_caller && scenario.cseq == 1 {
            scenario.steps.insert_str(scenario.steps.len() - 2, r#" rrs="true""#);
        }
        scenario.sends("ACK", "", "", "")
    }

    /// Sends a request within its dialog.
    pub fn sends(mut self, method: &str, fields: &str, media_type: &str, body: &str) -> Self {
        self.cseq += u32::from(method != "ACK");
        let head = format!(
            "{method} [next_url] SIP/2.0\n{VIA}[routes]\n{}Call-ID: [call_id]\nCSeq: {} {method}\n{fields}",
            self.dialog, self.cseq
        );
        self.send(&head, media_type, body)
    }

    /// Waits for a request within its dialog, and accepts it.
    pub fn accepts(self, method: &str) -> Self {
        let scenario = self.gets(method).respond("200 OK", "[last_To:]\n", method == "INVITE");
        if method == "INVITE" { scenario.gets("ACK") } else { scenario }
    }

    pub fn hangs_up(self) -> Self {
        self.sends("BYE", "", "", "").gets("200")
    }

    /// Goes no further until the test calls [`Sipp::proceed`].
    pub fn pauses(self) -> Self {
        self.gets("PROCEED")
    }
}

pub struct Site {
    pub namespace: Namespace,
    pub folder: Folder,
}

impl Site {
    /// `None` if the test must be skipped.
    pub fn new() -> Option<Self> {
        (is_root() && has_program("sipp"))
            .then(|| Self { namespace: Namespace::new().unwrap(), folder: Folder::new() })
    }

    pub fn control(&self, config: &Path, flags: &[&str]) -> Control {
        let mut command = self.namespace.command(BINARY);
        Control::start(
            command
                .args(["control", "--config"])
                .arg(config)
                .arg("--state")
                .arg(self.folder.path("state"))
                .args(flags),
        )
    }

    pub fn http(&self, request: &str, token: &str, body: &str) -> (u16, String) {
        http(
            self.namespace.enter(|| TcpStream::connect("127.0.0.1:8080")).unwrap().unwrap(),
            request,
            token,
            body,
        )
    }

    /// Runs a scenario once at `address`.
    pub fn run(&self, address: &str, scenario: &Scenario) -> Sipp<'_> {
        self.run_with(address, scenario, &["-m", "1"])
    }

    pub fn run_with(&self, address: &str, scenario: &Scenario, flags: &[&str]) -> Sipp<'_> {
        let name = format!("{address}.xml");
        self.folder.write(
            &name,
            format!("<?xml version=\"1.0\"?>\n<scenario name=\"test\">\n{}</scenario>\n", scenario.steps),
        );
        let sipp =
            self.sipp(address, &[&["-sf", self.folder.path(&name).to_str().unwrap(), RELAY], flags].concat());
        let port = format!(":{:04X} ", address.rsplit(':').next().unwrap().parse::<u16>().unwrap());
        let sockets =
            |table| fs::read_to_string(format!("/proc/{}/net/{table}", sipp.daemon.id())).unwrap_or_default();
        if !scenario.is_caller {
            eventually("SIPp to listen", || (sockets("udp") + &sockets("tcp")).contains(&port));
        }
        sipp
    }

    pub fn sipp(&self, address: &str, flags: &[&str]) -> Sipp<'_> {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let (host, port) = address.split_once(':').unwrap();
        let trace = self.folder.path(&format!("trace-{}", NEXT.fetch_add(1, Ordering::Relaxed)));
        let mut command = self.namespace.command("sipp");
        command.args([
            "-i",
            host,
            "-p",
            port,
            "-nostdin",
            "-timeout",
            "25",
            "-timeout_error",
            "-trace_msg",
            "-message_file",
        ]);
        let daemon = Daemon::spawn(
            command.arg(&trace).args(flags).current_dir(self.folder.path("")).stdout(Stdio::null()),
        );
        Sipp { site: self, daemon, trace, address: address.to_owned() }
    }
}

pub struct Sipp<'a> {
    site: &'a Site,
    daemon: Daemon,
    trace: PathBuf,
    address: String,
}

impl Sipp<'_> {
    /// What it has received so far.
    pub fn received(&self) -> Vec<Message> {
        let trace = fs::read_to_string(&self.trace).unwrap_or_default();
        let entries = trace
            .split("-----------------------------------------------")
            .filter_map(|entry| entry.split_once(":\n\n"));
        let received = entries.filter(|(heading, _)| heading.contains("message received"));
        received.filter_map(|(_, message)| Message::parse(message.to_owned().into()).ok()).collect()
    }

    /// Waits until it has received `count` requests with this method, and returns the last of them.
    #[track_caller]
    pub fn has_received(&self, count: usize, method: &str) -> Message {
        let find = || {
            let mut requests: Vec<_> =
                self.received().into_iter().filter(|m| m.is(method) && m.status().is_none()).collect();
            requests.dedup_by(|a, b| a.bytes() == b.bytes());
            requests.into_iter().nth(count - 1)
        };
        eventually(method, || find().is_some());
        find().unwrap()
    }

    /// Ends a pause in its scenario.
    pub fn proceed(&self) {
        let (received, socket) = (self.received(), self.site.namespace.udp(([127, 0, 0, 1], 0)).unwrap());
        let nudge = format!(
            "PROCEED sip:x SIP/2.0\r\nTo: <sip:x>\r\nCall-ID: {}\r\nCSeq: {} PROCEED\r\n\r\n",
            received[0].call_id(),
            received.len()
        );
        socket.send_to(nudge.as_bytes(), &self.address).unwrap();
    }

    /// Waits for it to complete its scenario, and returns what it received.
    #[track_caller]
    pub fn finish(mut self) -> Vec<Message> {
        assert!(self.daemon.wait().success(), "{}", fs::read_to_string(&self.trace).unwrap_or_default());
        self.received()
    }
}
