//! The two ends of a call over UDP, as far as these tests need them.

use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

/// T1 of RFC 3261.
const RETRANSMIT: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Debug)]
pub struct Message(String);

impl Message {
    fn receive(socket: &UdpSocket) -> Option<(Self, SocketAddr)> {
        let mut buffer = [0; 8192];
        let (length, sender) = socket.recv_from(&mut buffer).ok()?;
        Some((Self(String::from_utf8_lossy(&buffer[..length]).into_owned()), sender))
    }

    fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        let fields = self.0.lines().take_while(|line| !line.is_empty());
        fields.filter_map(move |line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    fn get(&self, name: &str) -> String {
        self.all(name).next().unwrap_or_else(|| panic!("no {name} in {self:?}")).to_owned()
    }

    fn routes(&self) -> Vec<String> {
        self.all("Record-Route")
            .flat_map(|list| list.split(','))
            .map(|route| route.trim().to_owned())
            .collect()
    }

    fn contact(&self) -> String {
        self.get("Contact").trim_matches(['<', '>']).to_owned()
    }
}

/// One end's view of a dialog.
#[derive(Debug)]
pub struct Dialog {
    call_id: String,
    local: String,
    remote: String,
    target: String,
    routes: Vec<String>,
}

impl Dialog {
    fn request(&self, method: &str, from: SocketAddr) -> String {
        let Self { call_id, local, remote, target, routes } = self;
        let routes: String = routes.iter().map(|route| format!("Route: {route}\r\n")).collect();
        let (number, more) = match method {
            "INFO" => (2, "P-DCS-OSPS: RING\r\n"),
            "BYE" => (3, ""),
            _ => (1, ""),
        };
        format!(
            "{method} {target} SIP/2.0\r\nVia: SIP/2.0/UDP {from};branch=z9hG4bK-{call_id}-{method}\r\n{routes}\
             Max-Forwards: 70\r\nFrom: {local}\r\nTo: {remote}\r\nCall-ID: {call_id}\r\nCSeq: {number} {method}\r\n\
             Contact: <sip:caller@{from}>\r\n{more}Content-Length: 0\r\n\r\n"
        )
    }

    fn first(call_id: &str, target: &str) -> Self {
        Self {
            call_id: call_id.to_owned(),
            local: "<sip:caller@example.net>;tag=caller".to_owned(),
            remote: format!("<{target}>"),
            target: target.to_owned(),
            routes: Vec::new(),
        }
    }

    fn next_hop(&self) -> SocketAddr {
        let uri = self.routes.first().unwrap_or(&self.target).trim_start_matches("<");
        let host =
            uri.trim_start_matches("sip:").split([';', '>']).next().unwrap().rsplit('@').next().unwrap();
        host.parse().or_else(|_| format!("{host}:5060").parse()).unwrap()
    }
}

/// Sends requests. It retransmits with no back-off, so that it finds the first moment that one can succeed.
pub struct Phone(pub UdpSocket);

impl Phone {
    /// Makes an emergency call, which must be answered.
    #[track_caller]
    pub fn call(&self, to: SocketAddr, call_id: &str) -> Dialog {
        let early = Dialog::first(call_id, "urn:service:sos");
        let answer = self.transact(&early, "INVITE", to);
        let routes = answer.routes().into_iter().rev().collect();
        let dialog = Dialog { remote: answer.get("To"), target: answer.contact(), routes, ..early };
        self.send(&dialog, "ACK", dialog.next_hop());
        dialog
    }

    /// Ends a call. The other end must agree.
    #[track_caller]
    pub fn hang_up(&self, dialog: &Dialog) {
        self.transact(dialog, "BYE", dialog.next_hop());
    }

    /// As a centre, has the caller of a held call rung.
    #[track_caller]
    pub fn ask_for_ring_back(&self, dialog: &Dialog) {
        self.transact(dialog, "INFO", dialog.next_hop());
    }

