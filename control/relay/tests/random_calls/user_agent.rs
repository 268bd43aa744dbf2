//! What callers and call takers share: messages, dialogs and retransmission.

use std::net::SocketAddr;
use std::time::Duration;

use bluelight_sip::{Draft, Message, Name, Status};
use bytes::Bytes;

/// Since the simulation began.
pub type Time = Duration;

const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);
pub const TIMEOUT: Duration = Duration::from_secs(32);

pub fn code(message: &Message) -> u16 {
    message.status().map_or(0, Status::code)
}

pub fn branch(message: &Message) -> &str {
    message.vias().next().unwrap().branch()
}

/// The time, and the messages that a call's user agents have for the relay.
pub struct Outbox {
    pub now: Time,
    pub messages: Vec<(SocketAddr, Bytes)>,
}

/// A message that is repeated until this is dropped, or for 32 seconds.
pub struct Repeater {
    from: SocketAddr,
    bytes: Bytes,
    pause: Duration,
    pub due: Time,
    until: Time,
}

impl Repeater {
    pub fn start(from: SocketAddr, bytes: Bytes, out: &mut Outbox) -> Option<Self> {
        out.messages.push((from, bytes.clone()));
        Some(Self { from, bytes, pause: T1, due: out.now + T1, until: out.now + TIMEOUT })
    }

    pub fn tick(slot: &mut Option<Self>, out: &mut Outbox) {
        slot.take_if(|it| it.until <= out.now);
        if let Some(it) = slot.as_mut().filter(|it| it.due <= out.now) {
            out.messages.push((it.from, it.bytes.clone()));
            it.pause = T2.min(it.pause * 2);
            it.due = out.now + it.pause;
        }
    }
}

/// A response that starts or refreshes a dialog with the user agent at `here`.
pub fn response<'a>(request: &'a Message, code: u16, tag: &str, here: SocketAddr) -> Draft<'a> {
    let mut response = Draft::response(request, Status::new(code).unwrap(), tag);
    if code < 300 {
        response.copy(request, Name::RecordRoute).add(Name::Contact, format_args!("<sip:ua@{here}>"));
    }
    response
}

/// One end of an answered call.
pub struct Dialog {
    here: SocketAddr,
    /// The call taker's tag, by which both ends know it.
    pub tag: String,
    fields: [(Name, String); 3],
    target: String,
    route: Vec<String>,
    pub hang_up_at: Option<Time>,
    bye: Option<Repeater>,
    pub has_hung_up: bool,
    /// The final response to its BYE.
    pub bye_result: Option<u16>,
    pub was_hung_up_on: bool,
}

impl Dialog {
    pub fn of_caller(answer: &Message, here: SocketAddr) -> Self {
        let [from, to] = [Name::From, Name::To].map(|name| answer.get(name).unwrap().to_owned());
        let mut dialog = Self::new(answer, here, answer.tag(Name::To), from, to);
        dialog.route.reverse();
        dialog
    }

    pub fn of_call_taker(invite: &Message, here: SocketAddr, tag: &str) -> Self {
        let local = format!("{};tag={tag}", invite.get(Name::To).unwrap());
        Self::new(invite, here, tag, local, invite.get(Name::From).unwrap().to_owned())
    }

    fn new(first: &Message, here: SocketAddr, tag: &str, local: String, remote: String) -> Self {
        Self {
            here,
            tag: tag.to_owned(),
            fields: [(Name::From, local), (Name::To, remote), (Name::CallId, first.call_id().to_owned())],
            target: first.address(Name::Contact).uri.to_owned(),
            route: first.list(Name::RecordRoute).map(str::to_owned).collect(),
            hang_up_at: None,
            bye: None,
            has_hung_up: false,
            bye_result: None,
            was_hung_up_on: false,
        }
    }

    pub fn request(&self, method: &str, cseq: u32) -> Bytes {
        let mut request = Draft::request(method, &self.target);
        request.add(Name::Via, format_args!("SIP/2.0/UDP {};branch=z9hG4bK{method}{}", self.here, self.tag));
        request.set_all(Name::Route, &self.route).add(Name::CSeq, format_args!("{cseq} {method}"));
        self.fields.iter().for_each(|(name, value)| _ = request.add(*name, value));
        request.finish()
    }

    /// Takes a BYE, or the response to one.
    pub fn receive_bye(&mut self, message: &Message, out: &mut Outbox) {
        if message.status().is_none() {
            (self.was_hung_up_on, self.hang_up_at) = (true, None);
            out.messages.push((self.here, Draft::response(message, Status::OK, "").finish()));
        } else if code(message) >= 200 {
            self.bye = None;
            self.bye_result.get_or_insert(code(message));
        }
    }

    pub fn tick(&mut self, out: &mut Outbox) {
        if self.hang_up_at.take_if(|at| *at <= out.now).is_some() {
            (self.has_hung_up, self.bye) = (true, Repeater::start(self.here, self.request("BYE", 9), out));
        }
        Repeater::tick(&mut self.bye, out);
    }

    pub fn due(&self) -> Option<Time> {
        self.bye.as_ref().map(|bye| bye.due).or(self.hang_up_at)
    }
}
