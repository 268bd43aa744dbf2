//! The state of a call that has no final response yet.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bluelight_sip::admission::CallerKey;
use bluelight_sip::{Arrival, ClientId, Message, ServerId, Status};

use super::history::History;
use crate::route::{Target, TargetSet};

/// Where a call that has no final response is.
pub(crate) enum Progress {
    /// Its route has not come.
    Routing,
    /// It waits its turn for this target, and has since this time.
    Queued(Box<Target>, Instant),
    /// This is its transaction with the present target.
    Offered(ClientId),
    /// It has no present target, though an earlier one may still answer.
    Exhausted,
}

/// A call's first request, as sent to one target.
pub(crate) struct Offer {
    pub client: ClientId,
    /// The target, and its place among the record's routes. A call-back has none.
    pub route: Option<(Target, usize)>,
    /// Whether the relay cancelled it in favour of another target.
    pub is_withdrawn: bool,
}

pub(crate) struct Setup {
    pub server: ServerId,
    pub request: Arc<Message>,
    pub trusted: bool,
    pub caller: Option<CallerKey>,
    /// Once the route has come.
    pub targets: Option<Box<dyn TargetSet>>,
    pub progress: Progress,
    pub offers: Vec<Offer>,
    pub ring_limit: Duration,
    /// Whether the present target has sent more than "100 Trying".
    pub ringing: bool,
    pub history: History,
    /// The refusal to pass on if every target fails.
    pub refusal: Option<Message>,
    pub cancelled: bool,
    has_had_second_chance: bool,
}

impl Setup {
    pub fn new(arrival: &Arrival, ring_limit: Duration) -> Box<Self> {
        Box::new(Self {
            server: arrival.server,
            request: Arc::clone(&arrival.request),
            trusted: arrival.trusted,
            caller: arrival.caller,
            targets: None,
            progress: Progress::Routing,
            offers: Vec::new(),
            ring_limit,
            ringing: false,
            history: History::default(),
            refusal: None,
            cancelled: false,
            has_had_second_chance: false,
        })
    }

    pub fn offered(&mut self, client: ClientId, route: Option<(Target, usize)>) {
        self.offers.push(Offer { client, route, is_withdrawn: false });
        (self.progress, self.ringing) = (Progress::Offered(client), false);
    }

    /// Whether `client` is the transaction with the present target.
    pub fn is_offered_to(&self, client: ClientId) -> bool {
        matches!(self.progress, Progress::Offered(present) if present == client)
    }

    pub fn withdraw(&mut self, client: ClientId) {
        self.offers.iter_mut().for_each(|offer| offer.is_withdrawn |= offer.client == client);
    }

    /// The first centre that had the call and was cancelled for being slow to answer. It is given only once.
    pub fn second_chance(&mut self) -> Option<Target> {
        let (target, _) = self.offers.iter().find(|offer| offer.is_withdrawn)?.route.clone()?;
        let why = "every later route failed".to_owned();
        let is_first_time = !std::mem::replace(&mut self.has_had_second_chance, true);
        is_first_time.then(|| Target { why, diversions: Vec::new(), ..target })
    }

    pub fn note_refusal(&mut self, response: Message) {
        if !self.invites_a_retry() {
            self.refusal = Some(response);
        }
    }

    /// Whether a target has refused in a way that the caller can act on.
    pub fn invites_a_retry(&self) -> bool {
        self.refusal.as_ref().and_then(Message::status).is_some_and(Status::invites_a_retry)
    }
}
