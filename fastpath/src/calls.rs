//! The outcomes of the urgent calls on the wire, and their metrics.

use std::net::IpAddr;
use std::time::Duration;

use bluelight_classifier::outcome::{AttemptKey, Ended, Outcome, OutcomeReport, Outcomes};
use bluelight_classifier::{Class, Seen, Sender, Side};

use crate::page::Page;

const URGENT: [Class; 3] = [Class::Emergency, Class::Callback, Class::Priority];
/// The servers that have a label of their own.
const SERVERS: usize = 64;
const STATUSES: usize = 700;
const SETUP_BOUNDS: [Duration; 8] = [
    Duration::from_millis(50),
    Duration::from_millis(200),
    Duration::from_millis(500),
    Duration::from_secs(1),
    Duration::from_secs(2),
    Duration::from_secs(4),
    Duration::from_secs(8),
    Duration::from_secs(16),
];

/// By [`Outcome`].
pub(crate) type Counts = [u64; Outcome::ALL.len()];

/// What is known of a call when it begins.
#[derive(Clone, Copy)]
pub(crate) struct Note {
    /// All doubtful calls are one sender's, so that a flood of them pushes out no other.
    pub sender: Sender,
    pub is_doubtful: bool,
    pub side: Side,
}

#[derive(Clone)]
struct ClassCounts {
    outcomes: Counts,
    refusals: [u64; STATUSES],
    /// By the first of [`SETUP_BOUNDS`] that holds it; the last is for the rest.
    delays: [u64; SETUP_BOUNDS.len() + 1],
    total_delay: Duration,
}

#[derive(Clone)]
pub(crate) struct CallCounts {
    classes: [ClassCounts; URGENT.len()],
    /// The emergency calls are in one of these two.
    doubtful: Counts,
    undoubted: Counts,
    /// Of the emergency calls from the access side.
    servers: Vec<(IpAddr, Counts)>,
    other_servers: Counts,
    /// Calls that had to go for room before their outcome was known.
    pub given_up: u64,
    /// Whether an emergency call has failed that began after the last was answered. A failure is counted late, so
    /// the order of counting doesn't tell.
    pub is_failing: bool,
    last_answered: Duration,
}

/// It allocates nothing after it is made.
pub(crate) struct WireCalls {
    outcomes: Outcomes<Note>,
    pub counts: CallCounts,
}

impl WireCalls {
    pub fn new() -> Self {
        let class =
            ClassCounts { outcomes: [0; _], refusals: [0; _], delays: [0; _], total_delay: Duration::ZERO };
        let counts = CallCounts {
            classes: std::array::from_fn(|_| class.clone()),
            doubtful: [0; _],
            undoubted: [0; _],
            servers: Vec::with_capacity(SERVERS),
            other_servers: [0; _],
            given_up: 0,
            is_failing: false,
            last_answered: Duration::ZERO,
        };
        Self { outcomes: Outcomes::default(), counts }
    }

    /// Takes a message of an urgent call, and gives the call of an INVITE. `tell` gets the calls that end and that
    /// the control process has not taken.
    pub fn follow(
        &mut self,
        seen: &Seen,
        note: Note,
        now: Duration,
        mut tell: impl FnMut(&OutcomeReport, Sender),
    ) -> Option<AttemptKey> {
        self.outcomes
            .follow(seen, now, || (note.sender, note), &mut |ended| self.counts.count(&ended, now, &mut tell))
    }

    pub fn expire(&mut self, now: Duration, mut tell: impl FnMut(&OutcomeReport, Sender)) {
        self.outcomes.expire(now, &mut |ended| self.counts.count(&ended, now, &mut tell));
    }

    pub fn note_shed(&mut self, call: AttemptKey) {
        self.outcomes.note_shed(call);
    }
}

impl CallCounts {
    pub fn emergencies(&self) -> Counts {
        self.classes[Class::Emergency.index()].outcomes
    }

