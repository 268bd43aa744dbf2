//! Tells a centre which others a call has left, and why.

use bluelight_sip::{Address, Draft, Name, Uri, parameter, quoted};

use crate::route::{Diversion, Failure};

/// The centres that a call has left, for History-Info (RFC 7044).
#[derive(Debug, Default)]
pub(crate) struct History(Vec<String>);

impl History {
    /// Notes the centres that were passed over since the failure `after`.
    pub fn note_all(&mut self, diversions: &[Diversion], after: Option<Failure>) {
        let mut refusal = if let Some(Failure::Refused(status)) = after { Some(status.code()) } else { None };
        diversions.iter().for_each(|diversion| self.note(diversion, refusal.take()));
    }

    fn note(&mut self, diversion: &Diversion, refusal: Option<u16>) {
        let reason = format!("emergency;cause={};text={}", diversion.cause, quoted(&diversion.text));
        let mut entry = format!("{}?Reason={}", diversion.from, Uri::escape(&reason));
        entry.extend(refusal.map(|code| format!("&Reason=SIP%3Bcause%3D{code}")));
        self.0.push(entry);
    }

    /// Each centre is a child of the entry for the Request-URI, which it was mapped from.
    pub fn write(&self, draft: &mut Draft, given: Option<&str>, request_uri: &str, target: &str) {
        if self.0.is_empty() {
            return;
        }
        let is_index =
            |index: &&str| !index.is_empty() && index.bytes().all(|b| b.is_ascii_digit() || b == b'.');
        let last =
            given.and_then(|entry| parameter(Address::parse(entry).parameters, "index")).filter(is_index);
        let parent = last.unwrap_or("1");
        let root = last.is_none().then(|| format!("<{request_uri}>;index=1"));
        let uris = self.0.iter().map(String::as_str).chain([target]);
        let children =
            uris.zip(1..).map(|(uri, child)| format!("<{uri}>;index={parent}.{child};mp={parent}"));
        draft.add(Name::HistoryInfo, root.into_iter().chain(children).collect::<Vec<_>>().join(", "));
    }
}
