//! The relay's dialog with one end of a call (RFC 3261 section 12).

use bluelight_records::Happening;
use bluelight_sip::{Address, Clients, Destination, Draft, Flow, Host, Message, Name, Path, Sdp, Uri};
use serde::{Deserialize, Serialize};

/// An end of a call. In a call-back, too, the `Caller` is the one who made the emergency call.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Party {
    Caller,
    Centre,
}

impl Party {
    pub fn other(self) -> Self {
        match self {
            Self::Caller => Self::Centre,
            Self::Centre => Self::Caller,
        }
    }

    pub fn hanging_up(self) -> Happening {
        match self {
            Self::Caller => Happening::CallerHungUp,
            Self::Centre => Happening::CentreHungUp,
        }
    }
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Leg {
    pub call_id: String,
    /// From, in a request to this end.
    pub local: String,
    /// To, in a request to this end.
    pub remote: String,
    /// Its Contact.
    pub target: String,
    /// The proxies between the relay and it.
    pub route: Vec<String>,
    /// The ways to its next hop. The last is the one that its messages have been travelling by.
    pub flows: Vec<Flow>,
    /// Whether its next hop has a name, to be looked up and tried before the flows.
    #[serde(default)]
    pub is_named: bool,
    /// The sequence number of the last ACK that was forwarded to it.
    #[serde(skip)]
    pub acknowledged: Option<u32>,
    /// The last sequence number sent to it.
    pub cseq: u32,
    /// The last INVITE that was forwarded to it: its number as received, and as sent.
    pub invite: Option<(u32, u32)>,
    /// Its last session description. Only a call that may be held needs it.
    pub sdp: Option<Sdp>,
}

impl Leg {
    /// The leg to the sender of `request`. `local` has no tag until a response gives it one.
    pub fn to_sender(request: &Message, flow: &Flow) -> Self {
        let contact = [Name::Contact, Name::From].map(|name| request.address(name).uri);
        Self {
            call_id: request.call_id().to_owned(),
            local: request.get(Name::To).unwrap_or_default().to_owned(),
            remote: request.get(Name::From).unwrap_or_default().to_owned(),
            target: contact.into_iter().find(|uri| !uri.is_empty()).unwrap_or_default().to_owned(),
            route: request.list(Name::RecordRoute).map(str::to_owned).collect(),
            flows: vec![flow.clone()],
            is_named: false,
            acknowledged: None,
            cseq: 0,
            invite: None,
            sdp: None,
        }
    }

    /// The leg to the sender of `response`, which answers a request that went by `flow`. `beyond` are the
    /// Record-Route values above the relay's own.
    pub fn to_responder(response: &Message, beyond: &[&str], flow: &Flow) -> Self {
        let route = beyond.iter().rev().map(|route| (*route).to_owned()).collect();
        let contact = Some(response.address(Name::Contact).uri).filter(|uri| !uri.is_empty());
        let cseq = response.cseq().number;
        Self {
            call_id: response.call_id().to_owned(),
            local: response.get(Name::From).unwrap_or_default().to_owned(),
            remote: response.get(Name::To).unwrap_or_default().to_owned(),
            target: contact.map_or_else(|| format!("sip:{}", flow.peer), str::to_owned),
            route,
            flows: vec![flow.clone()],
            is_named: false,
            acknowledged: None,
            cseq,
            invite: Some((cseq, cseq)),
            sdp: None,
        }
    }

    /// The tag of this end.
    pub fn tag(&self) -> &str {
        Address::parse(&self.remote).tag().unwrap_or_default()
    }

    /// Gives the relay's side of the leg its tag.
    pub fn answer_as(&mut self, request: &Message, tag: &str) {
        let to = request.get(Name::To).unwrap_or_default();
        self.local = if request.tag(Name::To).is_empty() { format!("{to};tag={tag}") } else { to.to_owned() };
    }

    /// The URI that decides the next hop of a request to this end.
    pub fn next_uri(&self) -> &str {
        self.route.first().map_or(&self.target, |route| Address::parse(route).uri)
    }

    pub fn path(&self) -> Path {
        let name = self.is_named.then(|| Destination::of(self.next_uri())).flatten();
        Path { name, flows: self.flows.clone() }
    }

    /// Works out the ways to this end afresh from its route set and its Contact.
    pub fn reroute<P: Clone>(&mut self, clients: &mut Clients<P>) {
        if let Some(known) = self.flows.last() {
            let Path { name, flows } = clients.path_to(self.next_uri(), known);
            (self.is_named, self.flows) = (name.is_some(), flows);
        }
    }

    /// Notes that `request` came from this end by `flow`. If it came straight from the next hop, the address that
    /// it really came from is better than the one that the next hop believes it has.
    pub fn heard_by<P: Clone>(&mut self, request: &Message, flow: &Flow, clients: &mut Clients<P>) {
        (self.is_named, self.flows) = (false, vec![flow.clone()]);
        let (Some(next), Some(via)) = (Uri::parse(self.next_uri()), request.vias().next()) else { return };
        let ((host, port), usual) = (via.sent_by(), flow.transport.default_port());
        let is_the_sender = next.host == host && next.port.unwrap_or(usual) == port.unwrap_or(usual);
        let is_behind_nat = self.route.is_empty()
            && request.vias().count() == 1
            && matches!(host, Host::Address(address) if address != flow.peer.ip());
        // With no Contact the target is only the address in From.
        let has_no_contact = self.route.is_empty()
            && self.target == Address::parse(&self.remote).uri
            && matches!(next.host, Host::Name(_));
        if !is_the_sender && !is_behind_nat && !has_no_contact {
            self.reroute(clients);
        }
    }

    /// Whether `request` came from this end.
    pub fn sent(&self, request: &Message) -> bool {
        self.call_id == request.call_id() && self.tag() == request.tag(Name::From)
    }

    /// Gives a request this leg's Request-URI and Route.
    pub fn aim(&self, draft: &mut Draft, method: &str) {
        draft.route(method, &self.target, &self.route);
    }

    /// Makes a request part of this leg's dialog.
    pub fn adopt(&self, draft: &mut Draft, method: &str, cseq: u32) {
        self.aim(draft, method);
        draft.set(Name::From, &self.local).set(Name::To, &self.remote).set(Name::CallId, &self.call_id);
        draft.set(Name::CSeq, format_args!("{cseq} {method}"));
    }

    /// The next sequence number, which is `wanted` if that is high enough.
    pub fn next_cseq(&mut self, wanted: u32) -> u32 {
        self.cseq = wanted.max(self.cseq.saturating_add(1));
        self.cseq
    }

    /// A request of the relay's own.
    pub fn request(&mut self, method: &str) -> Draft<'static> {
        let cseq = self.next_cseq(0);
        self.numbered(method, cseq)
    }

    pub fn numbered(&self, method: &str, cseq: u32) -> Draft<'static> {
        let mut draft = Draft::request(method, &self.target);
        self.adopt(&mut draft, method, cseq);
        draft.add(Name::MaxForwards, 70);
        draft
    }
}
