//! The class that a request earns by itself, before its call's history is known.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::dial::{CallerId, Country, DialPlan, Dialled, LocalDialling, Number};
use crate::sip::{Address, Field, Lanes, Message, Method, StartLine, Uri, positions, starts_with};
use crate::{Class, Fairness, Network, NetworkSet, ServiceUrn};

const SIP_PORT: u16 = 5060;

/// The evidence for a class.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reason {
    /// The Request-URI names the service or is its number.
    RequestUri,
    /// The To header does.
    To,
    /// A REGISTER whose Contact has `;sos`.
    SosRegistration,
    /// `Priority`, from a trusted source.
    PriorityHeader,
    /// `Resource-Priority`, from a trusted source.
    ResourcePriority,
    /// The calling party's category, from a trusted source.
    Cpc,
    /// An `emergency-` purpose in `Call-Info`, from a trusted source.
    CallInfo,
    /// A centre calls a caller whose call-back window is open.
    CallbackWindow,
    /// The message belongs to a call of this class.
    SameCall,
    /// A header claims a class, but the source is not trusted.
    UntrustedClaim,
    /// Nothing sets the message apart.
    NoEvidence,
}

impl Reason {
    /// The name used in output.
    pub const fn name(self) -> &'static str {
        match self {
            Self::RequestUri => "request-uri",
            Self::To => "to",
            Self::SosRegistration => "sos-registration",
            Self::PriorityHeader => "priority-header",
            Self::ResourcePriority => "resource-priority",
            Self::Cpc => "cpc",
            Self::CallInfo => "call-info",
            Self::CallbackWindow => "callback-window",
            Self::SameCall => "same-call",
            Self::UntrustedClaim => "untrusted-claim",
            Self::NoEvidence => "no-evidence",
        }
    }
}

/// A message's class, and why it has it.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Verdict {
    /// The class.
    pub class: Class,
    /// The evidence.
    pub reason: Reason,
    /// The service asked for, in the classes `emergency` and `test`.
    pub service: Option<ServiceUrn>,
    /// The number dialled, without prefixes.
    pub number: Option<Number>,
    /// What a prefix such as Japan's 184 asked for.
    pub caller_id: Option<CallerId>,
    /// The caller's home country, where it sent the call to the general centre.
    pub roaming_from: Option<Country>,
}

impl Verdict {
    /// An ordinary message.
    pub const NORMAL: Self = Self::of(Class::Normal, Reason::NoEvidence);

    pub(crate) const fn of(class: Class, reason: Reason) -> Self {
        let service = if matches!(class, Class::Emergency) { Some(ServiceUrn::SOS) } else { None };
        Self { class, reason, service, number: None, caller_id: None, roaming_from: None }
    }

    fn dialled(dialled: Dialled, reason: Reason) -> Self {
        let Dialled { service, number, caller_id, roaming_from } = dialled;
        Self { class: service.class(), reason, service: Some(service), number, caller_id, roaming_from }
    }
}

/// What an operator configures about classes.
#[derive(Clone, Debug, Default)]
pub struct RuleSettings {
    /// The countries served.
    pub countries: Vec<Country>,
    /// The operator's own numbers and prefixes.
    pub dialling: LocalDialling,
    /// The sources whose header claims count.
    pub trusted: Vec<Network>,
    /// Resource-Priority namespaces that give the class `priority`, besides `ets` and `wps`.
    pub priority_namespaces: Vec<String>,
    /// The ports of SIP on a live wire; none means 5060. In a capture every port is looked at.
    pub sip_ports: Vec<u16>,
    /// Who counts as one sender, and for how much.
    pub fairness: Fairness,
}

/// The dial plan and the trust that together judge a request.
#[derive(Clone, Debug)]
pub struct Rules {
    plan: DialPlan,
    trusted: NetworkSet,
    priority_namespaces: Vec<String>,
    sip_ports: Vec<u16>,
    fairness: Fairness,
}

impl Default for Rules {
    fn default() -> Self {
        Self::new(&RuleSettings::default())
    }
}

impl Rules {
    /// Compiles the settings.
    pub fn new(settings: &RuleSettings) -> Self {
        let standard = ["ets", "wps"].map(String::from);
        Self {
            plan: DialPlan::new(&settings.countries, &settings.dialling),
            trusted: settings.trusted.iter().copied().collect(),
            priority_namespaces: [&standard, &settings.priority_namespaces[..]].concat(),
            sip_ports: if settings.sip_ports.is_empty() {
                vec![SIP_PORT]
            } else {
                settings.sip_ports.clone()
            },
            fairness: settings.fairness.clone(),
        }
    }

    /// The dial plan.
    pub fn plan(&self) -> &DialPlan {
        &self.plan
    }

    /// The countries served.
    pub fn countries(&self) -> &[Country] {
        self.plan.countries()
    }

    /// The ports of SIP on a live wire.
    pub fn sip_ports(&self) -> &[u16] {
        &self.sip_ports
    }

    /// Who counts as one sender.
    pub fn fairness(&self) -> &Fairness {
        &self.fairness
    }

    /// The sources whose header claims count.
    pub fn trusted(&self) -> &NetworkSet {
        &self.trusted
    }

    /// Whether header claims from `source` count.
    pub fn trusts(&self, source: IpAddr) -> bool {
        self.trusted.contains(source)
    }

