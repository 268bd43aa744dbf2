//! Hides a caller who withheld their identity. A number can be in any field, so what isn't known to be
//! harmless stays behind.

use bluelight_records::{Caller, Record};
use bluelight_sip::{Address, Draft, Message, Name, Sdp, mime};
use serde::{Deserialize, Serialize};

use crate::new_call::user_in;

/// What a call needs in order to work. From, To and Call-ID are replaced afterwards.
const NEEDED: [Name; 16] = [
    Name::From,
    Name::To,
    Name::CallId,
    Name::CSeq,
    Name::MaxForwards,
    Name::Accept,
    Name::Allow,
    Name::Event,
    Name::Expires,
    Name::MinSe,
    Name::RAck,
    Name::RSeq,
    Name::Require,
    Name::SessionExpires,
    Name::SubscriptionState,
    Name::Supported,
];

/// Bodies that the caller means the centre to have: what they type, and the keys they press.
const OWN_WORDS: [&str; 3] = ["text/plain", "application/dtmf-relay", "application/dtmf"];

/// The digits that every spelling of a number ends with, national or international.
const SIGNIFICANT_DIGITS: usize = 9;

/// A shorter secret turns up by chance in fields that the call needs, such as `100` in `100rel`.
const TELLING_LENGTH: usize = 6;

/// The caller's numbers and names, in lower case and without separators.
#[derive(Debug, Deserialize, Serialize)]
#[serde(transparent)]
pub(crate) struct Mask(Vec<String>);

fn folded(text: &str) -> String {
    text.chars().filter(|character| character.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

impl Mask {
    pub fn new(request: &Message, caller: &Caller) -> Self {
        let fields = [Name::From, Name::Contact, Name::AssertedIdentity, Name::PreferredIdentity];
        let addresses = fields.into_iter().flat_map(|name| request.list(name).take(2)).map(Address::parse);
        let users = addresses.filter_map(|address| user_in(address.uri));
        let secrets = users.chain(caller.number.clone()).chain(caller.name.clone()).map(|text| {
            let text = folded(&text);
            let is_number = text.bytes().all(|byte| byte.is_ascii_digit());
            if is_number { text[text.len().saturating_sub(SIGNIFICANT_DIGITS)..].to_owned() } else { text }
        });
        Self(secrets.filter(|secret| !secret.is_empty() && secret != "anonymous").collect())
    }

    fn betrays(&self, text: &str, shortest: usize) -> bool {
        let text = folded(text);
        self.0.iter().any(|secret| secret.len() >= shortest && text.contains(secret))
    }

    /// Strips a copy of a message from the caller. It is left without Via and Contact.
    pub fn apply(&self, draft: &mut Draft, message: &Message) {
        draft.retain(|name, raw| {
            NEEDED[..5].contains(&name)
                || (NEEDED.contains(&name) && !self.betrays(&String::from_utf8_lossy(raw), TELLING_LENGTH))
        });
        if let Some(status) = message.status() {
            draft.restate(status);
        }
        let parts = mime::parts(message.get(Name::ContentType), message.content());
        match (Sdp::of(message), parts.into_iter().find(|part| OWN_WORDS.contains(&part.media_type.as_str())))
        {
            (Some(sdp), _) => draft.set_body(Sdp::TYPE, self.hide(&sdp).into_bytes()),
            (None, Some(part)) => {
                let charset = part.charset.map(|charset| format!(";charset={charset}")).unwrap_or_default();
                draft.set_body(&(part.media_type + &charset), part.body.into_owned())
            }
            (None, None) => draft.set_body("", Vec::new()),
        };
    }

    pub fn hide(&self, sdp: &Sdp) -> Sdp {
        sdp.anonymous(|line| self.betrays(line, TELLING_LENGTH))
    }

    /// Gives the first request its anonymous identity (RFC 3323 section 4.1.1.3), and returns its Call-ID.
    pub fn introduce(&self, draft: &mut Draft, request: &Message, record: &Record) -> String {
        let call_id = Some(request.call_id()).filter(|call_id| !self.betrays(call_id, 3));
        let call_id = call_id.map_or_else(|| record.id.to_string(), str::to_owned);
        draft.set(
            Name::From,
            format_args!("\"Anonymous\" <sip:anonymous@anonymous.invalid>;tag={}", record.id),
        );
        if self.betrays(request.get(Name::To).unwrap_or_default(), TELLING_LENGTH) {
            draft.set(Name::To, format_args!("<{}>", record.service));
        }
        draft.set(Name::CallId, &call_id).add(Name::Privacy, "id");
        call_id
    }
}
