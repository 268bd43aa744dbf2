//! Fetching the location behind a `sip:` reference (RFC 6442 section 4.6), by a subscription to `presence` that
//! ends with its first notification (RFC 6665 section 4.4.3).

use std::collections::HashMap;
use std::time::{Duration, Instant};

use bluelight_records::RecordId;
use bluelight_sip::{
    Arrival, ClientId, Destination, Event, Message, Name, NextHop, SipUri, Stamp, Status, Timers, parameter,
};

use crate::stack::{Purpose, Stack, Taken};

const PACKAGE: &str = "presence";

/// Why a location server gave no document.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum NoLocation {
    /// It refused the subscription.
    Refused(Status),
    /// It sent none in time.
    Silent,
    /// Its name has no address, or the network refused.
    Unreachable,
    /// It ended the subscription without one.
    Ended,
}

type Report = Box<dyn FnOnce(Result<Message, NoLocation>) + Send>;

/// A call has one fetch at a time, so whatever bounds the calls bounds these.
#[derive(Default)]
pub(crate) struct Dereferencer {
    /// By the subscription's Call-ID, which only the server is told.
    fetches: HashMap<RecordId, (ClientId, Report)>,
    timers: Timers<RecordId>,
}

impl Dereferencer {
    pub fn subscribe(&mut self, stack: &mut Stack, reference: &SipUri, patience: Duration, report: Report) {
        let Some(server) = Destination::of(reference.as_str()) else {
            return report(Err(NoLocation::Unreachable));
        };
        let id = RecordId::new(stack.timestamp);
        let mut request = stack.first_request("SUBSCRIBE", reference.as_str(), id);
        request.add(Name::Event, PACKAGE).add(Name::Accept, "application/pidf+xml").add(Name::Expires, 0);
        let stamps = vec![Stamp::Contact("bluelight".to_owned())];
        let client =
            stack.send(request.finish(), NextHop::Destination(server), stamps, Purpose::Dereference(id));
        self.fetches.insert(id, (client, report));
        self.timers.set(id, stack.now() + patience);
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.timers.earliest()
    }

    pub fn run_timers(&mut self, stack: &mut Stack) {
        while let Some(id) = self.timers.pop_due(stack.now()) {
            self.finish(stack, id, Err(NoLocation::Silent));
        }
    }

    /// A 2xx changes nothing: the NOTIFY may come before it or after.
    pub fn event(&mut self, stack: &mut Stack, id: RecordId, event: &Event) {
        let failure = match event {
            Event::Response(response, _) => {
                response.status().filter(|it| it.is_final() && !it.is_success()).map(NoLocation::Refused)
            }
            Event::Failed(Status::TIMEOUT) => Some(NoLocation::Silent),
            Event::Failed(_) => Some(NoLocation::Unreachable),
            _ => None,
        };
        if let Some(failure) = failure {
            self.finish(stack, id, Err(failure));
        }
    }

    /// Takes a NOTIFY. `None` if it is of no subscription that this service could have made.
    pub fn receive_notify(&mut self, stack: &mut Stack, arrival: &Arrival) -> Option<Taken> {
        let request = &*arrival.request;
        let id: RecordId = request.call_id().parse().ok()?;
        if !self.fetches.contains_key(&id) {
            // A 481 ends the subscription at a server that has kept it.
            let is_late = parameter(request.get(Name::Event)?, PACKAGE).is_some();
            return is_late.then(|| stack.refuse(arrival, Status::DOES_NOT_EXIST));
        }
        stack.reply_statelessly(arrival, Status::OK, None);
        let is_in =
            |state| parameter(request.get(Name::SubscriptionState).unwrap_or_default(), state).is_some();
        // While it is pending, a body is only a placeholder (RFC 3856 section 6.6.2).
        if !request.body().trim_ascii().is_empty() && !is_in("pending") {
            self.finish(stack, id, Ok(request.clone()));
        } else if is_in("terminated") {
            self.finish(stack, id, Err(NoLocation::Ended));
        }
        Some(Ok(()))
    }

    fn finish(&mut self, stack: &mut Stack, id: RecordId, result: Result<Message, NoLocation>) {
        let Some((client, report)) = self.fetches.remove(&id) else { return };
        self.timers.cancel(id);
        stack.cancel(client);
        report(result);
    }
}
