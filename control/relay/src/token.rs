//! The signed token in the relay's Record-Route. It holds all that is needed to forward a dialog's later
//! requests, so dialogs outlive the process, and it leads only to the other end of the call it was made for.
//!
//! It is written in base 32, because a peer may change the letter case of a URI's parameters (RFC 3261 section
//! 19.1.4). The same bytes in base 64, as version 0.1 wrote them, open too.

use std::net::{IpAddr, SocketAddr};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bluelight_classifier::handoff::{ROUTE_PARAMETER, ReturnPath};
use bluelight_records::RecordId;
use bluelight_sip::{Address, Flow, Message, Name, Transport, Uri};
use data_encoding::BASE32_NOPAD;
use ring::hmac;
use subtle::ConstantTimeEq;

use crate::leg::Party;

const VERSION: u8 = 1;
const SIGNATURE_BYTES: usize = 16;

#[derive(Clone, Debug, Eq, PartialEq)]
pub(crate) struct Token {
    pub call: RecordId,
    /// The end that a request with this token goes to.
    pub towards: Party,
    /// The ways there. None if the call is anchored, and so can't go on without its stored state.
    pub flows: Vec<Flow>,
}

/// The secret that signs tokens. Processes that share it can serve each other's dialogs.
#[derive(Debug)]
pub struct RouteKey {
    own: hmac::Key,
    /// The keys of a cluster's other nodes, which open tokens and sign none.
    others: Vec<hmac::Key>,
}

impl RouteKey {
    /// A key made of `secret`.
    pub fn new(secret: &[u8]) -> Self {
        Self { own: hmac::Key::new(hmac::HMAC_SHA256, secret), others: Vec::new() }
    }

    pub(crate) fn accept(&mut self, secrets: &[Vec<u8>]) {
        self.others = secrets.iter().map(|secret| Self::new(secret).own).collect();
    }

    pub(crate) fn seal(&self, token: &Token, call_id: &str) -> String {
        let mut bytes = vec![VERSION, token.towards as u8];
        bytes.extend(token.call.0.to_be_bytes());
        token.flows.iter().for_each(|flow| put_flow(&mut bytes, flow));
        let signature = Self::sign(&self.own, &bytes, call_id);
        bytes.extend(&signature.as_ref()[..SIGNATURE_BYTES]);
        BASE32_NOPAD.encode(&bytes)
    }

    /// `None` unless this key sealed `text` for this Call-ID.
    pub(crate) fn open(&self, text: &str, call_id: &str) -> Option<Token> {
        let bytes = BASE32_NOPAD.decode(text.to_ascii_uppercase().as_bytes()).ok();
        let opened = bytes.and_then(|bytes| self.verify(&bytes, call_id));
        opened.or_else(|| self.verify(&URL_SAFE_NO_PAD.decode(text).ok()?, call_id))
    }

    fn verify(&self, bytes: &[u8], call_id: &str) -> Option<Token> {
        let (content, signature) = bytes.split_last_chunk::<SIGNATURE_BYTES>()?;
        let has_signed =
            |key| Self::sign(key, content, call_id).as_ref()[..SIGNATURE_BYTES].ct_eq(signature).into();
        if ![&self.own].into_iter().chain(&self.others).any(has_signed) {
            return None;
        }
        let mut fields = Fields(content);
        let [VERSION, party] = fields.take()? else { return None };
        let call = RecordId(u128::from_be_bytes(fields.take()?));
        let mut flows = Vec::new();
        while !fields.0.is_empty() {
            flows.push(fields.flow()?);
        }
        Some(Token { call, towards: if party == 0 { Party::Caller } else { Party::Centre }, flows })
    }

    fn sign(key: &hmac::Key, content: &[u8], call_id: &str) -> hmac::Tag {
        let mut context = hmac::Context::with_key(key);
        for part in [&(content.len() as u32).to_be_bytes(), content, call_id.as_bytes()] {
            context.update(part);
        }
        context.sign()
    }
}

/// The token in a Route or Record-Route value.
pub(crate) fn token_in(route: &str) -> Option<&str> {
    token_in_uri(Address::parse(route).uri)
}

/// The token in a URI. A strict router puts the relay's in the Request-URI.
pub(crate) fn token_in_uri(uri: &str) -> Option<&str> {
    // Most URIs have no parameter at all.
    uri.contains('=').then_some(())?;
    Uri::parse(uri)?.parameter(ROUTE_PARAMETER)
}

