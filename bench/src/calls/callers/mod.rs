//! The phones: what each does from dialling to hanging up. There is no I/O here and no clock.

mod challenges;
mod incoming;
#[cfg(test)]
mod tests;

use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use bluelight_sip::Timers;
use bluelight_sip::flow::{Flow, Interfaces, Transport};
use bluelight_sip::transaction::{
    ClientId, Clients, Event, LIFETIME, LoopMark, NextHop, Order, Outbox, Policy,
};
use bluelight_sip::{Message, Name, Status};
use bytes::Bytes;
pub use challenges::SignIns;
use foldhash::HashMap;

use super::audio::{self, Audio};
use super::network::is_domain;
use super::requests::{self, CallId, Caller};
use super::{Accounts, CallClass, Numbers, Outcome, Record};
use crate::traffic::{Call, DOMAIN, PACKET_TIME};

/// The talk of a call that the scenario gives none. A BYE sent at once could overtake its ACK in a proxy.
const SHORTEST_TALK: Duration = Duration::from_millis(50);
/// The audio stops this long before the BYE, so that its last packets can come back.
const LAST_ECHO: Duration = Duration::from_millis(150);
/// How long a caller who has given up stays to cancel the call, or to hang it up if the answer comes after all.
const LEAVING: Duration = Duration::from_secs(2);

/// How the callers behave.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// What they may dial.
    pub numbers: Numbers,
    /// Who they are.
    pub accounts: Accounts,
    domain: String,
    /// How long they wait for an answer, and for the response to a BYE.
    pub timeout: Duration,
    /// The calls that may wait for a response at top speed.
    pub concurrent: usize,
}

impl Settings {
    /// Callers with no accounts, at example.net.
    pub fn new(numbers: Numbers, timeout: Duration) -> Self {
        let accounts = Accounts::default();
        Self { numbers, accounts, domain: DOMAIN.to_owned(), timeout, concurrent: 64 }
    }

    /// Sets the domain in the URIs of every caller whose account has none.
    pub fn set_domain(&mut self, domain: &str) -> anyhow::Result<()> {
        anyhow::ensure!(is_domain(domain), "{domain:?} is not a domain: write one such as example.net");
        domain.clone_into(&mut self.domain);
        Ok(())
    }
}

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
    transaction: Option<ClientId>,
    dialled: Instant,
    /// When its stage ends at the latest.
    until: Instant,
    /// The 2xx to its INVITE, which holds all that a dialog is.
    answer: Option<Message>,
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
    /// Each transaction's purpose is its phone's serial.
    clients: Clients<u64>,
    timers: Timers<u64>,
    is_stopping: bool,
}

/// Every request is given its flow, so transactions never look for one.
struct NoListeners;

