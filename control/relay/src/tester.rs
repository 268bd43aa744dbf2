//! Test calls on a schedule (RFC 6881 section 15), which show that a path takes calls while nobody needs it.

use std::time::{Duration, Instant};

use bluelight_classifier::{Class, ServiceUrn};
use bluelight_mapping::Position;
use bluelight_records::RecordId;
use bluelight_sip::{
    ClientId, Destination, Draft, Event, Name, NextHop, Sdp, SipUri, Stamp, Status, Timers, Uri,
};

use crate::route::Failure;
use crate::stack::{Purpose, Stack};

/// How long a test call may go unanswered.
const ANSWER_LIMIT: Duration = Duration::from_secs(10);

/// Between the first calls to one target and the next, so that they make no burst.
const STAGGER: Duration = Duration::from_millis(100);

/// An offer of audio that is never sent.
const OFFER: &str = "v=0\r\no=- 1 1 IN IP4 0.0.0.0\r\ns=-\r\nc=IN IP4 0.0.0.0\r\nt=0 0\r\nm=audio 9 RTP/AVP 0 8\r\na=inactive\r\n";

/// A test call to make again and again. It can only ever be addressed to a test URN.
#[derive(Clone, Debug)]
pub struct TestCall {
    target: SipUri,
    service: ServiceUrn,
    interval: Duration,
    /// Where it says that it is.
    pub position: Option<Position>,
}

/// Why a test call is refused.
#[derive(Debug, thiserror::Error)]
pub enum NotATest {
    /// It would be a real call.
    #[error("{0} is no test URN, so a call taker would get the call: write one under urn:service:test")]
    Service(ServiceUrn),
    /// It names no server.
    #[error("a test call's target must be a sip: or sips: URI")]
    Target,
    /// It would flood its target.
    #[error("a test call's interval must be at least a second")]
    Interval,
}

impl TestCall {
    /// A call for `service` by way of `target`, every `interval`.
    pub fn new(target: SipUri, service: ServiceUrn, interval: Duration) -> Result<Self, NotATest> {
        if service.class() != Class::Test {
            Err(NotATest::Service(service))
        } else if Destination::of(target.as_str()).is_none() {
            Err(NotATest::Target)
        } else if interval < Duration::from_secs(1) {
            Err(NotATest::Interval)
        } else {
            Ok(Self { target, service, interval, position: None })
        }
    }

    /// Its first hop.
    pub fn target(&self) -> &SipUri {
        &self.target
    }

    /// The test URN.
    pub fn service(&self) -> ServiceUrn {
        self.service
    }
}

struct Schedule {
    call: TestCall,
    /// The call that awaits its answer, and when it began.
    open: Option<(ClientId, Instant)>,
    has_responded: bool,
}

#[derive(Default)]
pub(crate) struct Tester {
    schedules: Vec<Schedule>,
    timers: Timers<usize>,
    pub results: Vec<(TestCall, Result<(), Failure>)>,
}

impl Tester {
    pub fn schedule(&mut self, call: TestCall, now: Instant) {
        self.timers.set(self.schedules.len(), now + STAGGER * self.schedules.len() as u32);
        self.schedules.push(Schedule { call, open: None, has_responded: false });
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.timers.earliest()
    }

    pub fn run_timers(&mut self, stack: &mut Stack) {
        while let Some(index) = self.timers.pop_due(stack.now()) {
            match self.schedules[index] {
                Schedule { open: None, .. } => self.dial(stack, index),
                Schedule { has_responded: true, .. } => self.finish(stack, index, Err(Failure::Unanswered)),
                Schedule { .. } => self.finish(stack, index, Err(Failure::Silent)),
            }
        }
    }

    fn dial(&mut self, stack: &mut Stack, index: usize) {
        let schedule = &mut self.schedules[index];
        let TestCall { target, service, position, .. } = &schedule.call;
        let Some(destination) = Destination::of(target.as_str()) else { return };
        let (id, mut request) = (RecordId::new(stack.timestamp), Draft::request("INVITE", service.as_str()));
        let is_loose = Uri::parse(target.as_str()).is_some_and(|uri| uri.parameter("lr").is_some());
        request.add(Name::Route, format_args!("<{target}{}>", if is_loose { "" } else { ";lr" }));
        request.add(Name::MaxForwards, 70).add(Name::To, format_args!("<{service}>"));
        request.add(
            Name::From,
            format_args!("<sip:test-call@{}>;tag={:x}", stack.settings.element, id.0 as u32),
        );
        request.add(Name::CallId, id).add(Name::CSeq, "1 INVITE").set_body(Sdp::TYPE, OFFER.as_bytes());
        if let Some(position) = position {
            request.add(
                Name::Geolocation,
                format_args!("<geo:{},{}>", position.latitude(), position.longitude()),
            );
        }
        let (next_hop, stamps) =
            (NextHop::Destination(destination), vec![Stamp::Contact("test-call".to_owned())]);
        let client = stack.send(request.finish(), next_hop, stamps, Purpose::Test(index));
        (schedule.open, schedule.has_responded) = (Some((client, stack.now())), false);
        self.timers.set(index, stack.now() + ANSWER_LIMIT);
    }

    pub fn event(&mut self, stack: &mut Stack, index: usize, client: ClientId, event: Event) {
        let result = match event {
            Event::Response(response, flow) => match response.status() {
                Some(status) if status.is_success() => {
                    // However late it comes, an answer is hung up on.
                    let mut leg = stack.leg_to_responder(&response, None, &flow);
                    stack.acknowledge(&leg, &response);
                    stack.hang_up_on(&mut leg);
                    Some(Ok(()))
                }
                status => {
                    status.filter(|status| status.is_final()).map(|status| Err(Failure::Refused(status)))
                }
            },
            Event::Repeated(response, flow) => {
                let leg = stack.leg_to_responder(&response, None, &flow);
                return stack.acknowledge(&leg, &response);
            }
            Event::Failed(Status::TIMEOUT) => Some(Err(Failure::Silent)),
            Event::Failed(_) => Some(Err(Failure::Unreachable)),
            Event::Silent | Event::Closed | Event::Forked(..) => return,
        };
        let schedule = &mut self.schedules[index];
        match result {
            _ if schedule.open.is_none_or(|(open, _)| open != client) => {}
            Some(result) => self.finish(stack, index, result),
            None => schedule.has_responded = true,
        }
    }

    fn finish(&mut self, stack: &mut Stack, index: usize, result: Result<(), Failure>) {
        let Schedule { call, open, .. } = &mut self.schedules[index];
        let Some((client, began)) = open.take() else { return };
        stack.cancel(client);
        self.timers.set(index, began + call.interval);
        self.results.push((call.clone(), result));
    }
}