    /// Sends an ordinary INVITE once, and doesn't wait.
    pub fn dial_a_friend(&self, to: SocketAddr, number: usize) {
        self.send(&Dialog::first(&format!("ordinary-{number}"), "sip:friend@example.net"), "INVITE", to);
    }

    fn send(&self, dialog: &Dialog, method: &str, to: SocketAddr) {
        self.0.send_to(dialog.request(method, self.0.local_addr().unwrap()).as_bytes(), to).unwrap();
    }

    #[track_caller]
    fn transact(&self, dialog: &Dialog, method: &str, to: SocketAddr) -> Message {
        self.0.set_read_timeout(Some(RETRANSMIT)).unwrap();
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            self.send(dialog, method, to);
            while let Some((answer, _)) = Message::receive(&self.0) {
                let is_ours = answer.get("Call-ID") == dialog.call_id && answer.get("CSeq").ends_with(method);
                if is_ours && !answer.0.starts_with("SIP/2.0 1") {
                    assert!(answer.0.starts_with("SIP/2.0 200"), "{}", answer.0);
                    return answer;
                }
            }
        }
        panic!("no answer to {method} in {dialog:?}");
    }
}

/// A centre or a server. It answers every request with 200 and remembers it, until it is dropped.
pub struct Answerer(Arc<Mutex<Vec<Message>>>);

impl Answerer {
    pub fn on(socket: UdpSocket) -> Self {
        let heard = Arc::new(Mutex::new(Vec::new()));
        let (owner, address) = (Arc::downgrade(&heard), socket.local_addr().unwrap());
        socket.set_read_timeout(Some(RETRANSMIT)).unwrap();
        thread::spawn(move || {
            while let Some(heard) = owner.upgrade() {
                let Some((request, sender)) = Message::receive(&socket) else { continue };
                heard.lock().unwrap().push(request.clone());
                if !request.0.starts_with("ACK") {
                    let _ = socket.send_to(accept(&request, address).as_bytes(), sender);
                }
            }
        });
        Self(heard)
    }

    pub fn has_heard(&self, method: &str, call_id: &str) -> bool {
        self.find(method, call_id).is_some()
    }

    /// Whether any request has held this text.
    pub fn has_read(&self, text: &str) -> bool {
        self.0.lock().unwrap().iter().any(|request| request.0.contains(text))
    }

    /// How many requests it has had whose Call-ID begins so.
    pub fn count(&self, prefix: &str) -> usize {
        self.0.lock().unwrap().iter().filter(|request| request.get("Call-ID").starts_with(prefix)).count()
    }

    /// Its own side of a call that it answered.
    pub fn dialog(&self, call_id: &str) -> Dialog {
        let invite = self.find("INVITE", call_id).unwrap();
        let (local, remote) = (format!("{};tag=answerer", invite.get("To")), invite.get("From"));
        Dialog {
            call_id: call_id.to_owned(),
            local,
            remote,
            target: invite.contact(),
            routes: invite.routes(),
        }
    }

    fn find(&self, method: &str, call_id: &str) -> Option<Message> {
        let is_it = |request: &&Message| request.0.starts_with(method) && request.get("Call-ID") == call_id;
        self.0.lock().unwrap().iter().find(is_it).cloned()
    }
}

fn accept(request: &Message, address: SocketAddr) -> String {
    let copy = |name| request.all(name).map(move |value| format!("{name}: {value}\r\n"));
    let copied: String =
        ["Via", "Record-Route", "From", "Call-ID", "CSeq"].into_iter().flat_map(copy).collect();
    let to = request.get("To");
    let tag = if to.contains(";tag=") { "" } else { ";tag=answerer" };
    format!(
        "SIP/2.0 200 OK\r\n{copied}To: {to}{tag}\r\nContact: <sip:answerer@{address}>\r\nContent-Length: 0\r\n\r\n"
    )
}
