//! The phones: what each does from dialling to hanging up. There is no I/O here and no clock.

mod challenges;
mod incoming;
mod strays;
#[cfg(test)]
mod tests;

use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bluelight_classifier::first_media_address;
use bluelight_classifier::sip::{Message, Method};
use bluelight_sip::flow::Flow;
use bluelight_sip::transaction::{ClientTransaction, LIFETIME, Outbox};
use bluelight_sip::{Status, Timers};
use foldhash::HashMap;
use strays::Strays;

use super::audio::{self, Audio};
use super::dialog::{Dialog, acknowledge_refusal};
use super::requests::{CallId, Caller};
use super::responses::{status_of, to_tag};
use super::{CallClass, Outcome, Record, Settings};
use crate::traffic::{Call, PACKET_TIME};

/// The talk of a call that the scenario gives none. A BYE sent at once could overtake its ACK in a proxy.
const SHORTEST_TALK: Duration = Duration::from_millis(20);
/// The audio stops this long before the BYE, so that its last packets can come back.
const LAST_ECHO: Duration = Duration::from_millis(150);
/// How long a caller who has given up stays to cancel the call, or to hang it up if the answer comes after all.
const LEAVING: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
enum Stage {
    /// It waits for the final response to its INVITE or its REGISTER.
    Calling,
    /// The same, having hung up on purpose.
    Abandoning,
    Talking,
    /// It waits for the response to its BYE.
    HangingUp,
    /// It has been counted, and only clears up.
    Leaving,
}

#[derive(Debug)]
struct Phone {
    record: Record,
    caller: Caller,
    stage: Stage,
    /// That of its latest request, until the final response.
    transaction: Option<ClientTransaction>,
    dialled: Instant,
    /// When its stage ends at the latest.
    until: Instant,
    /// When it acts before that: it abandons its call, or sends its next audio packet.
    sooner: Option<Instant>,
    dialog: Option<Dialog>,
    audio: Option<Audio>,
    /// How often its present request has been challenged.
    challenged: u8,
}

/// An audio packet to send.
pub struct Speech {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub packet: Vec<u8>,
}

/// How challenges have ended.
#[derive(Clone, Debug, Default)]
pub struct SignIns {
    /// Requests whose credentials were taken.
    pub accepted: u64,
    /// Requests whose credentials were refused.
    pub rejected: u64,
    /// What went wrong first, for the user.
    pub complaint: Option<String>,
}

/// Every phone that has a call. After each input, take what is in `outbox`, `speech` and `ended`.
pub struct Callers {
    pub settings: Settings,
    pub outbox: Outbox,
    pub speech: Vec<Speech>,
    pub ended: Vec<Record>,
    pub sign_ins: SignIns,
    pub retransmissions: u64,
    run: u64,
    serials: u64,
    phones: HashMap<u64, Box<Phone>>,
    /// How many of them wait for a response.
    waiting: usize,
    strays: Strays,
    timers: Timers<u64>,
    is_stopping: bool,
}

impl Callers {
    pub fn new(settings: Settings, now: Instant) -> Self {
        Self {
            settings,
            outbox: Outbox { now, queue: Default::default() },
            speech: Vec::new(),
            ended: Vec::new(),
            sign_ins: SignIns::default(),
            retransmissions: 0,
            run: RandomState::new().hash_one(()),
            serials: 0,
            phones: HashMap::default(),
            waiting: 0,
            strays: Strays::default(),
            timers: Timers::default(),
            is_stopping: false,
        }
    }

    pub fn in_progress(&self) -> usize {
        self.phones.len()
    }

    pub fn waiting(&self) -> usize {
        self.waiting
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.timers.earliest().into_iter().chain(self.strays.next_deadline()).min()
    }

