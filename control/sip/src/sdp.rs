//! Session descriptions: the streams that they offer, and the changes that the relay makes when it stands in
//! for one end of a call.

use serde::{Deserialize, Serialize};

use crate::{Message, Name, mime};

const DIRECTIONS: [&str; 4] = ["a=sendrecv", "a=sendonly", "a=recvonly", "a=inactive"];

fn is_direction(line: &str) -> bool {
    DIRECTIONS.iter().any(|direction| direction.eq_ignore_ascii_case(line))
}

/// A session description (RFC 8866).
#[derive(Clone, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(transparent)]
pub struct Sdp(String);

impl Sdp {
    /// The media type.
    pub const TYPE: &str = "application/sdp";

    /// A description is kept for as long as its call lasts, so a longer one is not read.
    const MAX_BYTES: usize = 16 * 1024;

    /// The description in a message's body, or in a part of it.
    pub fn of(message: &Message) -> Option<Self> {
        let parts = mime::parts(message.get(Name::ContentType), message.content());
        let part = parts.iter().find(|part| part.media_type.eq_ignore_ascii_case(Self::TYPE))?;
        (part.body.len() <= Self::MAX_BYTES).then(|| Self::read(&part.body)).filter(|sdp| !sdp.0.is_empty())
    }

    /// Reads a body of any length, with any line ends.
    pub fn read(body: &[u8]) -> Self {
        Self::from_lines(String::from_utf8_lossy(body).lines().map(str::trim_ascii_end))
    }

    fn from_lines(lines: impl Iterator<Item = impl AsRef<str>>) -> Self {
        let lines = lines.filter(|line| !line.as_ref().is_empty());
        Self(lines.map(|line| format!("{}\r\n", line.as_ref())).collect())
    }

    /// The text.
    pub fn into_bytes(self) -> Vec<u8> {
        self.0.into_bytes()
    }

    /// The text of each stream after its `m=`, but for those that port 0 has removed.
    fn streams(&self) -> impl Iterator<Item = &str> {
        self.0.split("\nm=").skip(1).filter(|stream| stream.split_whitespace().nth(1) != Some("0"))
    }

    /// The medium of each stream, such as `audio`, with the languages that it may be in (RFC 8373).
    pub fn media(&self) -> impl Iterator<Item = (&str, Vec<&str>)> {
        self.streams().map(|stream| {
            let is_language =
                |name: &str| ["a=hlang-send", "a=hlang-recv"].iter().any(|it| it.eq_ignore_ascii_case(name));
            let lists =
                stream.lines().filter_map(|line| line.split_once(':')).filter(|(name, _)| is_language(name));
            let languages = lists.flat_map(|(_, list)| list.split_whitespace()).collect();
            (stream.split_whitespace().next().unwrap_or_default(), languages)
        })
    }

    /// Whether no stream may flow either way. A stream with no direction of its own has the session's, and a session
    /// with none flows both ways (RFC 8866 section 6.7).
    pub fn is_inactive(&self) -> bool {
        let is_stopped = |section: &str| {
            let direction = section.lines().map(str::trim_ascii_end).find(|line| is_direction(line))?;
            Some(direction.eq_ignore_ascii_case("a=inactive"))
        };
        match self.0.split_once("\nm=") {
            Some((session, _)) => {
                let by_default = is_stopped(session).unwrap_or(false);
                self.streams().all(|stream| is_stopped(stream).unwrap_or(by_default))
            }
            None => is_stopped(&self.0) == Some(true),
        }
    }

    /// The same streams, stopped (RFC 3264 section 8.4).
    pub fn inactive(&self) -> Self {
        let mut lines = Vec::new();
        let active = self.active();
        for line in active.0.lines() {
            if line.starts_with("m=") && lines.iter().any(|line: &&str| line.starts_with("m=")) {
                lines.push("a=inactive");
            }
            lines.push(line);
        }
        Self::from_lines(lines.into_iter().chain(["a=inactive"]))
    }

