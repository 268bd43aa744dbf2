//! The identifiers by which the elements of an emergency services network know a call and its incident.

use bluelight_formats::xml::{self, Element};

const NAMESPACE: &str = "urn:emergency:xml:ns:lostExt:Ids";
const ELEMENT: &str = "emergencyCallIncidentId";

const MAX_BYTES: usize = 256;

/// A call's `emergency-CallId` and `emergency-IncidentId`.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Identifiers {
    call: String,
    incident: String,
}

impl Identifiers {
    /// `None` unless both could be URIs. Anybody can send them, and they are passed on and logged.
    pub fn new(call: &str, incident: &str) -> Option<Self> {
        let is_sound =
            |id: &str| (1..=MAX_BYTES).contains(&id.len()) && bluelight_sip::has_uri_characters(id);
        (is_sound(call) && is_sound(incident))
            .then(|| Self { call: call.to_owned(), incident: incident.to_owned() })
    }

    /// The call's.
    pub fn call(&self) -> &str {
        &self.call
    }

    /// The incident's.
    pub fn incident(&self) -> &str {
        &self.incident
    }

    /// Those in a LoST request.
    pub(crate) fn read(request: &Element) -> Option<Self> {
        let element = request.child(ELEMENT)?;
        Self::new(element.attribute("callId")?, element.attribute("incidentTrackingId")?)
    }

    pub(crate) fn write(&self) -> String {
        let (call, incident) = (xml::escape(&self.call), xml::escape(&self.incident));
        format!(r#"<{ELEMENT} xmlns="{NAMESPACE}" callId="{call}" incidentTrackingId="{incident}"/>"#)
    }
}
