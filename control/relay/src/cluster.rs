//! The relay as one node of several: it learns of the others' calls, and takes over those that come its way.
//!
//! The node that last acted on a call keeps it, and runs its timers. The others have a copy in `standby`.

use bluelight_records::{Milestone, Record, RecordId, clipped};
use bluelight_sip::{Arrival, Name};

use crate::holding::is_return;
use crate::journal::Resumable;
use crate::new_call::{Dialled, identify};
use crate::output::Output;
use crate::relay::Relay;
use crate::standby::{HangUp, Replica, Standby};
use crate::standing::Standing;
use crate::token::token_of;

impl Relay {
    /// Makes this one node of several. Call it before [`restore`](Self::restore), whose calls then wait for
    /// [`caught_up`](Self::caught_up) or for a request: another node may have carried them on.
    pub fn join_cluster(&mut self) {
        self.standby = Some(Standby::default());
    }

    /// Replaces the other nodes' secrets, whose route tokens open too.
    pub fn accept_keys(&mut self, secrets: &[Vec<u8>]) {
        self.proxy.stack.key.accept(secrets);
    }

    /// The calls that are up as far as this node knows, whichever node keeps them.
    pub fn open_calls(&self) -> Vec<RecordId> {
        let Some(standby) = &self.standby else { return Vec::new() };
        standby.replicas().map(|replica| replica.record.id).chain(standby.revisions.keys().copied()).collect()
    }

    /// The record of one of those.
    pub fn open_call(&self, id: RecordId) -> Option<&Record> {
        let own = self.proxy.calls.get(id).map(|call| &call.record);
        own.or_else(|| Some(&self.standby.as_ref()?.get(id)?.record))
    }

    /// Takes news of a call that another node keeps, or that has ended.
    pub fn learn(&mut self, record: Record, resumable: Option<Resumable>) {
        let (id, Resumable { dialog, window, revised }) = (record.id, resumable.unwrap_or_default());
        let Some(standby) = &mut self.standby else { return };
        let (own, replica) = (self.proxy.calls.get(id), standby.get(id));
        let known = standby.revisions.get(&id).copied().or_else(|| replica?.revised);
        let is_outdated = match record.ended {
            _ if own.is_some_and(|call| call.setup.is_some()) => true,
            None => known > revised,
            Some(_) if record.is_over() => false,
            // A node that gave up on the call may have been out of touch. That is no reason to stop serving it.
            ended => own.is_some() || (replica.is_some() && (record.answered.is_none() || known > ended)),
        };
        if is_outdated {
            return;
        }
        let hang_up = standby.take_hang_up(id);
        standby.take(id);
        standby.revisions.remove(&id);
        if let Some(released) = self.proxy.release(id) {
            self.holding.ended(&mut self.proxy, &released);
            self.tracer.changed(&released, Milestone::Ended, self.proxy.stack.now());
        }
        let stack = &mut self.proxy.stack;
        if let Some(window) = window {
            self.callbacks.learn(stack, id, window);
        }
        match (dialog.filter(|_| record.ended.is_none()), hang_up) {
            (Some(dialog), Some(HangUp { party, tag, at }))
                if dialog.leg(party).is_some_and(|leg| clipped(leg.tag()) == tag) =>
            {
                let mut record = record;
                record.note(at, party.hanging_up());
                record.close(at);
                stack.save(record, Some(*dialog), Milestone::Ended);
            }
            (Some(dialog), _) => {
                let expires = stack.instant_of(dialog.expires);
                standby.insert(Replica { record, dialog: *dialog, revised, is_own: false }, expires);
            }
            (None, _) => {}
        }
        while let Some((arrival, sender)) = self.standby.as_mut().and_then(|standby| standby.next_waiting(id))
        {
            self.take_over(id);
            let _ = self.sort_request(arrival, &sender);
        }
    }

