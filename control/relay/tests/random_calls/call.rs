//! One call: its caller, the servers that it may reach, and what must hold once it is over.

use std::net::SocketAddr;
use std::time::Duration;

use bluelight_records::{Outcome, Record, RecordId};
use bluelight_sip::{Draft, Message, Status};

use crate::caller::Caller;
use crate::centre::{Incoming, Server};
use crate::user_agent::{Outbox, TIMEOUT, Time, branch, code};
use crate::world::{SERVERS, centre_at};

/// A call loses no more than this many datagrams, so that retransmission must get the rest through.
const MOST_LOSSES: u8 = 4;

/// No datagram is under way for longer.
const MOST_DELAY: Duration = Duration::from_millis(700);

/// A message that is lost four times has arrived by then.
const FIRST_ARRIVAL: Duration = Duration::from_millis(8_200);

pub struct Call {
    random: fastrand::Rng,
    began: Time,
    caller: Caller,
    pub servers: [Server; SERVERS.len()],
    incoming: Vec<Incoming>,
    /// Of 100 datagrams, how many are lost, how many come twice, and how many are late.
    trouble: u8,
    losses: u8,
    /// When the relay refused each of the caller's INVITEs, by its branch.
    refusals: Vec<(String, Time)>,
    pub records: Vec<RecordId>,
    /// Each datagram, and what became of it.
    pub trace: Vec<(Time, &'static str, SocketAddr, bytes::Bytes)>,
}

impl Call {
    pub fn begin(id: u64, mut random: fastrand::Rng, out: &mut Outbox) -> Self {
        // A tenth come from one exchange, which is over its limit at times. The others are neighbours.
        let host = if random.u8(..10) == 0 { 1 } else { random.u8(2..) };
        Self {
            began: out.now,
            caller: Caller::dial(id, ([192, 0, 2, host], 5062).into(), &mut random, out),
            servers: SERVERS.map(|_| Server::random(&mut random)),
            incoming: Vec::new(),
            trouble: [0, 10, 40][random.usize(..3)],
            losses: 0,
            refusals: Vec::new(),
            records: Vec::new(),
            trace: Vec::new(),
            random,
        }
    }

    /// How long each copy of a datagram takes. There may be none.
    pub fn delays(&mut self) -> Vec<Duration> {
        let [is_lost, is_doubled] = [(); 2].map(|()| self.random.u8(..100) < self.trouble);
        if is_lost && self.losses < MOST_LOSSES {
            self.losses += 1;
            return Vec::new();
        }
        let delay = |_| {
            let most =
                if self.random.u8(..100) < self.trouble { MOST_DELAY } else { Duration::from_millis(5) };
            most.mul_f64(self.random.f64())
        };
        (0..=u8::from(is_doubled)).map(delay).collect()
    }

    /// The relay has sent `message`.
    pub fn note(&mut self, message: &Message, now: Time) {
        // A 422 asks for the call again, and a 487 is the caller's own doing.
        if message.is("INVITE") && code(message) >= 300 && ![422, 487].contains(&code(message)) {
            self.refusals.push((branch(message).to_owned(), now));
        }
    }

    pub fn receive(&mut self, to: SocketAddr, message: Message, out: &mut Outbox) {
        let Some(server) = SERVERS.iter().position(|server| *server == to) else {
            assert_eq!(to, self.caller.address);
            return self.caller.receive(&message, out);
        };
        let Server::Alive(manner) = self.servers[server] else { return };
        let tag = format!("c{}", self.incoming.len());
        let mut here = self.incoming.iter_mut().filter(|incoming| incoming.address == to);
        let is_taken = here.any(|incoming| {
            let is_of_invite = branch(&incoming.invite) == branch(&message);
            if is_of_invite {
                incoming.receive(&message, out);
            }
            is_of_invite || incoming.receive_within(&message, out)
        });
        if is_taken || message.is("ACK") || message.status().is_some() {
        } else if message.is("INVITE") {
            self.incoming.push(Incoming::new(to, message, manner, tag, out.now));
        } else {
            out.messages.push((to, Draft::response(&message, Status::DOES_NOT_EXIST, "x").finish()));
        }
    }

    pub fn tick(&mut self, out: &mut Outbox) {
        self.caller.tick(out);
        self.incoming.iter_mut().for_each(|incoming| incoming.tick(out));
    }

    pub fn due(&self) -> Option<Time> {
        self.incoming.iter().filter_map(Incoming::due).chain(self.caller.due()).min()
    }

    /// Whether the relay had heard nothing from a server for 32 seconds by `at`, and so had to take it for dead.
    fn had_timed_out(&self, incoming: &Incoming, at: Time) -> bool {
        let is_its = |bytes: &bytes::Bytes| {
            branch(&Message::parse(bytes.clone()).unwrap()) == branch(&incoming.invite)
        };
        let exchange =
            self.trace.iter().filter(|(_, _, peer, bytes)| *peer == incoming.address && is_its(bytes));
        let began = exchange.clone().next().unwrap().0;
        at + MOST_DELAY >= began + TIMEOUT
            && exchange
                .filter(|(_, way, ..)| *way == "from")
                .all(|(sent, ..)| *sent + MOST_DELAY >= began + TIMEOUT - MOST_DELAY)
    }

