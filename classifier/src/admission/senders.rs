//! Gives each message its [`Ticket`], from what its sender and its caller have done before.

use std::collections::HashSet;
use std::hash::BuildHasher;
use std::net::IpAddr;
use std::time::Duration;

use serde::Deserialize;

use super::KnownSenders;
use super::proof::Proofs;
use super::redialling::{Allowance, Charge, Pace, Redialling};
use crate::engine::caller_hash;
use crate::hash::HashKey;
use crate::sip::Method;
use crate::wire::Tcp;
use crate::{
    Class, Doubt, Flow, Network, NetworkSet, Rules, Ruling, Seen, Side, Standing, Ticket, Transport,
};

/// How emergency calls rank under the limit.
#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum Priority {
    /// Doubtful ones take at most half of it while others wait.
    #[default]
    Fair,
    /// All go before all else.
    Strict,
}

/// The senders and callers whose emergency calls an operator has declared doubtful.
#[derive(Clone, Debug, Default)]
pub struct DoubtfulList {
    senders: NetworkSet,
    callers: HashSet<u64>,
}

impl DoubtfulList {
    /// Numbers are compared by their last nine digits, and other user names as they are.
    pub fn new<'a>(
        senders: impl IntoIterator<Item = Network>,
        callers: impl IntoIterator<Item = &'a str>,
    ) -> Self {
        let callers = callers.into_iter().map(|caller| Self::hash(caller.replace(' ', "").as_bytes()));
        Self { senders: senders.into_iter().collect(), callers: callers.collect() }
    }

    fn hash(caller: &[u8]) -> u64 {
        caller_hash(&HashKey::FIXED, caller.split(|&byte| byte == b'@').next().unwrap_or_default())
    }

    fn has_caller(&self, caller: &[u8]) -> bool {
        !self.callers.is_empty() && self.callers.contains(&Self::hash(caller))
    }
}

/// What an operator says about doubting emergency calls.
#[derive(Clone, Debug, Default)]
pub struct Suspicion {
    /// Whether any are doubted.
    pub priority: Priority,
    /// Those that always are.
    pub listed: DoubtfulList,
}

/// What all workers know of senders and callers. It takes no lock, and allocates nothing after it is made.
pub struct Senders {
    key: HashKey,
    known: KnownSenders,
    proofs: Proofs,
    /// Of unknown senders, then of known ones, whose accounts no forger may push out.
    redialling: [Redialling; 2],
}

/// What a sender's address says for it.
#[derive(Clone, Copy, PartialEq)]
enum Repute {
    Unknown,
    Known,
    /// Trusted or weighted.
    Trunk,
}

impl Senders {
    /// With no memory of anyone but the `known`.
    pub fn new(known: KnownSenders) -> Self {
        Self {
            key: HashKey::random(),
            known,
            proofs: Proofs::new(),
            redialling: [(); 2].map(|()| Redialling::new()),
        }
    }

    /// The senders who have shown that their address is real.
    pub fn known(&self) -> &KnownSenders {
        &self.known
    }

    /// Learns from a message in either direction. True if it has made a sender known.
    #[inline]
    pub fn learn(&self, seen: &Seen, rules: &Rules) -> bool {
        self.proofs
            .by_message(seen)
            .is_some_and(|host| self.known.insert(host, rules.fairness().ipv6_prefix(), true))
    }

    /// Learns from a message in either direction, and gives its ticket. Unless it `may_wait`, an ordinary message
    /// needs none.
    #[inline]
    pub fn assess(
        &self,
        seen: &Seen,
        rules: &Rules,
        suspicion: &Suspicion,
        may_wait: bool,
        now: Duration,
    ) -> Ticket {
        let is_newly_known = self.learn(seen, rules);
        let is_emergency = seen.verdict.class == Class::Emergency;
        if seen.side != Side::Access || !(may_wait || is_emergency) {
            return Ticket::default();
        }

        let (message, caller) = (seen.message, seen.message.caller());
        let mut ticket = Ticket::default();
        if may_wait && seen.flow.transport == Transport::Udp {
            ticket.caller = caller.map_or(0, |caller| self.key.bytes(caller));
            ticket.content = Some(self.key.hash_one((seen.flow, self.key.bytes(message.as_bytes()))));
            ticket.registers = message.method() == Some(Method::Register);
        }
        if is_emergency && suspicion.priority == Priority::Fair {
            let (repute, pace) = self.charge(seen, caller, rules, now);
            let is_listed = caller.is_some_and(|caller| suspicion.listed.has_caller(caller))
                || suspicion.listed.senders.contains(seen.flow.source.ip());
            (ticket.doubt, ticket.standing) = judge(repute, pace, is_listed);
            (ticket.dials, ticket.proves) = (message.opens_call(), is_newly_known && repute == Repute::Known);
        }
        ticket
    }

