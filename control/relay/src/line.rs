//! How to call a caller who has hung up, to ring them back or to put a call-back through.

use std::net::IpAddr;
use std::sync::Arc;

use bluelight_classifier::ServiceUrn;
use bluelight_sip::{Draft, Flow, Message, Name, SipUri, Uri};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::leg::Leg;
use crate::mask::Mask;

/// How to call a caller.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Line {
    /// The URI in their From.
    pub address: String,
    contact: String,
    route: Vec<String>,
    pub flow: Flow,
    /// Whether a proxy is at the end of that flow, and not the caller.
    #[serde(default)]
    pub is_proxied: bool,
    /// The number that they are shown.
    pub service_number: Option<String>,
    /// The address that answered their call.
    pub centre: Option<IpAddr>,
}

impl Line {
    pub fn of(request: &Message, flow: &Flow, service_number: Option<&str>) -> Self {
        let (Leg { target, route, .. }, address) =
            (Leg::to_sender(request, flow), request.address(Name::From).uri);
        let service_number = service_number.map(str::to_owned);
        Self {
            address: address.to_owned(),
            contact: target,
            route,
            flow: flow.clone(),
            is_proxied: request.vias().count() > 1,
            service_number,
            centre: None,
        }
    }

    /// Takes the latest way to the caller from their leg.
    pub fn follow(&mut self, leg: &Leg) {
        (self.contact, self.route) = (leg.target.clone(), leg.route.clone());
        if let Some(flow) = leg.flows.last() {
            self.flow = flow.clone();
        }
    }

    /// Sends a request to the device that called, marked as a call-back (RFC 7090).
    pub fn aim(&self, draft: &mut Draft, method: &str) {
        draft.route(method, &self.contact, &self.route).set(Name::Priority, "psap-callback");
    }

    /// The From of a call-back, without its tag.
    pub fn shown_as(&self, domain: &str) -> String {
        let user = Uri::escape(self.service_number.as_deref().unwrap_or("sos"));
        format!("\"{user}\" <sip:{user}@{domain}>")
    }

    pub fn bytes(&self) -> usize {
        self.address.len()
            + self.contact.len()
            + self.route.iter().map(|route| route.len() + 24).sum::<usize>()
    }
}

/// The time after a call in which its centre may call back.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct CallbackWindow {
    pub line: Line,
    pub number: Option<String>,
    pub verified: bool,
    pub mask: Option<Arc<Mask>>,
    pub service: ServiceUrn,
    pub centre: Option<SipUri>,
    /// Others are kept off the line until then.
    pub guarded_until: Timestamp,
    pub closes: Timestamp,
}