    /// The same streams, flowing both ways, which is the default.
    pub fn active(&self) -> Self {
        Self::from_lines(self.0.lines().filter(|line| !is_direction(line)))
    }

    /// An answer to this offer that declines every stream (RFC 3264 section 6).
    pub fn declined(&self) -> Self {
        let session = ["v=0", "o=- 1 1 IN IP4 0.0.0.0", "s=-", "c=IN IP4 0.0.0.0", "t=0 0"].map(String::from);
        let streams = self.0.lines().filter(|line| line.starts_with("m=")).map(|line| {
            let words = line.split(' ').enumerate().map(|(index, word)| if index == 1 { "0" } else { word });
            words.collect::<Vec<_>>().join(" ")
        });
        Self::from_lines(session.into_iter().chain(streams))
    }

    /// This description as the next version of `previous`, which its receiver saw last: the same origin,
    /// and a version that rises only with a change (RFC 3264 section 8).
    pub fn following(&self, previous: &Self) -> Self {
        let is_origin = |line: &&str| line.starts_with("o=");
        let changed =
            !self.0.lines().filter(|l| !is_origin(l)).eq(previous.0.lines().filter(|l| !is_origin(l)));
        let Some(origin) = previous.0.lines().find(is_origin) else { return self.clone() };
        let words = origin.split(' ').enumerate().map(|(index, word)| match word.parse::<u64>() {
            Ok(version) if index == 2 => version.saturating_add(changed.into()).to_string(),
            _ => word.to_owned(),
        });
        let origin = words.collect::<Vec<_>>().join(" ");
        Self::from_lines(self.0.lines().map(|line| if is_origin(&line) { origin.as_str() } else { line }))
    }

    /// The description without the lines that name a person, or in which `betrays` finds one.
    pub fn anonymous(&self, betrays: impl Fn(&str) -> bool) -> Self {
        Self::from_lines(self.0.lines().filter_map(|line| match line.split_once('=')? {
            ("o", origin) => {
                let version = origin.split(' ').nth(2).filter(|version| !betrays(version)).unwrap_or("1");
                Some(format!("o=- 1 {version} IN IP4 0.0.0.0"))
            }
            ("s", _) => Some("s=-".to_owned()),
            ("i" | "u" | "e" | "p", _) => None,
            ("a", attribute) if betrays(attribute) || attribute.contains("cname:") => None,
            _ => Some(line.to_owned()),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sdp(lines: &str) -> Sdp {
        Sdp::from_lines(lines.split('|'))
    }

    #[test]
    fn holding_stops_every_stream_and_raises_the_version_once() {
        let talking = sdp("v=0|o=a 5 7 IN IP4 h|m=audio 1 RTP/AVP 0|a=sendrecv|m=text 2 RTP/AVP 98");
        let held = talking.inactive().following(&talking);
        assert_eq!(
            held,
            sdp("v=0|o=a 5 8 IN IP4 h|m=audio 1 RTP/AVP 0|a=inactive|m=text 2 RTP/AVP 98|a=inactive")
        );
        assert_eq!(talking.inactive().following(&held), held);
        assert!(held.is_inactive() && !talking.is_inactive() && !held.active().is_inactive());
    }

    #[test]
    fn a_line_that_only_looks_like_a_direction_does_not_undo_a_hold() {
        assert!(sdp("v=0|a=sendrecv\x0b|m=audio 1 RTP/AVP 0|a=sendrecv\x0b").inactive().is_inactive());
    }

    #[test]
    fn an_anonymous_description_keeps_only_the_media() {
        let named = sdp("v=0|o=0300 0300 2 IN IP4 h|s=Taro|p=0300|m=audio 1 RTP/AVP 0|a=x:0300|a=ptime:20");
        let anonymous = named.anonymous(|line| line.contains("0300"));
        assert_eq!(anonymous, sdp("v=0|o=- 1 2 IN IP4 0.0.0.0|s=-|m=audio 1 RTP/AVP 0|a=ptime:20"));
    }
}
