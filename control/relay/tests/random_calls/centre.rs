//! What one of a centre's servers does with one INVITE.

use std::net::SocketAddr;
use std::time::Duration;

use bluelight_sip::{Draft, Message, Name, Status};
use bytes::Bytes;

use crate::user_agent::{Dialog, Outbox, Repeater, Time, response};

/// How a server treats a call.
#[derive(Clone, Copy, Debug)]
pub enum Server {
    /// It never responds.
    Dead,
    /// The network returns an error.
    Unreachable,
    Alive(Manner),
}

#[derive(Clone, Copy, Debug)]
pub struct Manner {
    /// How long it takes to read the INVITE.
    slowness: Duration,
    provisional: Option<u16>,
    /// From then to the final response.
    ringing: Duration,
    status: u16,
    /// Whether it first asks for a longer session timer.
    wants_longer_session: bool,
    /// Whether a second call taker behind it answers too.
    forks: bool,
    talks_for: Duration,
}

impl Server {
    pub fn random(random: &mut fastrand::Rng) -> Self {
        let mut below = |bounds: &[u64]| {
            let bound = bounds[random.usize(..bounds.len())];
            Duration::from_millis(random.u64(..bound))
        };
        let (slowness, ringing) = (below(&[5, 5, 5, 4_000, 15_000]), below(&[5, 3_000, 10_000, 100_000]));
        let talks_for = below(&[60_000]);
        let provisional = [Some(100), Some(180), Some(180), None][random.usize(..4)];
        match random.u8(..10) {
            0 => Self::Dead,
            1 => Self::Unreachable,
            _ => Self::Alive(Manner {
                slowness,
                provisional,
                ringing: if provisional.is_some() { ringing } else { Duration::ZERO },
                status: [200, 200, 200, 200, 200, 302, 486, 500, 503][random.usize(..9)],
                wants_longer_session: random.u8(..12) == 0,
                forks: random.u8(..10) == 0,
                talks_for,
            }),
        }
    }
}

/// Someone who has answered.
pub struct CallTaker {
    pub dialog: Dialog,
    answering: Option<Repeater>,
    pub answered_at: Time,
    pub is_acknowledged: bool,
}

/// A server transaction, and the dialogs that come of it.
pub struct Incoming {
    pub address: SocketAddr,
    pub invite: Message,
    manner: Manner,
    tag: String,
    read_at: Option<Time>,
    final_at: Option<Time>,
    last: Option<Bytes>,
    refusing: Option<Repeater>,
    pub finished_at: Option<Time>,
    pub call_takers: Vec<CallTaker>,
}

impl Incoming {
    pub fn new(address: SocketAddr, invite: Message, mut manner: Manner, tag: String, now: Time) -> Self {
        if manner.wants_longer_session && invite.get(Name::MinSe).is_none() {
            (manner.status, manner.ringing) = (422, Duration::ZERO);
        }
        let (read_at, final_at) = (Some(now + manner.slowness), Some(now + manner.slowness + manner.ringing));
        let (last, refusing, finished_at, call_takers) = Default::default();
        Self { address, invite, manner, tag, read_at, final_at, last, refusing, finished_at, call_takers }
    }

    /// Takes a request that has the INVITE's branch.
    pub fn receive(&mut self, request: &Message, out: &mut Outbox) {
        if request.is("ACK") {
            self.refusing = None;
        } else if request.is("CANCEL") {
            out.messages.push((self.address, Draft::response(request, Status::OK, &self.tag).finish()));
            if self.final_at.is_some() {
                (self.manner.status, self.final_at) = (487, Some(out.now));
            }
        } else {
            out.messages.extend(self.last.clone().map(|last| (self.address, last)));
        }
    }

    pub fn tick(&mut self, out: &mut Outbox) {
        let Self { address, invite, manner, tag, .. } = self;
        if self.read_at.take_if(|at| *at <= out.now).is_some() {
            self.last = manner.provisional.map(|status| response(invite, status, tag, *address).finish());
            out.messages.extend(self.last.clone().map(|last| (*address, last)));
        }
        if self.final_at.take_if(|at| *at <= out.now).is_some() {
            (self.finished_at, self.last) = (Some(out.now), None);
            if manner.status != 200 {
                let refusal = response(invite, manner.status, tag, *address).add(Name::MinSe, 1800).finish();
                self.refusing = Repeater::start(*address, refusal, out);
            }
            for desk in (0..=u8::from(manner.forks)).filter(|_| manner.status == 200) {
                let tag = format!("{tag}-{desk}");
                let answering =
                    Repeater::start(*address, response(invite, 200, &tag, *address).finish(), out);
                let dialog = Dialog::of_call_taker(invite, *address, &tag);
                self.call_takers.push(CallTaker {
                    dialog,
                    answering,
                    answered_at: out.now,
                    is_acknowledged: false,
                });
            }
        }
        Repeater::tick(&mut self.refusing, out);
        for taker in &mut self.call_takers {
            Repeater::tick(&mut taker.answering, out);
            taker.dialog.tick(out);
        }
    }

    /// Takes a message of one of its dialogs. False if it is of none.
    pub fn receive_within(&mut self, message: &Message, out: &mut Outbox) -> bool {
        let tag = message.tag(if message.status().is_some() { Name::From } else { Name::To });
        let Some(taker) = self.call_takers.iter_mut().find(|taker| taker.dialog.tag == tag) else {
            return false;
        };
        if message.is("BYE") {
            taker.answering = None;
            taker.dialog.receive_bye(message, out);
        } else if !message.is("ACK") {
            out.messages.push((self.address, response(message, 200, "", self.address).finish()));
        } else if !std::mem::replace(&mut taker.is_acknowledged, true) {
            taker.answering = None;
            taker.dialog.hang_up_at = (!taker.dialog.was_hung_up_on).then(|| out.now + self.manner.talks_for);
        }
        true
    }

    pub fn due(&self) -> Option<Time> {
        let takers = self.call_takers.iter();
        let takers = takers.flat_map(|it| [it.answering.as_ref().map(|it| it.due), it.dialog.due()]);
        takers.chain([self.read_at, self.final_at, self.refusing.as_ref().map(|it| it.due)]).flatten().min()
    }
}
