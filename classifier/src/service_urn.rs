//! Service URNs: RFC 5031's `urn:service:`, and `urn:emergency:service:` with its older spelling
//! `urn:nena:service:`.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize, Serializer};

use crate::Class;
use crate::sip::Unescaped;

/// 3GPP TS 22.101 section 10.1.1: every handset treats these as emergency numbers.
pub(crate) const EVERYWHERE: [&str; 2] = ["112", "911"];

const RFC_5031: &str = "urn:service:";
const EMERGENCY: &str = "urn:emergency:service:";

/// A service URN in canonical form: lower case, unescaped, labels joined by dots, `nena` spelt `emergency`.
///
/// It is stored inline, so the packet path can make one. Labels that don't fit in
/// [`CAPACITY`](Self::CAPACITY) bytes are dropped from the right, which leaves a parent service.
#[derive(Clone, Copy, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd)]
#[serde(try_from = "String")]
pub struct ServiceUrn {
    /// ASCII, padded with zeros.
    text: [u8; Self::CAPACITY],
    length: u8,
}

/// Text that is not a [`ServiceUrn`].
#[derive(Debug, Eq, PartialEq, thiserror::Error)]
#[error("{0:?} is not a service URN: write one such as urn:service:sos or urn:service:sos.fire")]
pub struct NotAServiceUrn(String);

impl ServiceUrn {
    /// The longest URN kept, in bytes.
    pub const CAPACITY: usize = 78;

    /// The general emergency service.
    pub const SOS: Self = Self::literal("urn:service:sos");

    /// A test of the general emergency service.
    pub const TEST_SOS: Self = Self::literal("urn:service:test.sos");

    /// `canonical` must be in canonical form and fit.
    pub(crate) const fn literal(canonical: &str) -> Self {
        let mut text = [0; Self::CAPACITY];
        text.split_at_mut(canonical.len()).0.copy_from_slice(canonical.as_bytes());
        Self { text, length: canonical.len() as u8 }
    }

    /// Reads a URN as senders write it: in any letter case, with escapes, with `:` or `.` between labels,
    /// with `services` for `service`, and with parameters or a host after it.
    pub fn parse(text: &[u8]) -> Option<Self> {
        // Room for every byte that we keep to be escaped. A label cut short here is too long to keep.
        let text = &text[..text.len().min(8 * Self::CAPACITY)];
        let mut labels = Labels { rest: Unescaped::new(text), ended: false };
        if !labels.rest.by_ref().take(4).map(|byte| byte.to_ascii_lowercase()).eq(*b"urn:") {
            return None;
        }
        let mut buffer = [0; Self::CAPACITY];
        let mut urn = match labels.next(&mut buffer)? {
            b"service" | b"services" => Self::literal(RFC_5031),
            b"emergency" | b"nena" => match labels.next(&mut buffer)? {
                b"service" | b"services" => Self::literal(EMERGENCY),
                _ => return None,
            },
            _ => return None,
        };
        let namespace = urn.length;
        // Some phones write the number that was dialled in place of `sos`.
        let first = labels.next(&mut buffer)?;
        let is_number = EVERYWHERE.iter().any(|number| number.as_bytes() == first);
        if urn.push(if is_number { b"sos" } else { first }) {
            while labels.next(&mut buffer).is_some_and(|label| urn.push(label)) {}
        }
        match urn.as_str() {
            // What handsets send when the caller chose no category.
            "urn:service:unspecified" => Some(Self::SOS),
            _ => (urn.length > namespace).then_some(urn),
        }
    }

    fn push(&mut self, label: &[u8]) -> bool {
        let dot = usize::from(!self.as_bytes().ends_with(b":"));
        let start = usize::from(self.length);
        let Some(room) = self.text.get_mut(start..start + dot + label.len()) else { return false };
        room[..dot].fill(b'.');
        room[dot..].copy_from_slice(label);
        self.length += room.len() as u8;
        true
    }

    fn as_bytes(&self) -> &[u8] {
        &self.text[..usize::from(self.length)]
    }

    /// The canonical text.
    pub fn as_str(&self) -> &str {
        str::from_utf8(self.as_bytes()).unwrap_or_default()
    }

    /// The labels after the namespace: `sos.fire` for `urn:service:sos.fire`.
    pub fn path(&self) -> &str {
        self.as_str().rsplit(':').next().unwrap_or_default()
    }

