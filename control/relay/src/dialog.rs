//! A call's two legs, and what the relay translates between them.
//!
//! A call is normally proxied: each end sees the other's dialog, and the token in Record-Route is enough to
//! forward it. A call is *anchored* when the two ends must see different things: when it may be held, or an
//! identity is hidden or replaced. The relay is then a B2BUA, with a dialog of its own with each end.

use std::sync::Arc;
use std::time::Duration;

use bluelight_sip::{Draft, Message, Name, Sdp};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::leg::{Leg, Party};
use crate::line::Line;
use crate::mask::Mask;

/// How long the relay follows a call.
pub(crate) const CALL_LIMIT: Duration = Duration::from_secs(12 * 3600);

/// What must be stored for a call to outlive the process.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Dialog {
    /// Who sent the first request.
    pub initiator: Party,
    /// By [`Party`]. The caller has none while the call is held.
    pub legs: [Option<Leg>; 2],
    /// Whether the two legs are separate dialogs, between which the relay translates. If not, it is a plain proxy.
    pub anchored: bool,
    pub mask: Option<Arc<Mask>>,
    /// Only a call that is held when its caller hangs up has one.
    #[serde(rename = "kept")]
    pub session: Option<Session>,
    /// How to call the caller.
    pub line: Line,
    /// When the relay ends or forgets the call.
    pub expires: Timestamp,
    /// How many places it takes in the table of calls.
    pub weight: usize,
}

/// The media session as the centre knows it, which must seem to go on while the caller comes and goes.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(crate) struct Session {
    /// The last description that the relay wrote for the centre. Every later one must continue it.
    pub shown: Option<Sdp>,
}

impl Dialog {
    pub fn new(initiator: Party, line: Line, expires: Timestamp, request_bytes: usize) -> Self {
        let weight = 1 + request_bytes / 8192;
        Self {
            initiator,
            legs: [None, None],
            anchored: false,
            mask: None,
            session: None,
            line,
            expires,
            weight,
        }
    }

    pub fn leg(&self, party: Party) -> Option<&Leg> {
        self.legs[party as usize].as_ref()
    }

    /// Whether `response` is from the end that answered the first request.
    pub fn has_responder(&self, response: &Message) -> bool {
        let leg = self.leg(self.initiator.other());
        leg.is_some_and(|leg| leg.call_id == response.call_id() && leg.tag() == response.tag(Name::To))
    }

    /// Not for changing the Call-ID or the remote tag, by which the leg is found.
    pub fn leg_mut(&mut self, party: Party) -> Option<&mut Leg> {
        self.legs[party as usize].as_mut()
    }

    /// The last session description that the relay wrote for the centre.
    pub fn shown(&self) -> Option<&Sdp> {
        self.session.as_ref()?.shown.as_ref()
    }

    /// Notes the session description in a message that is going `towards` one end.
    pub fn carry_session(&mut self, draft: &mut Draft, message: &Message, towards: Party) {
        let Some(sdp) = self.session.as_ref().and_then(|_| Sdp::of(message)) else { return };
        if towards == Party::Centre && self.shown().is_some() {
            draft.set_body(Sdp::TYPE, self.show(&sdp).into_bytes());
        }
        if let Some(sender) = self.leg_mut(towards.other()) {
            sender.sdp = Some(sdp);
        }
    }

    /// A caller's session description as the centre must see it.
    pub fn show(&mut self, sdp: &Sdp) -> Sdp {
        let sdp = self.mask.as_ref().map_or_else(|| sdp.clone(), |mask| mask.hide(sdp));
        let next = self.shown().map(|shown| sdp.following(shown)).unwrap_or(sdp);
        if let Some(session) = &mut self.session {
            session.shown = Some(next.clone());
        }
        next
    }

    /// The description of a session in which nothing flows.
    pub fn show_silence(&mut self) -> Option<Sdp> {
        Some(self.show(&self.shown()?.inactive()))
    }
}