    /// Starts a call, or a registration. `audio` is where its caller listens.
    pub fn dial(&mut self, call: Call, class: CallClass, flow: Flow, audio: SocketAddr) {
        (self.serials, self.is_stopping) = (self.serials + 1, false);
        let (id, now) = (CallId { run: self.run, serial: self.serials }, self.outbox.now);
        let user =
            self.settings.accounts.of(call.source).map_or_else(|| call.own_number(), |it| it.user.clone());
        let abandons_after = call.abandons_after().filter(|_| class != CallClass::Registration);
        let mut phone = Box::new(Phone {
            record: Record {
                call,
                class,
                outcome: Outcome::Unfinished,
                setup: None,
                answered_by: None,
                was_challenged: false,
                was_hung_up_on: false,
                audio: None,
            },
            caller: Caller::new(id, user, flow, audio),
            stage: Stage::Calling,
            transaction: None,
            dialled: now,
            until: now + self.settings.timeout,
            sooner: abandons_after.map(|after| now + after),
            dialog: None,
            audio: None,
            challenged: 0,
        });
        self.send_request(&mut phone);
        self.put_back(phone);
    }

    /// Takes a message from the network.
    pub fn hear(&mut self, flow: &Flow, message: &Message<'_>) {
        let Some(status) = status_of(message) else { return self.serve(flow, message) };
        let (Some(id), Some(method)) = (self.id_of(message), message.cseq_method()) else { return };
        if method == Method::Invite && status.is_final() && !status.is_success() {
            let flow = self.phones.get(&id.serial).map_or(flow, |phone| &phone.caller.flow);
            self.outbox.send(flow, acknowledge_refusal(message).into());
        } else if method == Method::Bye && status.is_final() && self.strays.settle(id, message) {
            return;
        }
        let (phone, sequence) = (self.phones.get(&id.serial), message.cseq_number().unwrap_or_default());
        if phone.is_some_and(|phone| phone.transaction.is_some() && phone.caller.sequence == sequence) {
            self.with_phone(id.serial, |callers, phone| {
                callers.take_response(phone, message, method, status)
            });
        } else if method == Method::Invite && status.is_success() {
            match phone.and_then(|phone| Some((&phone.caller, phone.dialog.as_ref()?))) {
                Some((caller, dialog)) if *dialog.tag == *to_tag(message) => {
                    self.outbox.send(&dialog.flow, caller.ack(dialog, sequence).into());
                }
                _ => self.strays.hang_up(id, message, flow, &mut self.outbox),
            }
        }
    }

    pub fn hear_audio(&mut self, packet: &[u8]) {
        if let Some(sender) = audio::sender_of(packet).filter(|sender| sender.run == self.run)
            && let Some(Phone { audio: Some(audio), .. }) =
                self.phones.get_mut(&sender.serial).map(Box::as_mut)
        {
            audio.returned = audio.sent.min(audio.returned + 1);
        }
    }

    pub fn run_timers(&mut self) {
        while let Some(serial) = self.timers.pop_due(self.outbox.now) {
            self.with_phone(serial, Self::wake);
        }
        self.strays.run_timers(&mut self.outbox);
    }

    /// Hangs every call up. Those that have no answer yet are counted with `outcome`.
    pub fn stop(&mut self, outcome: Outcome) {
        self.is_stopping = true;
        for serial in self.phones.keys().copied().collect::<Vec<_>>() {
            self.with_phone(serial, |callers, mut phone| {
                match phone.stage {
                    Stage::Calling | Stage::Abandoning => return callers.give_up(phone, outcome),
                    Stage::Talking => callers.hang_up(&mut phone),
                    Stage::HangingUp | Stage::Leaving => {}
                }
                phone.until = phone.until.min(callers.outbox.now + LEAVING);
                Some(phone)
            });
        }
    }

    fn id_of(&self, message: &Message<'_>) -> Option<CallId> {
        CallId::of(message).filter(|id| id.run == self.run)
    }

