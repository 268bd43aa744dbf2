//! What an operator can choose about the relay.

use std::collections::HashMap;
use std::time::Duration;

use bluelight_classifier::Network;
use bluelight_sip::SipUri;

/// The relay's settings. `docs/configuration.md` explains each.
#[derive(Clone, Debug)]
pub struct Settings {
    /// This element's domain name, which ends the identifiers that it gives to calls.
    pub element: String,
    /// The operator's name, which goes with each call.
    pub operator: Option<String>,
    /// The host to write in Via and Record-Route in place of a listener's address.
    pub advertised: Option<String>,
    /// Where `tel:` targets go.
    pub gateway: Option<SipUri>,
    /// Where centres reach the HTTP API.
    pub public_url: Option<String>,
    /// Whether to go on without TLS when it fails.
    pub tls_fallback: bool,
    /// The most requests that may await a final response.
    pub max_pending: usize,
    /// How long a centre may stay silent before the next is tried.
    pub silence: Duration,
    /// How long a centre may ring before the next is tried.
    pub ring_limit: Duration,
    /// Whether a centre's leg stays up when the caller hangs up.
    pub keep_connection: bool,
    /// How long it stays up.
    pub hold_limit: Duration,
    /// How long after a call its centre may call back.
    pub callback_window: Duration,
    /// How long after a call others are kept off the caller's line.
    pub line_guard: Duration,
    /// By each centre's [`SipUri::key`].
    pub centres: HashMap<String, CentreSettings>,
}

/// What is special about one centre.
#[derive(Clone, Debug, Default)]
pub struct CentreSettings {
    /// Whether it is a plain phone or PBX, which needs its own URI as the Request-URI.
    pub plain: bool,
    /// Where its calls come from, besides the address that answered.
    pub networks: Vec<Network>,
}

/// What the other elements of an emergency services network may expect of the relay. Each is off by default.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Interworking {
    /// Whether a call's identifiers are left out of whatever is sent without TLS.
    pub identifiers_need_tls: bool,
    /// Whether a location that the relay supplies goes in the body.
    pub location_in_body: bool,
    /// Whether test calls go on to the centre.
    pub forward_test_calls: bool,
    /// The trusted sources that send nothing but emergency calls.
    pub borders: Vec<Network>,
}

impl Settings {
    /// Whether a target is a phone, a PBX or a gateway, which knows nothing of service URNs and locations.
    pub(crate) fn is_plain(&self, target: &SipUri) -> bool {
        target.scheme() == "tel" || self.centres.get(target.key()).is_some_and(|centre| centre.plain)
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            element: "bluelight.invalid".to_owned(),
            operator: None,
            advertised: None,
            gateway: None,
            public_url: None,
            tls_fallback: true,
            max_pending: 32_768,
            silence: Duration::from_secs(2),
            ring_limit: Duration::from_secs(60),
            keep_connection: false,
            hold_limit: Duration::from_secs(1800),
            // RFC 6881, SP-35.
            callback_window: Duration::from_secs(1800),
            line_guard: Duration::ZERO,
            centres: HashMap::new(),
        }
    }
}