    /// The service one level up, or `None` for a top-level service such as `urn:service:sos`.
    pub fn parent(&self) -> Option<Self> {
        self.as_str().rsplit_once('.').map(|(parent, _)| Self::literal(parent))
    }

    /// `Emergency` or `Test` for those branches, and `Normal` for any other, such as `counseling`.
    pub fn class(&self) -> Class {
        match self.path().split('.').next() {
            Some("sos") => Class::Emergency,
            Some("responder") if self.as_bytes().starts_with(EMERGENCY.as_bytes()) => Class::Emergency,
            Some("test") => Class::Test,
            _ => Class::Normal,
        }
    }
}

/// The labels of a URN, up to the first byte that can't be part of one.
struct Labels<'a> {
    rest: Unescaped<'a>,
    ended: bool,
}

impl Labels<'_> {
    /// The next label in lower case. One too long for `buffer` ends the URN.
    fn next<'b>(&mut self, buffer: &'b mut [u8]) -> Option<&'b [u8]> {
        let mut length = 0;
        while !self.ended {
            match self.rest.next() {
                Some(b':' | b'.') if length == 0 => {}
                Some(b':' | b'.') => break,
                Some(byte) if byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_') => {
                    *buffer.get_mut(length)? = byte.to_ascii_lowercase();
                    length += 1;
                }
                _ => self.ended = true,
            }
        }
        (length > 0).then(|| &buffer[..length])
    }
}

impl FromStr for ServiceUrn {
    type Err = NotAServiceUrn;

    fn from_str(text: &str) -> Result<Self, NotAServiceUrn> {
        Self::parse(text.trim().as_bytes()).ok_or_else(|| NotAServiceUrn(text.to_owned()))
    }
}

impl TryFrom<String> for ServiceUrn {
    type Error = NotAServiceUrn;

    fn try_from(text: String) -> Result<Self, NotAServiceUrn> {
        text.parse()
    }
}

impl Serialize for ServiceUrn {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

impl fmt::Display for ServiceUrn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl fmt::Debug for ServiceUrn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_become_canonical() {
        for (text, canonical, class) in [
            ("URN:Service:SOS.Fire", "urn:service:sos.fire", Class::Emergency),
            ("urn%3Aservice%3a%73os", "urn:service:sos", Class::Emergency),
            ("urn:services.sos:police.;x=y@host", "urn:service:sos.police", Class::Emergency),
            ("urn:service:unspecified", "urn:service:sos", Class::Emergency),
            ("urn:nena:service:sos:call_taker", "urn:emergency:service:sos.call_taker", Class::Emergency),
            ("urn:emergency:service:responder.ems", "urn:emergency:service:responder.ems", Class::Emergency),
            ("urn:service:test:sos", "urn:service:test.sos", Class::Test),
            ("urn:service:responder.ems", "urn:service:responder.ems", Class::Normal),
            ("urn:service:911", "urn:service:sos", Class::Emergency),
            ("urn:service:112.fire", "urn:service:sos.fire", Class::Emergency),
            ("urn:service:9110", "urn:service:9110", Class::Normal),
            ("urn:service:test.911", "urn:service:test.911", Class::Test),
            ("urn:service:sos2", "urn:service:sos2", Class::Normal),
            ("urn:service:sos-x.fire", "urn:service:sos-x.fire", Class::Normal),
            ("urn:emergency:service:uid:msgid:5", "urn:emergency:service:uid.msgid.5", Class::Normal),
        ] {
            let urn: ServiceUrn = text.parse().unwrap();
            assert_eq!((urn.as_str(), urn.class()), (canonical, class), "{text}");
        }
    }

    #[test]
    fn other_names_are_not_service_urns() {
        for text in ["", "urn:", "urn:service:", "urn:emergency:uid:sos", "urn:uuid:sos", "urn.service.sos"] {
            assert_eq!(ServiceUrn::parse(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn an_overlong_urn_keeps_the_ancestor_that_fits() {
        for length in [70, 500] {
            let urn: ServiceUrn = format!("urn:service:sos.fire.{}.x", "a".repeat(length)).parse().unwrap();
            assert_eq!(urn.as_str(), "urn:service:sos.fire");
            assert_eq!(urn.parent(), Some(ServiceUrn::SOS));
        }
        assert_eq!(ServiceUrn::SOS.parent(), None);
    }
}