    /// Lets `act` change a phone. It gives the phone back unless the call is over.
    fn with_phone(&mut self, serial: u64, act: impl FnOnce(&mut Self, Box<Phone>) -> Option<Box<Phone>>) {
        let Some(phone) = self.phones.remove(&serial) else { return };
        self.waiting -= usize::from(phone.stage != Stage::Talking);
        match act(self, phone) {
            Some(phone) => self.put_back(phone),
            None => self.timers.cancel(serial),
        }
    }

    fn put_back(&mut self, phone: Box<Phone>) {
        let retransmission = phone.transaction.as_ref().and_then(ClientTransaction::deadline);
        let deadline = phone.sooner.into_iter().chain(retransmission).fold(phone.until, Instant::min);
        self.timers.set(phone.caller.id.serial, deadline);
        self.waiting += usize::from(phone.stage != Stage::Talking);
        self.phones.insert(phone.caller.id.serial, phone);
    }

    fn enter(&self, phone: &mut Phone, stage: Stage, length: Duration) {
        (phone.stage, phone.until, phone.sooner) = (stage, self.outbox.now + length, None);
    }

    /// Sends the request that is the phone's next: its first, or the BYE once it has a dialog.
    fn send_request(&mut self, phone: &mut Phone) {
        let Phone { record: Record { call, class, .. }, caller, dialog, .. } = phone;
        let account = self.settings.accounts.of(call.source);
        let domain = account.and_then(|account| account.domain.as_deref()).unwrap_or(&self.settings.domain);
        let request = match dialog {
            Some(dialog) => caller.bye(dialog, account),
            None if *class == CallClass::Registration => caller.register(domain, account),
            None => caller.invite(call, &self.settings.numbers.uri(call, domain), domain, account),
        };
        let flow = dialog.as_ref().map_or(&caller.flow, |dialog| &dialog.flow).clone();
        phone.transaction = Some(ClientTransaction::start(flow, request.into(), LIFETIME, &mut self.outbox));
    }

    fn take_response(
        &mut self,
        mut phone: Box<Phone>,
        response: &Message<'_>,
        method: Method,
        status: Status,
    ) -> Option<Box<Phone>> {
        if let Some(transaction) =
            phone.transaction.as_mut().filter(|_| method == Method::Cancel || !status.is_final())
        {
            match method {
                Method::Cancel => transaction.cancel_answered(),
                _ => transaction.provisional(self.outbox.now),
            }
            self.cancel_if_unwanted(&mut phone);
            return Some(phone);
        }
        phone.transaction = None;
        if self.meet_challenge(&mut phone, response, status) {
            self.send_request(&mut phone);
            return Some(phone);
        }
        let outcome = match phone.stage {
            _ if status.is_success() && method == Method::Invite => {
                return Some(self.answered(phone, response));
            }
            Stage::HangingUp if status.is_success() => Outcome::Completed,
            Stage::HangingUp => Outcome::Broken,
            // A caller who has hung up meets no challenge.
            Stage::Abandoning if matches!(status.code(), 401 | 407 | 487) => Outcome::Abandoned,
            _ if status.is_success() => {
                phone.record.setup = Some(self.outbox.now - phone.dialled);
                Outcome::Completed
            }
            _ => Outcome::Refused(status),
        };
        self.end(phone, outcome)
    }

    /// No CANCEL may be sent before the server has responded (RFC 3261 section 9.1).
    fn cancel_if_unwanted(&mut self, phone: &mut Phone) {
        if matches!(phone.stage, Stage::Abandoning | Stage::Leaving)
            && let Some(transaction) = phone.transaction.as_mut().filter(|it| it.has_responded())
        {
            transaction.cancel(&mut self.outbox);
        }
    }