    /// Learns from a TCP segment in either direction.
    #[inline]
    pub fn note_segment(&self, flow: &Flow, tcp: &Tcp, side: Side, rules: &Rules) {
        if let Some(host) = self.proofs.by_segment(flow, tcp, side) {
            self.known.insert(host, rules.fairness().ipv6_prefix(), false);
        }
    }

    /// The ticket for the frames of a ruling, given that of the last message in them. A TCP stream must stay in
    /// order, so it is judged by its sender alone.
    #[inline]
    pub fn for_frames(
        &self,
        ruling: &Ruling,
        last: Ticket,
        rules: &Rules,
        suspicion: &Suspicion,
        now: Duration,
    ) -> Ticket {
        let tcp = ruling.stream.filter(|flow| flow.transport == Transport::Tcp);
        let Some(source) = tcp.map(|flow| flow.source.ip()) else { return last };
        if ruling.side != Side::Access
            || ruling.class != Class::Emergency
            || suspicion.priority == Priority::Strict
        {
            return Ticket::default();
        }
        let repute = self.repute(source, ruling.payer, rules);
        let pace = self.charge_sender(repute, ruling.payer, Charge::Messages(ruling.cost), rules, now);
        let (doubt, standing) = judge(repute, pace, suspicion.listed.senders.contains(source));
        Ticket { doubt, standing, ..last }
    }

    fn repute(&self, source: IpAddr, payer: IpAddr, rules: &Rules) -> Repute {
        if rules.trusts(source) || rules.fairness().sender(payer).weight().get() > 1 {
            Repute::Trunk
        } else if self.known.contains(source, rules.fairness().ipv6_prefix()) {
            Repute::Known
        } else {
            Repute::Unknown
        }
    }

    fn charge(&self, seen: &Seen, caller: Option<&[u8]>, rules: &Rules, now: Duration) -> (Repute, Pace) {
        let repute = self.repute(seen.flow.source.ip(), seen.payer, rules);
        let call = self.key.bytes(seen.message.call_id().unwrap_or_default());
        // A trunk's anonymous callers are many people, so each of their calls stands for itself.
        let caller = caller.map_or(call, |caller| self.key.bytes(caller));
        let who = self.key.hash_one((rules.fairness().sender(seen.payer), caller));
        let charge = match seen.message.method() {
            // People type messages faster than they dial, and each has a Call-ID of its own.
            Some(Method::Message) => Charge::Repeat,
            Some(Method::Invite) => Charge::Opening(call),
            _ if seen.message.opens_call() => Charge::Opening(call),
            _ => Charge::Messages(1),
        };
        let own = self.redialling[usize::from(repute != Repute::Unknown)].charge(
            who,
            charge,
            Allowance::CALLER,
            now,
        );

        let charge = if own.is_new_call { Charge::Call } else { Charge::Messages(1) };
        let senders = self.charge_sender(repute, seen.payer, charge, rules, now);
        (repute, Pace { is_past_allowance: own.is_past_allowance || senders.is_past_allowance, ..senders })
    }

    /// A trunk is never judged as a whole.
    fn charge_sender(
        &self,
        repute: Repute,
        payer: IpAddr,
        charge: Charge,
        rules: &Rules,
        now: Duration,
    ) -> Pace {
        if repute == Repute::Trunk {
            return Pace::default();
        }
        let who = self.key.hash_one(rules.fairness().sender(payer));
        self.redialling[usize::from(repute == Repute::Known)].charge(who, charge, Allowance::SENDER, now)
    }
}

fn judge(repute: Repute, pace: Pace, is_listed: bool) -> (Option<Doubt>, Standing) {
    match repute {
        _ if is_listed || pace.is_past_allowance => (Some(Doubt::Redialling), Standing::Usual),
        Repute::Trunk => (None, Standing::Trunk),
        _ => (
            (repute == Repute::Unknown).then_some(Doubt::Unknown),
            if pace.has_called_before { Standing::Repeating } else { Standing::Usual },
        ),
    }
}
