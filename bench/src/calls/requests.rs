//! The requests of a whole call. Their transactions add the Via.

use std::fmt;
use std::net::SocketAddr;

use bluelight_sip::flow::{Flow, Here};
use bluelight_sip::{Address, Draft, Host, Message, Name, Uri};
use bytes::Bytes;

use super::accounts::Account;
use super::digest::{Challenge, Claim};
use crate::traffic::Call;

/// No extension is offered, so no server may ask for reliable provisional responses or session timers.
pub const METHODS: &str = "INVITE, ACK, CANCEL, BYE, OPTIONS, UPDATE";

/// A Call-ID. Each run has its own, since a server takes those of the last run for retransmissions.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct CallId {
    pub run: u64,
    pub serial: u64,
}

impl CallId {
    pub fn of(message: &Message) -> Option<Self> {
        let (serial, run) = message.call_id().split_once('-')?;
        Some(Self { run: u64::from_str_radix(run, 16).ok()?, serial: serial.parse().ok()? })
    }

    pub fn to_bytes(self) -> [u8; 16] {
        (u128::from(self.run) << 64 | u128::from(self.serial)).to_be_bytes()
    }

    pub fn from_bytes(bytes: &[u8; 16]) -> Self {
        let bits = u128::from_be_bytes(*bytes);
        Self { run: (bits >> 64) as u64, serial: bits as u64 }
    }
}

impl fmt::Display for CallId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:x}", self.serial, self.run)
    }
}

/// The value of a Contact at our end of `flow`.
pub fn contact(user: &str, flow: &Flow) -> String {
    let here = Here { flow, advertised: None };
    format!("<sip:{user}@{here}{}>", here.transport_parameter())
}

/// Who makes a call, and what the server has asked of them.
#[derive(Debug)]
pub struct Caller {
    pub id: CallId,
    pub user: String,
    pub flow: Flow,
    /// Where it listens for audio.
    pub audio: SocketAddr,
    pub sequence: u32,
    /// Those that the present request has met.
    pub challenges: Vec<Challenge>,
    /// The fields that answered them, which the ACK for a 2xx repeats (RFC 3261 section 13.2.2.4).
    credentials: Vec<(&'static str, String)>,
}

impl Caller {
    pub fn new(id: CallId, user: String, flow: Flow, audio: SocketAddr) -> Self {
        Self { id, user, flow, audio, sequence: 0, challenges: Vec::new(), credentials: Vec::new() }
    }

    pub fn invite(&mut self, call: &Call, uri: &str, domain: &str, account: Option<&Account>) -> Bytes {
        let (media_type, body) = call.body(self.audio);
        let mut invite = self.first_request("INVITE", uri, uri, domain);
        for (name, value) in call.body_fields() {
            invite.add_other(name, value);
        }
        self.authorize(&mut invite, "INVITE", uri, body.as_bytes(), account);
        invite.set_body(media_type, body.into_bytes()).finish()
    }

    pub fn register(&mut self, domain: &str, account: Option<&Account>) -> Bytes {
        let (uri, own) = (format!("sip:{domain}"), format!("sip:{}@{domain}", self.user));
        let mut register = self.first_request("REGISTER", &uri, &own, domain);
        self.authorize(&mut register, "REGISTER", &uri, b"", account);
        register.add(Name::Expires, 3600).finish()
    }

    pub fn ack(&self, answer: &Message) -> Bytes {
        let mut ack = in_dialog(answer, "ACK", answer.cseq().number);
        for (name, value) in &self.credentials {
            ack.add_other(name, value);
        }
        ack.finish()
    }

    pub fn bye(&mut self, answer: &Message, account: Option<&Account>) -> Bytes {
        self.sequence += 1;
        let mut bye = in_dialog(answer, "BYE", self.sequence);
        // A strict router changes the Request-URI, which is what credentials name.
        if !self.challenges.is_empty()
            && let Ok(plain) = Message::parse(bye.finish())
        {
            self.authorize(&mut bye, "BYE", plain.uri(), b"", account);
        }
        bye.finish()
    }

    fn first_request(&mut self, method: &str, uri: &str, to: &str, domain: &str) -> Draft<'static> {
        self.sequence += 1;
        let tag = (self.id.run >> 32) + self.id.serial;
        let mut request = Draft::request(method, uri);
        request
            .add(Name::MaxForwards, 70)
            .add(Name::From, format_args!("<sip:{}@{domain}>;tag={tag:x}", self.user))
            .add(Name::To, format_args!("<{to}>"))
            .add(Name::CallId, self.id)
            .add(Name::CSeq, format_args!("{} {method}", self.sequence))
            .add(Name::Contact, contact(&self.user, &self.flow))
            .add(Name::Allow, METHODS);
        request
    }

    fn authorize(
        &mut self,
        request: &mut Draft<'_>,
        method: &str,
        uri: &str,
        body: &[u8],
        account: Option<&Account>,
    ) {
        self.credentials.clear();
        let Some(Account { login, password: Some(password), .. }) = account else { return };
        for challenge in &mut self.challenges {
            let client_nonce = &format!("{}-{}", self.id, self.sequence);
            let value = challenge.answer(&Claim { login, password, method, uri, body, client_nonce });
            request.add_other(challenge.field, &value);
            self.credentials.push((challenge.field, value));
        }
    }
}

/// A request in the dialog that the 2xx `answer` made (RFC 3261 section 12.2.1.1).
pub fn in_dialog<'a>(answer: &'a Message, method: &str, sequence: u32) -> Draft<'a> {
    let mut routes: Vec<&str> = answer.list(Name::RecordRoute).collect();
    routes.reverse();
    let target = match answer.address(Name::Contact).uri {
        "" => answer.address(Name::To).uri,
        contact => contact,
    };
    let mut request = Draft::request(method, target);
    if !routes.is_empty() {
        request.route(method, target, &routes);
    }
    request
        .add(Name::MaxForwards, 70)
        .copy(answer, Name::From)
        .copy(answer, Name::To)
        .copy(answer, Name::CallId)
        .add(Name::CSeq, format_args!("{sequence} {method}"));
    request
}

/// The way for the requests in a dialog. The target is the callers' outbound proxy (RFC 3261 section 8.1.2), so no
/// answer can make them signal to a host that the user didn't name. A route may only choose another of its UDP ports.
pub fn dialog_flow(answer: &Message, first: &Flow) -> Flow {
    if !first.is_reliable()
        && let Some(route) = answer.list(Name::RecordRoute).last()
        && let Some(uri) = Uri::parse(Address::parse(route).uri)
        && uri.host == Host::Address(first.peer.ip())
        && uri.parameter("transport").is_none_or(|transport| transport.eq_ignore_ascii_case("udp"))
        && !uri.is_secure()
    {
        return Flow::new(first.transport, first.local, (first.peer.ip(), uri.port.unwrap_or(5060)).into());
    }
    first.clone()
}

/// Who answered, without parameters: the centre that Bluelight names for a test call, else the identity that the
/// network asserts, else the Contact.
pub fn answerer(answer: &Message) -> String {
    let mut uris = [Name::OwnCentre, Name::AssertedIdentity, Name::Contact]
        .into_iter()
        .map(|name| answer.address(name).uri);
    let uri = uris.find(|uri| !uri.is_empty()).unwrap_or("unknown");
    let host = uri.find('@').unwrap_or(0);
    let end = uri[host..].find([';', '?']).map_or(uri.len(), |at| host + at);
    uri[..uri.floor_char_boundary(end.min(200))].to_owned()
}