    fn answered(&mut self, mut phone: Box<Phone>, answer: &Message<'_>) -> Box<Phone> {
        let (dialog, answerer) = Dialog::of(answer, &phone.caller.flow);
        self.outbox.send(&dialog.flow, phone.caller.ack(&dialog, phone.caller.sequence).into());
        (phone.record.setup, phone.record.answered_by) =
            (Some(self.outbox.now - phone.dialled), Some(answerer));
        (phone.dialog, phone.challenged) = (Some(dialog), 0);
        phone.caller.challenges.clear();

        let talk = phone.record.call.timing().map_or(SHORTEST_TALK, |(_, talk)| talk);
        match phone.stage {
            Stage::Leaving => self.send_request(&mut phone),
            Stage::Calling if phone.record.call.media().2 => {
                phone.audio = Some(Audio { to: first_media_address(answer.body()), sent: 0, returned: 0 });
                self.enter(&mut phone, Stage::Talking, talk.max(LAST_ECHO + PACKET_TIME));
                self.speak(&mut phone);
            }
            Stage::Calling => self.enter(&mut phone, Stage::Talking, talk),
            _ => self.enter(&mut phone, Stage::Talking, SHORTEST_TALK),
        }
        phone
    }

    fn wake(&mut self, mut phone: Box<Phone>) -> Option<Box<Phone>> {
        let now = self.outbox.now;
        let (is_over, must_act) = (phone.until <= now, phone.sooner.take_if(|at| *at <= now).is_some());
        match (phone.stage, &mut phone.transaction) {
            (Stage::Talking, _) if is_over => self.hang_up(&mut phone),
            (Stage::Talking, _) => self.speak(&mut phone),
            _ if is_over => return self.time_out(phone),
            _ if must_act => {
                phone.stage = Stage::Abandoning;
                self.cancel_if_unwanted(&mut phone);
            }
            (stage, Some(transaction)) => {
                let (presses, queued) =
                    (stage != Stage::Leaving || phone.dialog.is_some(), self.outbox.queue.len());
                if transaction.run_timers(presses, &mut self.outbox) {
                    return self.time_out(phone);
                }
                self.retransmissions += (self.outbox.queue.len() - queued) as u64;
            }
            (_, None) => {}
        }
        Some(phone)
    }

    fn speak(&mut self, phone: &mut Phone) {
        let Some(audio @ &mut Audio { to: Some(to), .. }) = phone.audio.as_mut() else { return };
        self.speech.push(Speech { from: phone.caller.audio, to, packet: audio.next_packet(phone.caller.id) });
        let due = phone.dialled + phone.record.setup.unwrap_or_default() + PACKET_TIME * audio.sent;
        phone.sooner = (due.max(self.outbox.now) + LAST_ECHO <= phone.until).then_some(due);
    }

    fn hang_up(&mut self, phone: &mut Phone) {
        self.send_request(phone);
        self.enter(phone, Stage::HangingUp, self.settings.timeout);
    }

    fn time_out(&mut self, phone: Box<Phone>) -> Option<Box<Phone>> {
        match phone.stage {
            Stage::Calling | Stage::Abandoning => self.give_up(phone, Outcome::TimedOut),
            _ => self.end(phone, if self.is_stopping { Outcome::Unfinished } else { Outcome::Broken }),
        }
    }

    /// Counts a call that has no answer, and keeps its phone for a moment in case it rings somewhere.
    fn give_up(&mut self, mut phone: Box<Phone>, outcome: Outcome) -> Option<Box<Phone>> {
        let may_ring = phone.transaction.as_ref().is_some_and(ClientTransaction::is_open);
        if !may_ring || phone.record.class == CallClass::Registration {
            return self.end(phone, outcome);
        }
        self.ended.push(Record { outcome, ..phone.record.clone() });
        self.enter(&mut phone, Stage::Leaving, LEAVING);
        self.cancel_if_unwanted(&mut phone);
        Some(phone)
    }

    fn end(&mut self, phone: Box<Phone>, outcome: Outcome) -> Option<Box<Phone>> {
        if phone.stage != Stage::Leaving {
            let audio = phone.audio.map(|audio| (audio.sent, audio.returned));
            self.ended.push(Record { outcome, audio, ..phone.record });
        }
        None
    }
}
