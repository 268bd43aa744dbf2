//! The requests of a whole call. Those of ordinary calls all have the same length, so that a port can bundle them.

use std::fmt::Write;
use std::net::SocketAddr;

use bluelight_classifier::sip::Message;
use bluelight_sip::flow::Flow;

use super::accounts::Account;
use super::dialog::Dialog;
use super::digest::{Challenge, Claim};
use super::responses::{ALLOW, contact, finish};
use crate::traffic::Call;

/// A Call-ID. Each run has its own, since a server takes those of the last run for retransmissions.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct CallId {
    pub serial: u64,
    pub run: u64,
}

impl CallId {
    pub fn of(message: &Message<'_>) -> Option<Self> {
        let digits = str::from_utf8(message.call_id()?).ok()?;
        Some(Self::from_bits(u128::from_str_radix(digits, 16).ok()?))
    }

    pub fn to_bits(self) -> u128 {
        u128::from(self.serial) << 64 | u128::from(self.run)
    }

    pub fn from_bits(bits: u128) -> Self {
        Self { serial: (bits >> 64) as u64, run: bits as u64 }
    }

    fn digits(self) -> String {
        let digit = |place: u32| b"0123456789abcdef"[(self.to_bits() >> (4 * place)) as usize & 15];
        String::from_utf8((0..32).rev().map(digit).collect()).unwrap_or_default()
    }
}

/// Who makes a call, and what the server has asked of them.
#[derive(Debug)]
pub struct Caller {
    pub id: CallId,
    pub flow: Flow,
    /// Where it listens for audio.
    pub audio: SocketAddr,
    /// That of the latest request.
    pub sequence: u32,
    /// Those that the present request has met.
    pub challenges: Vec<Challenge>,
    user: String,
    /// The Call-ID and our address, as text.
    digits: String,
    address: String,
    /// The fields that answered the challenges, which the ACK for a 2xx repeats (RFC 3261 section 13.2.2.4).
    credentials: String,
}

impl Caller {
    pub fn new(id: CallId, user: String, flow: Flow, audio: SocketAddr) -> Self {
        let (mut address, (challenges, credentials)) = (String::with_capacity(48), Default::default());
        let _ = write!(address, "{}", flow.local);
        Self { id, flow, audio, sequence: 0, challenges, user, digits: id.digits(), address, credentials }
    }

    pub fn contact(&self) -> String {
        contact(&self.user, &self.address, &self.flow)
    }

    pub fn invite(&mut self, call: &Call, uri: &str, domain: &str, account: Option<&Account>) -> Vec<u8> {
        let (media_type, body) = call.body(self.audio);
        let mut invite = self.first_request("INVITE", uri, uri, domain);
        call.body_fields().iter().for_each(|(name, value)| invite.extend([name, ": ", value, "\r\n"]));
        self.authorize("INVITE", uri, &body, account);
        self.end(invite, media_type, &body)
    }

    pub fn register(&mut self, domain: &str, account: Option<&Account>) -> Vec<u8> {
        let (uri, own) = (format!("sip:{domain}"), format!("sip:{}@{domain}", self.user));
        let register = self.first_request("REGISTER", &uri, &own, domain) + "Expires: 3600\r\n";
        self.authorize("REGISTER", &uri, "", account);
        self.end(register, "", "")
    }

    /// The ACK for the 2xx to the INVITE with this sequence number.
    pub fn ack(&self, dialog: &Dialog, sequence: u32) -> Vec<u8> {
        self.end(self.head("ACK", &dialog.uri, sequence, &dialog.tag) + &dialog.fields, "", "")
    }

    pub fn bye(&mut self, dialog: &Dialog, account: Option<&Account>) -> Vec<u8> {
        self.sequence = self.sequence.saturating_add(1);
        self.authorize("BYE", &dialog.uri, "", account);
        self.end(self.head("BYE", &dialog.uri, self.sequence, &dialog.tag) + &dialog.fields, "", "")
    }

    fn first_request(&mut self, method: &str, uri: &str, to: &str, domain: &str) -> String {
        self.sequence += 1;
        let (mut request, tag) = (self.head(method, uri, self.sequence, b""), &self.digits[8..24]);
        request.extend(["From: <sip:", &self.user, "@", domain, ">;tag=", tag, "\r\nTo: <", to, ">\r\n"]);
        request.extend(["Call-ID: ", &self.digits, "\r\n", &self.contact(), ALLOW]);
        request
    }

    /// The branch tells apart each request of each dialog of a call.
    fn head(&self, method: &str, uri: &str, sequence: u32, callee_tag: &[u8]) -> String {
        let (mut head, transport) = (String::with_capacity(768), self.flow.transport.as_str());
        let mix = |hash: u32, byte: u8| hash.wrapping_mul(0x0100_0193) ^ u32::from(byte);
        let request = method.bytes().chain(callee_tag.iter().copied()).fold(sequence, mix);
        head.extend([method, " ", uri, " SIP/2.0\r\nVia: SIP/2.0/", transport, " ", &self.address]);
        head.extend([";branch=z9hG4bK", &self.digits]);
        let _ =
            write!(head, "{:x};rport\r\nMax-Forwards: 70\r\nCSeq: {sequence} ", u64::from(request) | 1 << 32);
        head + method + "\r\n"
    }

    fn end(&self, head: String, media_type: &str, body: &str) -> Vec<u8> {
        let mut request = (head + &self.credentials).into_bytes();
        finish(&mut request, media_type, body);
        request
    }

    fn authorize(&mut self, method: &str, uri: &str, body: &str, account: Option<&Account>) {
        self.credentials.clear();
        let Some(Account { login, password: Some(password), .. }) = account else { return };
        for challenge in &mut self.challenges {
            let (body, client_nonce) = (body.as_bytes(), &format!("{}{}", self.digits, self.sequence));
            let value = challenge.answer(&Claim { login, password, method, uri, body, client_nonce });
            self.credentials.extend([challenge.field, ": ", &value, "\r\n"]);
        }
    }
}