    /// Whether every source in a network is trusted.
    pub fn trusts_all_of(&self, network: Network) -> bool {
        self.trusted.covers(network)
    }

    /// The same rules for a source that is trusted whatever its address, as one with a certificate may be.
    pub fn trusting_all(&self) -> Self {
        Self { trusted: [Network::ANY].into_iter().collect(), ..self.clone() }
    }

    /// The verdict on one message taken by itself, or `None` if it is not SIP.
    pub fn judge(&self, message: &[u8], source: IpAddr) -> Option<Verdict> {
        Some(self.evidence(&Message::parse(message)?, source).unwrap_or(Verdict::NORMAL))
    }

    /// `None` where nothing sets the message apart, which is the case to be fast in.
    #[inline(always)]
    pub(crate) fn evidence(&self, message: &Message, source: IpAddr) -> Option<Verdict> {
        let StartLine::Request { method, uri, .. } = message.start() else { return None };
        match method {
            Method::Invite | Method::Message => {
                if let Some(dialled) = self.plan.read(uri, message) {
                    return Some(Verdict::dialled(dialled, Reason::RequestUri));
                }
                if let Some(to) = message.to()
                    && let Some(dialled) = self.plan.read(to.uri, message)
                {
                    return Some(Verdict::dialled(dialled, Reason::To));
                }
            }
            Method::Register if registers_for_emergency(message) => {
                return Some(Verdict::of(Class::Emergency, Reason::SosRegistration));
            }
            _ => {}
        }
        if message.may_claim() { self.claim(message, source) } else { None }
    }

    /// Whether all that a request dials may be just the other party's name: inside a dialog To is whoever made
    /// the call, and the Request-URI is their Contact, and neither of those is a URN.
    pub(crate) fn names_other_party(&self, message: &Message) -> bool {
        let StartLine::Request { uri, .. } = message.start() else { return false };
        let is_urn = |uri: Uri| starts_with(uri.as_bytes(), "urn:");
        !message.opens_call()
            && !is_urn(uri)
            && message.to().is_some_and(|to| !is_urn(to.uri) && self.plan.read(to.uri, message).is_some())
    }

    #[cold]
    pub(crate) fn claim(&self, message: &Message, source: IpAddr) -> Option<Verdict> {
        let claim = message.claims().filter_map(|(field, value)| self.claim_in(field, value)).min()?;
        let (class, reason) = match claim {
            _ if !self.trusts(source) => (Class::Normal, Reason::UntrustedClaim),
            Claim::PriorityEmergency => (Class::Emergency, Reason::PriorityHeader),
            Claim::CpcEmergency => (Class::Emergency, Reason::Cpc),
            Claim::PsapCallback => (Class::Callback, Reason::PriorityHeader),
            Claim::EmergencyPurpose => (Class::Emergency, Reason::CallInfo),
            Claim::Esnet => (Class::Emergency, Reason::ResourcePriority),
            Claim::PriorityNamespace => (Class::Priority, Reason::ResourcePriority),
            Claim::CpcPriority => (Class::Priority, Reason::Cpc),
        };
        Some(Verdict::of(class, reason))
    }

    fn claim_in(&self, field: Field, value: &[u8]) -> Option<Claim> {
        let is = |text: &[u8], word: &str| text.eq_ignore_ascii_case(word.as_bytes());
        match field {
            Field::Priority if is(value, "emergency") => Some(Claim::PriorityEmergency),
            Field::Priority => is(value, "psap-callback").then_some(Claim::PsapCallback),
            Field::ResourcePriority => match &value[..value.iter().position(|&byte| byte == b'.')?] {
                namespace if is(namespace, "esnet") => Some(Claim::Esnet),
                namespace => self
                    .priority_namespaces
                    .iter()
                    .any(|known| is(namespace, known))
                    .then_some(Claim::PriorityNamespace),
            },
            Field::CallInfo => starts_with(Address::parse(value).parameter("purpose")?, "emergency-")
                .then_some(Claim::EmergencyPurpose),
            Field::From | Field::AssertedIdentity => {
                let identity = Address::parse(value);
                match identity.uri.parameter("cpc").or_else(|| identity.parameter("cpc"))? {
                    category if is(category, "emergency") => Some(Claim::CpcEmergency),
                    category => is(category, "priority").then_some(Claim::CpcPriority),
                }
            }
            Field::To | Field::CallId | Field::CSeq => None,
        }
    }
}

/// 3GPP TS 24.229: `sos` is a parameter of the URI, inside the brackets.
#[inline(never)]
fn registers_for_emergency(message: &Message) -> bool {
    let may_be_sos = |[semicolon, first, second]: [Lanes; 3]| {
        let is_plain = first.is_letter(b's') & (second.is_letter(b'o') | second.is(b'%'));
        semicolon.is(b';') & (is_plain | first.is_at_most(b'%'))
    };
    positions(message.as_bytes(), may_be_sos).next().is_some()
        && message.list("Contact").any(|contact| Address::parse(contact).uri.parameter("sos").is_some())
}

/// What headers can claim, strongest first. A call-back carries `esnet` and the emergency call's
/// identifiers too, and so outranks them.
#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
enum Claim {
    PriorityEmergency,
    CpcEmergency,
    PsapCallback,
    EmergencyPurpose,
    Esnet,
    PriorityNamespace,
    CpcPriority,
}