/// The token that a request is routed by.
pub(crate) fn token_of(request: &Message) -> Option<&str> {
    token_in_uri(request.uri()).or_else(|| request.list(Name::Route).find_map(token_in))
}

fn put_flow(bytes: &mut Vec<u8>, flow: &Flow) {
    let put_sized = |bytes: &mut Vec<u8>, field: &[u8]| {
        let field = &field[..field.len().min(255)];
        bytes.push(field.len() as u8);
        bytes.extend(field);
    };
    bytes.extend([flow.transport as u8, flow.wire.is_some().into()]);
    for address in [flow.local, flow.peer] {
        match address.ip() {
            IpAddr::V4(ip) => put_sized(bytes, &ip.octets()),
            IpAddr::V6(ip) => put_sized(bytes, &ip.octets()),
        }
        bytes.extend(address.port().to_be_bytes());
    }
    bytes.extend(flow.listens_on.to_be_bytes());
    put_sized(bytes, flow.name.as_deref().unwrap_or_default().as_bytes());
    put_sized(bytes, flow.wire.as_ref().map_or(&[], ReturnPath::as_bytes));
}

struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    fn sized(&mut self) -> Option<&'a [u8]> {
        let [length] = self.take()?;
        self.0.split_off(..usize::from(length))
    }

    fn address(&mut self) -> Option<SocketAddr> {
        let octets = self.sized()?;
        let v6 = |_| <[u8; 16]>::try_from(octets).map(IpAddr::from);
        let ip = <[u8; 4]>::try_from(octets).map(IpAddr::from).or_else(v6).ok()?;
        Some(SocketAddr::new(ip, u16::from_be_bytes(self.take()?)))
    }

    fn flow(&mut self) -> Option<Flow> {
        let [transport, on_wire] = self.take()?;
        Some(Flow {
            transport: *Transport::ALL.get(usize::from(transport))?,
            local: self.address()?,
            peer: self.address()?,
            listens_on: u16::from_be_bytes(self.take()?),
            name: Some(str::from_utf8(self.sized()?).ok()?).filter(|name| !name.is_empty()).map(Into::into),
            wire: Some(ReturnPath::new(self.sized()?)?).filter(|_| on_wire != 0),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn token() -> Token {
        let flow = |transport, peer: &str| {
            Flow::new(transport, "192.0.2.2:5060".parse().unwrap(), peer.parse().unwrap())
        };
        let diverted = Flow { wire: ReturnPath::new(&[7; 14]), ..flow(Transport::Udp, "192.0.2.1:4000") };
        let secure = Flow { name: Some("psap.example".into()), ..flow(Transport::Tls, "[2001:db8::1]:5061") };
        Token { call: RecordId(9), towards: Party::Centre, flows: vec![diverted, secure] }
    }

    #[test]
    fn a_token_opens_only_whole_with_its_key_and_call() {
        let key = RouteKey::new(b"one");
        let text = key.seal(&token(), "call");
        assert_eq!(key.open(&text, "call"), Some(token()));
        assert_eq!(key.open(&text, "other call"), None);
        assert_eq!(RouteKey::new(b"two").open(&text, "call"), None);
        for at in 0..text.len() {
            let mut forged = text.clone();
            forged.replace_range(at..=at, if text.as_bytes()[at] == b'A' { "B" } else { "A" });
            assert_eq!((key.open(&forged, "call"), key.open(&text[..at], "call")), (None, None), "{at}");
        }
    }

    #[test]
    fn version_1_keeps_its_bytes() {
        let sealed = "AQEAAAAAAAAAAAAAAAAAAAAJAAEEwAACAhPEBMAAAgEPoA-gAA4HBwcHBwcHBwcHBwcHBwIABMAAAgIT\
                      xBAgAQ24AAAAAAAAAAAAAAABE8UTxQxwc2FwLmV4YW1wbGUAJeCtYCCv5HrVywO9qAVuug";
        let key = RouteKey::new(b"one");
        assert_eq!(key.open(sealed, "call"), Some(token()));
        let bytes = BASE32_NOPAD.decode(key.seal(&token(), "call").as_bytes()).unwrap();
        assert_eq!(URL_SAFE_NO_PAD.encode(bytes), sealed);
    }
}