    /// Checks the invariants, and says what kind of call it was.
    ///
    /// A relay that restarts forgets its transactions. Of a call that was being set up then, it promises only that
    /// an answer still arrives or is hung up on, and that the record is closed. The BYE of an anchored call
    /// may be lost with it too, since that call is over in its record and its token leads nowhere.
    pub fn audit(
        &self,
        records: &[Record],
        restarts: &[Time],
        is_anchored: bool,
    ) -> Result<Vec<&'static str>, &'static str> {
        let require = |holds: bool, broken| if holds { Ok(()) } else { Err(broken) };
        let takers =
            || self.incoming.iter().flat_map(|it| it.call_takers.iter().map(move |taker| (it, taker)));
        require(self.due().is_none(), "the call has not ended")?;
        require(
            takers().all(|(_, taker)| taker.is_acknowledged || taker.dialog.was_hung_up_on),
            "a call taker got neither ACK nor BYE",
        )?;
        require(
            records.iter().all(|record| record.ended.is_some() && !record.held),
            "a record is left open",
        )?;

        let finished = self.incoming.iter().map(|it| it.finished_at).chain([self.caller.finished_at]);
        let set_up_by = finished.map(|at| at.unwrap_or(Time::MAX)).max().unwrap();
        let set_up_by = set_up_by.saturating_add(MOST_DELAY + FIRST_ARRIVAL);
        let restart = restarts[restarts.partition_point(|at| *at < self.began)..].first();
        if restart.is_some_and(|at| *at < set_up_by) {
            let is_left_waiting = self.caller.tries.iter().any(|it| it.finals.is_empty());
            let kinds =
                [Some("restarted while setting up"), is_left_waiting.then_some("  and left with no final")];
            return Ok(kinds.into_iter().flatten().collect());
        }

        require(self.caller.tries.iter().all(|it| it.finals.len() == 1), "not exactly one final response")?;
        let was_refused_too_soon = takers().any(|(incoming, taker)| {
            let callers_branch = incoming.invite.vias().last().unwrap().branch();
            let is_too_soon = |at: Time| at <= taker.answered_at && !self.had_timed_out(incoming, at);
            self.refusals.iter().any(|(branch, at)| branch == callers_branch && is_too_soon(*at))
        });
        require(!was_refused_too_soon, "the caller was refused while a centre could still answer")?;

        let (status, tag) = self.caller.tries.last().unwrap().finals.first().unwrap();
        let (winners, losers): (Vec<_>, Vec<_>) = takers().partition(|(_, taker)| taker.dialog.tag == *tag);
        require(
            losers.iter().all(|(_, it)| it.dialog.was_hung_up_on),
            "a call taker was left on a dead line",
        )?;
        require(records.len() == self.caller.tries.len(), "not one record for each INVITE")?;
        let record = records.last().unwrap();
        let (outcome, kind) = match status {
            200 => (Outcome::Answered, "answered"),
            487 => (Outcome::Abandoned, "cancelled"),
            _ => (Outcome::Failed, "refused"),
        };
        require(record.outcome == outcome, "the record has another outcome")?;
        require(*status != 487 || self.caller.has_cancelled, "a 487 for a call that nobody cancelled")?;
        let mut kinds = vec![kind];
        if let [(incoming, taker)] = winners[..] {
            let centre = record.centre.as_ref().unwrap().as_str();
            require(centre == centre_at(incoming.address), "the record has another centre")?;
            let talked = record.ended.unwrap().duration_since(records[0].started).unsigned_abs();
            let ending = self.began + talked..self.began + talked + FIRST_ARRIVAL + TIMEOUT;
            if is_anchored && restarts.iter().rev().take(8).any(|at| ending.contains(at)) {
                return Ok(vec!["restarted while ending an anchored call"]);
            }
            let ends = [&self.caller.dialogs[0], &taker.dialog];
            require(
                ends.iter().all(|end| end.has_hung_up || end.was_hung_up_on),
                "an end is left in the call",
            )?;
            // When both hang up at once, either may find the call gone.
            let have_crossed = ends.iter().all(|end| end.has_hung_up);
            let is_answered = |result| result == 200 || (have_crossed && result == 481);
            let byes_work =
                ends.iter().all(|end| !end.has_hung_up || end.bye_result.is_some_and(is_answered));
            require(byes_work, "a BYE failed")?;
            kinds.extend(restart.filter(|at| **at < self.began + talked).map(|_| "restarted while talking"));
            kinds.extend((record.routes.last().unwrap().why != "listed").then_some("answered late"));
            kinds.extend((incoming.call_takers.len() > 1).then_some("forked"));
        }
        kinds.extend((self.caller.tries.len() > 1).then_some("retried"));
        kinds.extend(self.caller.was_queued.then_some("queued"));
        Ok(kinds)
    }
}