    fn count(&mut self, ended: &Ended<Note>, now: Duration, tell: &mut impl FnMut(&OutcomeReport, Sender)) {
        let (Some(report), note) = (&ended.report, ended.note) else { return self.given_up += 1 };
        let (Some(class), outcome) = (self.classes.get_mut(report.class.index()), report.outcome as usize)
        else {
            return;
        };
        class.outcomes[outcome] += 1;
        if let (Outcome::Refused, Some(status)) = (report.outcome, report.status) {
            class.refusals[usize::from(status).min(STATUSES - 1)] += 1;
        }
        if let Some(delay) = report.setup_delay {
            class.delays[SETUP_BOUNDS.partition_point(|&bound| bound < delay)] += 1;
            class.total_delay += delay;
        }
        if report.class == Class::Emergency {
            let counts = if note.is_doubtful { &mut self.doubtful } else { &mut self.undoubted };
            counts[outcome] += 1;
            match report.outcome {
                Outcome::Answered => (self.is_failing, self.last_answered) = (false, now),
                Outcome::Refused | Outcome::Unanswered => {
                    self.is_failing |= now >= self.last_answered + report.age
                }
                Outcome::Abandoned => {}
            }
        }
        if (report.class, note.side) == (Class::Emergency, Side::Access) {
            self.of_server(report, note)[outcome] += 1;
        }
        if !ended.is_diverted {
            tell(report, note.sender);
        }
    }

    /// Anyone can call any address, so one gets a label only by responding, or from a caller who is not in doubt.
    fn of_server(&mut self, report: &OutcomeReport, note: &Note) -> &mut Counts {
        let address = report.destination.ip();
        let is_real = report.status.is_some() || !note.is_doubtful;
        if is_real && self.servers.len() < SERVERS && self.servers.iter().all(|(known, _)| *known != address)
        {
            self.servers.push((address, [0; _]));
        }
        let own = self.servers.iter_mut().find(|(known, _)| *known == address);
        own.map_or(&mut self.other_servers, |(_, counts)| counts)
    }

    pub fn render(&self, page: &mut Page) {
        let by_outcome = |page: &mut Page, label: (&str, &str), counts: &Counts| {
            for (outcome, &count) in Outcome::ALL.iter().zip(counts) {
                page.value(&[label, ("outcome", outcome.name())], count);
            }
        };
        let classes = || URGENT.iter().map(|class| ("class", class.name())).zip(&self.classes);
        page.family("wire_calls_total", "Urgent calls, by how their set-up ended.");
        classes().for_each(|(label, class)| by_outcome(page, label, &class.outcomes));
        page.family("wire_doubtful_calls_total", "Those of them that were doubtful when they were dialled.");
        by_outcome(page, ("class", Class::Emergency.name()), &self.doubtful);
        // Prometheus can't work this out from the other two: it extrapolates each counter in its own way.
        page.family("wire_undoubted_calls_total", "The emergency calls that were not doubtful.");
        by_outcome(page, ("class", Class::Emergency.name()), &self.undoubted);
        page.family(
            "wire_server_calls_total",
            "The callers' emergency calls, by the last server that each tried.",
        );
        for (address, counts) in &self.servers {
            by_outcome(page, ("server", &address.to_string()), counts);
        }
        by_outcome(page, ("server", "other"), &self.other_servers);
        page.family("wire_refusals_total", "Refused calls, by their last status code.");
        for (label, class) in classes() {
            for (status, &count) in class.refusals.iter().enumerate().filter(|(_, count)| **count > 0) {
                page.value(&[label, ("status", &status.to_string())], count);
            }
        }
        page.family("wire_setup_delay_seconds", "From a call's first INVITE until it rang or was answered.");
        classes().for_each(|(label, class)| {
            page.histogram(&[label], &SETUP_BOUNDS, &class.delays, class.total_delay)
        });
    }
}
