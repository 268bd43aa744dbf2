//! A SIP user agent that a test drives step by step, over a real or a simulated network.

#![allow(dead_code, reason = "each of the two test programs that share this file uses part of it")]

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU32, Ordering};

use bluelight_sip::{Message, Name};

pub const SDP: &str = "application/sdp";

/// The way between a phone and the relay.
pub trait Wire {
    fn address(&self) -> SocketAddr;
    fn send(&mut self, bytes: &[u8]);
    /// The next message, or `None` if none is going to come.
    fn receive(&mut self) -> Option<Vec<u8>>;
    fn transport(&self) -> &'static str {
        "UDP"
    }
}

fn unique() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

pub fn text(message: &Message) -> String {
    String::from_utf8_lossy(message.bytes()).into_owned()
}

pub fn body(message: &Message) -> String {
    String::from_utf8_lossy(message.body()).into_owned()
}

/// A session description whose origin is `user`.
pub fn sdp(user: &str, port: u16) -> String {
    format!(
        "v=0\r\no={user} 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio {port} RTP/AVP 0\r\n"
    )
}

pub struct Phone<W> {
    pub wire: W,
    pub user: String,
    /// The port in its session descriptions, by which a test tells whose they are.
    pub media_port: u16,
    pub call_id: String,
    pub local: String,
    pub remote: String,
    pub target: String,
    pub route: Vec<String>,
    cseq: u32,
    last_invite: String,
    seen: HashSet<Vec<u8>>,
}

impl<W: Wire> Phone<W> {
    pub fn new(user: &str, wire: W) -> Self {
        let (call_id, local, remote, target, last_invite) = Default::default();
        let (user, media_port, route, seen) =
            (user.to_owned(), wire.address().port(), Vec::new(), HashSet::new());
        Self { wire, user, media_port, call_id, local, remote, target, route, cseq: 0, last_invite, seen }
    }

    pub fn uri(&self) -> String {
        let transport = if self.wire.transport() == "UDP" {
            String::new()
        } else {
            format!(";transport={}", self.wire.transport())
        };
        format!("sip:{}@{}{}", self.user, self.wire.address(), transport.to_lowercase())
    }

    pub fn sdp(&self) -> String {
        sdp(&self.user, self.media_port)
    }

    /// Leaves any dialog, so that the next request starts one with `uri`.
    pub fn aim(&mut self, uri: &str) -> &mut Self {
        (self.call_id, self.cseq, self.route) = (format!("call-{}", unique()), 0, Vec::new());
        self.local = format!("<sip:{}@example.net>;tag=t{}", self.user, unique());
        (self.remote, self.target) = (format!("<{uri}>"), uri.to_owned());
        self
    }

    /// Sends an INVITE with an offer. `fields` are whole lines.
    pub fn dial(&mut self, uri: &str, fields: &str) -> String {
        let offer = self.sdp();
        self.aim(uri).request("INVITE", fields, SDP, &offer)
    }

    pub fn send(&mut self, method: &str) -> String {
        self.request(method, "", "", "")
    }

    pub fn request(&mut self, method: &str, fields: &str, media_type: &str, body: &str) -> String {
        let request = self.compose(method, fields, media_type, body);
        self.wire.send(request.as_bytes());
        request
    }

    pub fn compose(&mut self, method: &str, fields: &str, media_type: &str, body: &str) -> String {
        let invite = Message::parse(self.last_invite.clone().into()).ok().filter(|_| method == "ACK");
        self.cseq += u32::from(method != "ACK");
        let cseq = invite.map_or(self.cseq, |invite| invite.cseq().number);
        let route: String = self.route.iter().map(|route| format!("Route: {route}\r\n")).collect();
        let Self { target, local, remote, call_id, wire, .. } = &*self;
        let request = format!(
            "{method} {target} SIP/2.0\r\nVia: SIP/2.0/{} {};branch=z9hG4bK{}\r\n{route}Max-Forwards: 70\r\n\
             From: {local}\r\nTo: {remote}\r\nCall-ID: {call_id}\r\nCSeq: {cseq} {method}\r\n{}",
            wire.transport(),
            wire.address(),
            unique(),
            self.tail(fields, media_type, body),
        );
        if method == "INVITE" {
            self.last_invite.clone_from(&request);
        }
        request
    }

    fn tail(&self, fields: &str, media_type: &str, body: &str) -> String {
        let media_type =
            if body.is_empty() { String::new() } else { format!("Content-Type: {media_type}\r\n") };
        format!(
            "Contact: <{}>\r\n{fields}{media_type}Content-Length: {}\r\n\r\n{body}",
            self.uri(),
            body.len()
        )
    }

