//! A message being written. Fields that are copied keep their bytes and their order.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::Write;

use bytes::Bytes;

use crate::message::CONTENT_ENCODING;
use crate::{Address, Message, Name, Sdp, Status, Uri};

/// A message to send. [`finish`](Self::finish) writes Content-Length.
#[derive(Clone, Debug)]
pub struct Draft<'a> {
    first_line: Cow<'a, [u8]>,
    fields: Vec<(Name, Cow<'a, [u8]>)>,
    body: Cow<'a, [u8]>,
}

impl<'a> Draft<'a> {
    /// A copy of `message`.
    pub fn of(message: &'a Message) -> Self {
        let mut fields = Vec::with_capacity(24);
        fields.extend(message.raw_fields().map(|(name, raw)| (name, Cow::Borrowed(raw))));
        Self { first_line: message.first_line().into(), fields, body: message.body().into() }
    }

    /// A request with no fields yet.
    pub fn request(method: &str, uri: &str) -> Self {
        let mut draft =
            Self { first_line: Cow::default(), fields: Vec::with_capacity(12), body: Cow::default() };
        draft.retarget(method, uri);
        draft
    }

    /// A response to `request` (RFC 3261 section 8.2.6). To gets `tag` if it has none.
    pub fn response(request: &'a Message, status: Status, tag: &str) -> Self {
        let first_line = format!("SIP/2.0 {status} {}", status.phrase()).into_bytes().into();
        let mut draft = Self { first_line, fields: Vec::with_capacity(12), body: Cow::default() };
        draft.copy(request, Name::Via).answer(request, tag);
        draft
    }

    /// Takes From, To, Call-ID and CSeq from `request`. To gets `tag` if it has none.
    pub fn answer(&mut self, request: &'a Message, tag: &str) -> &mut Self {
        for name in [Name::From, Name::To, Name::CallId, Name::CSeq] {
            self.copy(request, name);
        }
        if !tag.is_empty()
            && request.tag(Name::To).is_empty()
            && let Some((_, to)) = self.fields.iter_mut().find(|(name, _)| *name == Name::To)
        {
            to.to_mut().extend(b";tag=".iter().chain(tag.as_bytes()));
        }
        self
    }

    /// Replaces the first line with a request line.
    pub fn retarget(&mut self, method: &str, uri: &str) -> &mut Self {
        self.first_line = one_line(format_args!("{method} {uri} SIP/2.0")).into();
        self
    }

    /// Writes the Request-URI and Route that lead through `routes` to `target`. A strict router must find itself
    /// in the Request-URI, and the target then goes last in Route (RFC 3261 section 16.6, step 6).
    pub fn route(&mut self, method: &str, target: &str, routes: &[impl AsRef<str>]) -> &mut Self {
        let routes = routes.iter().map(AsRef::as_ref);
        match routes.clone().next().map(|first| Address::parse(first).uri) {
            Some(first) if is_strict_router(first) => {
                let target = format!("<{target}>");
                let routes: Vec<&str> = routes.skip(1).collect();
                self.retarget(method, first).set_all(Name::Route, routes.into_iter().chain([target.as_str()]))
            }
            _ => self.retarget(method, target).set_all(Name::Route, routes),
        }
    }

    /// Replaces the first line with a status line.
    pub fn restate(&mut self, status: Status) -> &mut Self {
        self.first_line = one_line(format_args!("SIP/2.0 {status} {}", status.phrase())).into();
        self
    }

    /// Keeps only the fields for which `keep` holds.
    pub fn retain(&mut self, mut keep: impl FnMut(Name, &[u8]) -> bool) -> &mut Self {
        self.fields.retain(|(name, raw)| keep(*name, raw));
        self
    }

    /// Removes every field of this name.
    pub fn remove(&mut self, name: Name) -> &mut Self {
        self.retain(|found, _| found != name)
    }

    /// Removes every field of this name, whether or not it has a [`Name`].
    pub fn remove_spelt(&mut self, spelling: &str) -> &mut Self {
        let is_it = |raw: &[u8]| {
            raw.split(|byte| *byte == b':')
                .next()
                .is_some_and(|it| it.trim_ascii().eq_ignore_ascii_case(spelling.as_bytes()))
        };
        match Name::of(spelling) {
            Name::Other => self.retain(|name, raw| name != Name::Other || !is_it(raw)),
            name => self.remove(name),
        }
    }

    /// Adds a field of any name after all others.
    pub fn add_spelt(&mut self, spelling: &str, value: impl Display) -> &mut Self {
        self.fields.push((Name::of(spelling), one_line(format_args!("{spelling}: {value}")).into()));
        self
    }