impl Interfaces for NoListeners {
    fn facing(&mut self, _: Transport, _: IpAddr) -> Option<SocketAddr> {
        None
    }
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
            clients: Clients::new(Box::new(NoListeners), Policy { advertised: None, tls_fallback: false }),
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
        self.timers.earliest().into_iter().chain(self.clients.next_deadline()).min()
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
            answer: None,
            audio: None,
            challenged: 0,
        });
        self.send_request(&mut phone);
        self.timers.set(id.serial, abandons_after.map_or(phone.until, |after| phone.until.min(now + after)));
        self.put_back(phone);
    }

    /// Takes a message from the network.
    pub fn hear(&mut self, flow: &Flow, message: Message) {
        if message.status().is_none() {
            return self.serve(flow, &message);
        }
        if let Some(stray) = self.clients.receive(message, &mut self.outbox)
            && stray.is("INVITE")
            && stray.status().is_some_and(Status::is_success)
            && let Some(serial) = self.serial_of(&stray)
        {
            self.heed(serial, None, Event::Forked(stray, flow.clone()));
        }
        self.heed_events();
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
        // Callers first, so that one who gives up now doesn't retransmit once more.
        while let Some(serial) = self.timers.pop_due(self.outbox.now) {
            self.with_phone(serial, Self::wake);
        }
        let queued = self.outbox.queue.len();
        self.clients.run_timers(&mut self.outbox);
        self.retransmissions += (self.outbox.queue.len() - queued) as u64;
        self.heed_events();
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
                let (stage, until) = (phone.stage, phone.until.min(callers.outbox.now + LEAVING));
                callers.enter(&mut phone, stage, until);
                Some(phone)
            });
        }
    }

    fn serial_of(&self, message: &Message) -> Option<u64> {
        CallId::of(message).filter(|id| id.run == self.run).map(|id| id.serial)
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
        self.waiting += usize::from(phone.stage != Stage::Talking);
        self.phones.insert(phone.caller.id.serial, phone);
    }

    fn enter(&mut self, phone: &mut Phone, stage: Stage, until: Instant) {
        (phone.stage, phone.until) = (stage, until);
        self.timers.set(phone.caller.id.serial, until);
    }

    /// Sends the request that is the phone's next: its first, or the BYE once it has an answer.
    fn send_request(&mut self, phone: &mut Phone) {
        let Phone { record: Record { call, class, .. }, caller, answer, .. } = phone;
        let account = self.settings.accounts.of(call.source);
        let domain = account.and_then(|account| account.domain.as_deref()).unwrap_or(&self.settings.domain);
        let request = match answer {
            Some(answer) => caller.bye(answer, account),
            None if *class == CallClass::Registration => caller.register(domain, account),
            None => caller.invite(call, &self.settings.numbers.uri(call, domain), domain, account),
        };
        phone.transaction = Some(self.start(request, phone.caller.flow.clone(), phone.caller.id.serial));
    }

    fn start(&mut self, request: Bytes, flow: Flow, purpose: u64) -> ClientId {
        let (next_hop, mark) = (NextHop::Peer(flow.into()), LoopMark::default());
        let order = Order { request, next_hop, stamps: Vec::new(), mark, patience: LIFETIME, purpose };
        self.clients.start(order, &mut self.outbox)
    }

    fn heed_events(&mut self) {
        while let Some((transaction, serial, event)) = self.clients.next_event() {
            self.heed(serial, Some(transaction), event);
        }
    }

    fn heed(&mut self, serial: u64, transaction: Option<ClientId>, event: Event) {
        let is_awaited =
            transaction.is_some() && self.phones.get(&serial).is_some_and(|it| it.transaction == transaction);
        match event {
            Event::Response(response, _) if is_awaited => {
                self.with_phone(serial, |callers, phone| callers.take_response(phone, response));
            }
            Event::Failed(_) if is_awaited => self.with_phone(serial, Self::time_out),
            Event::Repeated(answer, flow) => self.acknowledge_again(serial, &answer, &flow, false),
            Event::Response(answer, flow) | Event::Forked(answer, flow)
                if answer.is("INVITE") && answer.status().is_some_and(Status::is_success) =>
            {
                self.acknowledge_again(serial, &answer, &flow, true);
            }
            _ => {}
        }
    }

    /// Acknowledges a 2xx that no phone waits for. If it may be the first of its dialog, that is hung up too, so that
    /// nobody is left with a silent line (RFC 3261 section 13.2.2.4).
    fn acknowledge_again(&mut self, serial: u64, answer: &Message, flow: &Flow, may_be_new: bool) {
        let is_its_dialog = |phone: &&Phone| {
            phone.answer.as_ref().is_some_and(|own| own.tag(Name::To) == answer.tag(Name::To))
        };
        if let Some(phone) = self.phones.get(&serial).map(Box::as_ref).filter(is_its_dialog) {
            return self.clients.send_once(&phone.caller.ack(answer), &phone.caller.flow, &mut self.outbox);
        }
        let (flow, sequence) = (requests::dialog_flow(answer, flow), answer.cseq().number);
        self.clients.send_once(
            &requests::in_dialog(answer, "ACK", sequence).finish(),
            &flow,
            &mut self.outbox,
        );
        if may_be_new {
            self.start(requests::in_dialog(answer, "BYE", sequence.saturating_add(1)).finish(), flow, serial);
        }
    }

    fn take_response(&mut self, mut phone: Box<Phone>, response: Message) -> Option<Box<Phone>> {
        let Some(status) = response.status().filter(|status| status.is_final()) else {
            if let (Stage::Leaving, Some(transaction)) = (phone.stage, phone.transaction) {
                self.clients.cancel(transaction, &mut self.outbox);
            }
            return Some(phone);
        };
        phone.transaction = None;
        if self.meet_challenge(&mut phone, &response, status) {
            self.send_request(&mut phone);
            return Some(phone);
        }
        let outcome = match phone.stage {
            _ if status.is_success() && response.is("INVITE") => return Some(self.answered(phone, response)),
            Stage::HangingUp if status.is_success() => Outcome::Completed,
            Stage::HangingUp => Outcome::Broken,
            Stage::Abandoning if status == Status::TERMINATED => Outcome::Abandoned,
            _ if status.is_success() => {
                phone.record.setup = Some(self.outbox.now - phone.dialled);
                Outcome::Completed
            }
            _ => Outcome::Refused(status),
        };
        self.end(phone, outcome)
    }

    fn answered(&mut self, mut phone: Box<Phone>, answer: Message) -> Box<Phone> {
        let now = self.outbox.now;
        phone.caller.flow = requests::dialog_flow(&answer, &phone.caller.flow);
        self.clients.send_once(&phone.caller.ack(&answer), &phone.caller.flow, &mut self.outbox);
        phone.record.setup = Some(now - phone.dialled);
        phone.record.answered_by = Some(requests::answerer(&answer));
        let speaks = phone.stage == Stage::Calling && phone.record.call.media().2;
        phone.audio = speaks.then(|| Audio { to: audio::address_in(&answer), sent: 0, returned: 0 });
        (phone.answer, phone.challenged) = (Some(answer), 0);
        phone.caller.challenges.clear();

        let talk = phone.record.call.timing().map_or(SHORTEST_TALK, |(_, talk)| talk);
        match phone.stage {
            Stage::Leaving => self.send_request(&mut phone),
            Stage::Calling if speaks => {
                self.enter(&mut phone, Stage::Talking, now + talk.max(LAST_ECHO + PACKET_TIME));
                self.speak(&mut phone);
            }
            Stage::Calling => self.enter(&mut phone, Stage::Talking, now + talk),
            _ => self.enter(&mut phone, Stage::Talking, now + SHORTEST_TALK),
        }
        phone
    }

    fn wake(&mut self, mut phone: Box<Phone>) -> Option<Box<Phone>> {
        let (is_due, until) = (phone.until <= self.outbox.now, phone.until);
        match (phone.stage, phone.transaction) {
            (Stage::Talking, _) if is_due => self.hang_up(&mut phone),
            (Stage::Talking, _) => self.speak(&mut phone),
            (Stage::Calling, Some(transaction)) if !is_due => {
                self.clients.cancel(transaction, &mut self.outbox);
                self.enter(&mut phone, Stage::Abandoning, until);
            }
            _ => return self.time_out(phone),
        }
        Some(phone)
    }

    fn speak(&mut self, phone: &mut Phone) {
        let (now, serial) = (self.outbox.now, phone.caller.id.serial);
        let mut next = phone.until;
        if let Some(audio @ &mut Audio { to: Some(to), .. }) = phone.audio.as_mut() {
            self.speech.push(Speech {
                from: phone.caller.audio,
                to,
                packet: audio.next_packet(phone.caller.id),
            });
            let due = phone.dialled + phone.record.setup.unwrap_or_default() + PACKET_TIME * audio.sent;
            if due.max(now) + LAST_ECHO <= phone.until {
                next = due;
            }
        }
        self.timers.set(serial, next);
    }

    fn hang_up(&mut self, phone: &mut Phone) {
        self.send_request(phone);
        self.enter(phone, Stage::HangingUp, self.outbox.now + self.settings.timeout);
    }

    fn time_out(&mut self, phone: Box<Phone>) -> Option<Box<Phone>> {
        match phone.stage {
            Stage::Calling | Stage::Abandoning => self.give_up(phone, Outcome::TimedOut),
            _ => self.end(phone, if self.is_stopping { Outcome::Unfinished } else { Outcome::Broken }),
        }
    }

    /// Counts a call that has no answer, and keeps its phone for a moment in case it rings somewhere.
    fn give_up(&mut self, mut phone: Box<Phone>, outcome: Outcome) -> Option<Box<Phone>> {
        let is_call = phone.record.class != CallClass::Registration;
        let Some(transaction) = phone.transaction.filter(|&it| is_call && self.clients.may_succeed(it))
        else {
            return self.end(phone, outcome);
        };
        // No CANCEL may be sent before the server has responded (RFC 3261 section 9.1).
        if self.clients.has_responded(transaction) {
            self.clients.cancel(transaction, &mut self.outbox);
        } else {
            self.clients.pause(transaction);
        }
        self.ended.push(Record { outcome, ..phone.record.clone() });
        self.enter(&mut phone, Stage::Leaving, self.outbox.now + LEAVING);
        Some(phone)
    }

    fn end(&mut self, phone: Box<Phone>, outcome: Outcome) -> Option<Box<Phone>> {
        if let Some(transaction) = phone.transaction {
            self.clients.forget(transaction);
        }
        if phone.stage != Stage::Leaving {
            let audio = phone.audio.map(|audio| (audio.sent, audio.returned));
            self.ended.push(Record { outcome, audio, ..phone.record });
        }
        None
    }
}