    /// Sends the CANCEL of the last INVITE, or the ACK for its refusal.
    pub fn sibling(&mut self, method: &str) {
        let head = self.last_invite.split("Contact:").next().unwrap().replace("INVITE", method);
        self.wire.send(format!("{head}Content-Length: 0\r\n\r\n").as_bytes());
    }

    /// Responds, with an answer if it accepts an INVITE. A request without a To tag starts a dialog.
    pub fn respond(&mut self, request: &Message, status: u16) -> String {
        let answer = if status == 200 && request.is("INVITE") { self.sdp() } else { String::new() };
        self.respond_with(request, status, "", &answer)
    }

    pub fn respond_with(&mut self, request: &Message, status: u16, fields: &str, sdp: &str) -> String {
        let mut to = request.get(Name::To).unwrap().to_owned();
        if request.tag(Name::To).is_empty() {
            to = format!("{to};tag={}-{}", self.user, self.media_port);
        }
        if request.tag(Name::To).is_empty() && (request.is("INVITE") || request.is("SUBSCRIBE")) {
            (self.call_id, self.local) = (request.call_id().to_owned(), to.clone());
            self.remote = request.get(Name::From).unwrap().to_owned();
            self.target = request.address(Name::Contact).uri.to_owned();
            self.route = request.list(Name::RecordRoute).map(str::to_owned).collect();
        }
        let echoed = [Name::Via, Name::RecordRoute, Name::From, Name::CallId, Name::CSeq];
        let lines = request.fields().filter(|field| echoed.contains(&field.name));
        let lines: String = lines.map(|field| format!("{}: {}\r\n", field.spelling, field.value)).collect();
        let response =
            format!("SIP/2.0 {status} Own Words\r\n{lines}To: {to}\r\n{}", self.tail(fields, SDP, sdp));
        self.wire.send(response.as_bytes());
        response
    }

    /// The next message that is neither a retransmission nor a 100.
    pub fn next(&mut self) -> Option<Message> {
        loop {
            let bytes = self.wire.receive()?;
            if !bytes.starts_with(b"SIP/2.0 100") && self.seen.insert(bytes.clone()) {
                return Some(Message::parse(bytes.into()).unwrap());
            }
        }
    }

    /// The next message, which must be a request such as `"BYE"` or a response such as `"200 BYE"`.
    #[track_caller]
    pub fn expect(&mut self, wanted: &str) -> Message {
        let Some(message) = self.next() else { panic!("{} got nothing, and wanted {wanted}", self.user) };
        let status = message.status().map(|status| format!("{status} ")).unwrap_or_default();
        assert_eq!(format!("{status}{}", message.method()), wanted, "{} got\n{}", self.user, text(&message));
        let starts_dialog = message.status().is_some_and(|status| status.code() < 300)
            && (message.is("INVITE") || message.is("SUBSCRIBE"))
            && !self.remote.contains("tag=")
            || message.status().is_some() && message.is("INVITE") && message.get(Name::RecordRoute).is_some();
        if starts_dialog && message.call_id() == self.call_id {
            self.remote = message.get(Name::To).unwrap().to_owned();
            self.target = message.address(Name::Contact).uri.to_owned();
            self.route = message.list(Name::RecordRoute).map(str::to_owned).collect();
            self.route.reverse();
        }
        message
    }

    /// Expects a request and responds to it.
    #[track_caller]
    pub fn serve(&mut self, method: &str, status: u16) -> Message {
        let request = self.expect(method);
        self.respond(&request, status);
        request
    }

    /// Answers the INVITE that `caller` has sent, and returns it as it arrived.
    #[track_caller]
    pub fn pick_up(&mut self, caller: &mut Phone<impl Wire>) -> Message {
        let invite = self.serve("INVITE", 200);
        caller.expect("200 INVITE");
        caller.send("ACK");
        self.expect("ACK");
        invite
    }

    /// Sends BYE, which `other` must get.
    #[track_caller]
    pub fn hang_up(&mut self, other: &mut Phone<impl Wire>) -> Message {
        self.send("BYE");
        let bye = other.serve("BYE", 200);
        let dialog = (bye.call_id(), bye.get(Name::From).unwrap(), bye.get(Name::To).unwrap());
        assert_eq!(dialog, (&*other.call_id, &*other.remote, &*other.local));
        self.expect("200 BYE");
        bye
    }
}