    /// Becomes the keeper of a call whose node is down.
    pub fn inherit(&mut self, record: Record, resumable: Option<Resumable>) {
        let id = record.id;
        let Some(standby) = self.standby.as_mut().filter(|_| self.proxy.calls.get(id).is_none()) else {
            return;
        };
        let Resumable { dialog, window, revised } = resumable.unwrap_or_default();
        if let Some(window) = window {
            self.callbacks.learn(&mut self.proxy.stack, id, window);
        }
        let Some(dialog) = dialog else { return self.carry_on(record, None) };
        standby.insert(Replica { record, dialog: *dialog, revised, is_own: true }, self.proxy.stack.now());
        self.take_over(id);
        // It is stored under the same revision: its node may only be cut off, and then knows better.
        self.proxy.save(id, Milestone::Changed);
        if let Some(Output::Save(snapshot)) = self.proxy.stack.outputs.back_mut() {
            snapshot.resumable.get_or_insert_default().revised = revised;
        }
    }

    /// All the news since this node was last in touch has been learnt. What is still its own, it carries on with.
    pub fn caught_up(&mut self) {
        let own = self.standby.iter().flat_map(Standby::replicas).filter(|replica| replica.is_own);
        for id in own.map(|replica| replica.record.id).collect::<Vec<_>>() {
            self.take_over(id);
        }
    }

    /// Makes a call of its copy, if there is one.
    pub(crate) fn take_over(&mut self, id: RecordId) -> bool {
        let Some(standby) = &mut self.standby else { return false };
        let Some(Replica { record, dialog, revised, .. }) = standby.take(id) else { return false };
        standby.revisions.insert(id, revised.unwrap_or(record.started));
        self.carry_on(record, Some(dialog));
        true
    }

    /// Takes over the call that a request is in. True if the request is kept back, since only news that may still be
    /// on its way could say what to do with it.
    pub(crate) fn awaits_news(&mut self, arrival: &Arrival, sender: &Standing) -> bool {
        let Some(standby) = &self.standby else { return false };
        let (proxy, request) = (&self.proxy, &*arrival.request);
        if request.tag(Name::To).is_empty()
            || proxy.calls.with_leg(request.call_id(), request.tag(Name::From)).is_some()
        {
            return false;
        }
        let Some(token) = token_of(request).and_then(|text| proxy.stack.key.open(text, request.call_id()))
        else {
            if let Some(id) = standby.call_of(request, arrival.flow.peer.ip()) {
                self.take_over(id);
            }
            return false;
        };
        let id = token.call;
        // A window with no call is of a call that has ended.
        if proxy.calls.get(id).is_some() || self.take_over(id) || self.callbacks.window(id).is_some() {
            return false;
        }
        let (Some(standby), stack) = (&mut self.standby, &self.proxy.stack) else { return false };
        if token.flows.is_empty() {
            return standby.wait(id, arrival, sender, stack.now());
        } else if request.is("BYE") {
            // The token is enough to forward it. The record gets its end when the news comes.
            let (party, tag) = (token.towards.other(), clipped(request.tag(Name::From)));
            standby.note_hang_up(id, HangUp { party, tag, at: stack.timestamp });
        }
        false
    }

    /// Takes over the held call of an INVITE's sender.
    pub(crate) fn take_over_held(&mut self, arrival: &Arrival, dialled: Option<Dialled>) {
        let Some(standby) = self.standby.as_ref().filter(|it| it.has_held() && arrival.request.is("INVITE"))
        else {
            return;
        };
        let source = arrival.flow.peer.ip();
        let caller = identify(&*self.proxy.stack.profile, &arrival.request, source, arrival.trusted);
        let Some(number) = &caller.number else { return };
        let theirs =
            standby.held_of(number).find(|it| is_return((&it.record, &it.dialog), &caller, source, dialled));
        if let Some(id) = theirs.map(|replica| replica.record.id) {
            self.take_over(id);
        }
    }
}
