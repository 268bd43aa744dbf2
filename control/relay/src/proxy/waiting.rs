//! A call that waits its turn for a centre. [`Queues`](super::queues::Queues) decides whose turn it is.

use std::time::Duration;

use bluelight_records::{Kind, Milestone, RecordId};
use bluelight_sip::{RINGING_LIMIT, Status};

use super::calls::Call;
use super::queues::{QueueKey, Share};
use super::setup::Progress;
use super::{Proxy, Timer, offer};
use crate::leg::Party;
use crate::route::{Failure, Target};

/// Proxies before the relay end a call that has had no news for three minutes (RFC 3261 section 13.3.1.1).
const REMINDER: Duration = Duration::from_secs(60);

impl Proxy {
    /// Offers the call to `target` now if its caller and its sender have room there, and later if not.
    pub fn offer_in_turn(&mut self, id: RecordId, target: Target) {
        let share = self.share_of(id, &target);
        let Some(share) = share.clone().filter(|share| !self.queues.has_room(share)) else {
            return self.offer(id, target, share);
        };
        let Some(setup) = self.calls.setup(id) else { return };
        setup.progress = Progress::Queued(Box::new(target), self.stack.now());
        self.stack.reply(setup.server, Status::QUEUED);
        self.queues.join(id, share);
        self.timers.set(Timer::Setup(id), self.stack.now() + self.stack.settings.silence);
        self.save(id, Milestone::Changed);
    }

    /// A waiting call's turn has come.
    pub fn offer_waiting(&mut self, id: RecordId) {
        if let Some(setup) = self.calls.setup(id)
            && let Progress::Queued(target, _) = std::mem::replace(&mut setup.progress, Progress::Exhausted)
        {
            self.timers.cancel(Timer::Setup(id));
            let share = self.share_of(id, &target);
            self.offer(id, *target, share);
        }
    }

    /// Sends a call's first request to `target`, and counts it against its share of that centre.
    fn offer(&mut self, id: RecordId, target: Target, share: Option<Share>) {
        let Some(order) = self.calls.get(id).and_then(|call| offer::order(&self.stack, call, &target)) else {
            return self.try_next(id, Some(Failure::Unreachable));
        };
        let client = self.stack.clients.start(order, &mut self.stack.outbox);
        if let Some(Call { record, setup: Some(setup), .. }) = self.calls.get_mut(id) {
            self.stack.servers.say_trying(setup.server, &mut self.stack.outbox);
            setup.ring_limit = target.ring_limit.unwrap_or(self.stack.settings.ring_limit);
            setup.offered(client, Some((target, record.routes.len().saturating_sub(1))));
        }
        if let Some(share) = share {
            self.queues.offered(client, share);
        }
        self.calls.set_leg(id, Party::Centre, None);
        self.save(id, Milestone::Offered);
    }

    /// `None` for a MESSAGE, which rings nobody and can't be told to wait.
    fn share_of(&self, id: RecordId, target: &Target) -> Option<Share> {
        let Call { record, dialog, setup, .. } = self.calls.get(id)?;
        let setup = setup.as_ref().filter(|setup| setup.request.is("INVITE"))?;
        // Tests wait in queues of their own, so that they never take a real call's turn.
        let centre = match record.kind {
            Kind::Test => format!("test {}", target.uri.key()).into(),
            _ => target.uri.key().into(),
        };
        let sender = self.stack.rules.fairness().sender(dialog.line.flow.peer.ip());
        let is_trunk = setup.trusted || sender.weight().get() > 1;
        Some(Share { queue: QueueKey { centre, sender, is_trunk }, caller: setup.caller })
    }

    /// A waiting call moves on to its next target by the same rules as one that was sent: when the centre is
    /// silent, or after the time that a call may ring.
    pub fn waited(&mut self, id: RecordId) {
        let Some(Call { record, setup: Some(setup), .. }) = self.calls.get_mut(id) else { return };
        let Progress::Queued(target, since) = &setup.progress else { return };
        let (waited, ring_limit) =
            (self.stack.now() - *since, target.ring_limit.unwrap_or(self.stack.settings.ring_limit));
        if waited >= RINGING_LIMIT {
            setup.progress = Progress::Exhausted;
            self.queues.leave(id);
            record.set_result(Failure::Unanswered.describe());
            return self.last_resort(id);
        } else if waited >= REMINDER {
            self.stack.reply(setup.server, Status::QUEUED);
        }
        let left = ring_limit.saturating_sub(waited);
        let pause = if left.is_zero() { REMINDER } else { left.min(REMINDER) };
        self.timers.set(Timer::Setup(id), self.stack.now() + pause);
        if !self.queues.centre_responds(id) {
            self.try_next(id, Some(Failure::Silent));
        } else if left.is_zero() {
            self.try_next(id, Some(Failure::Unanswered));
        }
    }
}
