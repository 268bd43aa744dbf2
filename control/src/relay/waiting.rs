//! A call that waits its turn for a centre. [`Queues`](super::queues::Queues) decides whose turn it is.

use std::time::Duration;

use super::calls::Call;
use super::plan::{Failure, Target};
use super::queues::{QueueKey, Share};
use super::setup::Progress;
use super::{Milestone, Relay, Timer};
use crate::records::{Kind, RecordId};
use crate::sip::Status;
use crate::transaction::RINGING_LIMIT;

/// Proxies before the relay end a call that has had no news for three minutes (RFC 3261 section 13.3.1.1).
const REMINDER: Duration = Duration::from_secs(60);

impl Relay {
    /// Offers the call to `target` now if its caller and its sender have room there, and later if not.
    pub(super) fn offer_in_turn(&mut self, id: RecordId, target: Target) {
        let share = self.share_of(id, &target);
        let Some(share) = share.clone().filter(|share| !self.queues.has_room(share)) else {
            return self.offer_counted(id, target, share);
        };
        let Some(setup) = self.calls.setup(id) else { return };
        setup.progress = Progress::Queued(Box::new(target), self.outbox.now);
        self.servers.reply(setup.server, Status::QUEUED, &mut self.outbox);
        self.queues.join(id, share);
        self.timers.set(Timer::Setup(id), self.outbox.now + self.settings.silence);
        self.save(id, Milestone::Changed);
    }

    /// A waiting call's turn has come.
    pub(super) fn offer_waiting(&mut self, id: RecordId) {
        if let Some(setup) = self.calls.setup(id)
            && let Progress::Queued(target, _) = std::mem::replace(&mut setup.progress, Progress::Exhausted)
        {
            self.timers.cancel(Timer::Setup(id));
            let share = self.share_of(id, &target);
            self.offer_counted(id, *target, share);
        }
    }

    fn offer_counted(&mut self, id: RecordId, target: Target, share: Option<Share>) {
        match (share, self.offer(id, target)) {
            (Some(share), Some(client)) => self.queues.offered(client, share),
            (None, Some(_)) => {}
            (_, None) => self.try_next(id, Some(Failure::Unreachable)),
        }
    }

    /// `None` for a MESSAGE, which rings nobody and can't be told to wait.
    fn share_of(&self, id: RecordId, target: &Target) -> Option<Share> {
        let Call { record, dialog, setup } = self.calls.get(id)?;
        let setup = setup.as_ref().filter(|_| record.kind == Kind::Call)?;
        let sender = self.rules.fairness().sender(dialog.line.flow.peer.ip());
        let is_trunk = setup.trusted || sender.weight().get() > 1;
        Some(Share {
            queue: QueueKey { centre: target.uri.key().into(), sender, is_trunk },
            caller: setup.caller,
        })
    }

    /// A waiting call leaves its centre when it would have if it had been sent there: when the centre is silent,
    /// and after the time that a call may ring.
    pub(super) fn waited(&mut self, id: RecordId) {
        let Some(Call { record, setup: Some(setup), .. }) = self.calls.get_mut(id) else { return };
        let Progress::Queued(target, since) = &setup.progress else { return };
        let (waited, ring_limit) =
            (self.outbox.now - *since, target.ring_limit.unwrap_or(self.settings.ring_limit));
        if waited >= RINGING_LIMIT {
            setup.progress = Progress::Exhausted;
            self.queues.leave(id);
            record
                .routes
                .last_mut()
                .into_iter()
                .for_each(|last| last.result = Some(Failure::Unanswered.describe()));
            return self.last_resort(id);
        } else if waited >= REMINDER {
            self.servers.reply(setup.server, Status::QUEUED, &mut self.outbox);
        }
        let left = ring_limit.saturating_sub(waited);
        let pause = if left.is_zero() { REMINDER } else { left.min(REMINDER) };
        self.timers.set(Timer::Setup(id), self.outbox.now + pause);
        if !self.queues.centre_responds(id) {
            self.try_next(id, Some(Failure::Silent));
        } else if left.is_zero() {
            self.try_next(id, Some(Failure::Unanswered));
        }
    }
}