    /// Adds a field after all others.
    pub fn add(&mut self, name: Name, value: impl Display) -> &mut Self {
        self.fields.push(field(name, value));
        self
    }

    /// Leaves one field of this name, with this value.
    pub fn set(&mut self, name: Name, value: impl Display) -> &mut Self {
        self.set_all(name, [value])
    }

    /// Replaces the fields of this name, where they stood, with one field for each value.
    pub fn set_all(&mut self, name: Name, values: impl IntoIterator<Item = impl Display>) -> &mut Self {
        self.replace(name, values.into_iter().map(|value| field(name, value)))
    }

    /// Replaces the fields of this name, where they stood, with those of `message`.
    pub fn copy(&mut self, message: &'a Message, name: Name) -> &mut Self {
        let fields = message.raw_fields().filter(|(found, _)| *found == name);
        self.replace(name, fields.map(|(name, raw)| (name, Cow::Borrowed(raw))))
    }

    fn replace(&mut self, name: Name, fields: impl Iterator<Item = (Name, Cow<'a, [u8]>)>) -> &mut Self {
        let position = self.fields.iter().position(|(found, _)| *found == name);
        let position = position.unwrap_or(if name == Name::Via { 0 } else { self.fields.len() });
        let kept = self.remove(name).fields.len();
        self.fields.extend(fields);
        self.fields[position..].rotate_left(kept - position);
        self
    }

    /// Replaces the body and its type. An empty body has no type.
    pub fn set_body(&mut self, media_type: &str, body: impl Into<Cow<'a, [u8]>>) -> &mut Self {
        self.body = body.into();
        CONTENT_ENCODING.iter().for_each(|spelling| _ = self.remove_spelt(spelling));
        self.set_all(Name::ContentType, (!self.body.is_empty()).then_some(media_type))
    }

    /// Replaces the body with a session description, or with none.
    pub fn set_sdp(&mut self, sdp: Option<Sdp>) -> &mut Self {
        self.set_body(Sdp::TYPE, sdp.map(Sdp::into_bytes).unwrap_or_default())
    }

    /// The bytes to send.
    pub fn finish(&self) -> Bytes {
        let fields = self.fields.iter().filter(|(name, _)| *name != Name::ContentLength);
        let lines = [&self.first_line].into_iter().chain(fields.map(|(_, raw)| raw));
        let length = lines.clone().map(|line| line.len() + 2).sum::<usize>() + 32 + self.body.len();
        let mut bytes = Vec::with_capacity(length);
        for line in lines {
            bytes.extend_from_slice(line);
            bytes.extend_from_slice(b"\r\n");
        }
        let _ = write!(bytes, "Content-Length: {}\r\n\r\n", self.body.len());
        bytes.extend_from_slice(&self.body);
        bytes.into()
    }
}

fn is_strict_router(uri: &str) -> bool {
    Uri::parse(uri).is_some_and(|uri| uri.parameter("lr").is_none())
}

fn field(name: Name, value: impl Display) -> (Name, Cow<'static, [u8]>) {
    (name, one_line(format_args!("{}: {value}", name.as_str())).into())
}

/// Every line that the relay composes passes through here, so no text can start another.
fn one_line(text: std::fmt::Arguments) -> Vec<u8> {
    let mut line = Vec::with_capacity(96);
    let _ = line.write_fmt(text);
    line.iter_mut().filter(|byte| **byte < b' ').for_each(|byte| *byte = b' ');
    line
}

#[cfg(test)]
mod tests {
    use super::*;

    fn copied(text: &'static [u8]) -> Bytes {
        Draft::of(&Message::parse(Bytes::from_static(text)).unwrap()).finish()
    }

    #[test]
    fn escapes_unknown_fields_and_bodies_keep_their_bytes() {
        let text = b"INFO sip:%61%25b@c SIP/2.0\r\nf:<sip:%2541@d>\r\nX-\t:  \x93\r\n \xfa \r\nContent-Length: 3\r\n\r\n\0\xff\n";
        assert_eq!(copied(text), &text[..]);
    }

    #[test]
    fn a_reason_phrase_is_kept() {
        let text = "SIP/2.0 486 ただいま 混雑\r\nContent-Length: 0\r\n\r\n".as_bytes();
        assert_eq!(copied(text), text);
    }

    #[test]
    fn a_value_cannot_start_another_field() {
        let bytes = Draft::request("BYE", "sip:a").add(Name::To, "x\r\nVia: y").finish();
        assert_eq!(bytes, "BYE sip:a SIP/2.0\r\nTo: x  Via: y\r\nContent-Length: 0\r\n\r\n");
    }
}
