//! What the kernel should know about the urgent calls in progress: their Call-IDs, signalling flows and media.

use std::collections::HashMap;
use std::hash::Hash;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use crate::fair::FairTable;
use crate::hash::HashKey;
use crate::sdp::{self, Medium};
use crate::sip::{Message, StartLine};
use crate::triage::call_digest;
use crate::{CallKey, Class, Flow, Phase, Rules, Seen, Side, Transport};

/// The calls that are watched at once.
const CALLS: usize = 8192;
/// Streams of each party: audio, video and text.
const STREAMS: usize = 3;

/// Something that the kernel can recognise without reading SIP.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub enum Watched {
    /// The signalling between two ports, in both directions. From port zero it is MSRP instead: any TCP
    /// connection of that host to the other end.
    Flow(Flow),
    /// RTP or RTCP to or from one port.
    Media(SocketAddr),
}

/// The kernel's side of the list.
pub trait Watcher {
    /// Starts or prolongs a watch. A flow lasts until `until`; media lasts until it goes idle.
    fn watch(&self, watched: Watched, class: Class, until: Duration);

    /// Ends a watch.
    fn unwatch(&self, watched: Watched);

    /// Starts or prolongs the watch for an urgent call's Call-ID, by its [`call_digest`].
    fn watch_call(&self, _digest: u64, _class: Class, _until: Duration) {}

    /// Ends the watch for a Call-ID.
    fn unwatch_call(&self, _digest: u64) {}

    /// Until `until`, a call to the user with this [`user_digest`](crate::triage::user_digest) may be a call-back.
    fn watch_callee(&self, _digest: u64, _until: Duration) {}

    /// The servers have just spoken in an ordinary call, so a request that opens it again is not new.
    fn note_answered(&self, _digest: u64, _now: Duration) {}
}

#[derive(Clone, Copy, Default)]
struct Watches {
    call_id: u64,
    flow: Option<Flow>,
    /// The caller's, then the other party's.
    media: [[Option<SocketAddr>; STREAMS]; 2],
    /// In the same order: where each takes MSRP, and where it sends SIP from or is sent it.
    chat: [Option<SocketAddr>; 2],
    hosts: Option<[IpAddr; 2]>,
    expiry: u32,
    /// That of the call's first message, unless another was named.
    payer: Option<IpAddr>,
}

impl Watches {
    fn iter(self) -> impl Iterator<Item = Watched> {
        // RTCP goes to the next port up (RFC 3550 section 11).
        let with_rtcp = |rtp: SocketAddr| [rtp, SocketAddr::new(rtp.ip(), rtp.port().wrapping_add(1))];
        let media = self.media.into_iter().flatten().flatten().flat_map(with_rtcp).map(Watched::Media);
        self.flow.into_iter().chain(self.chats()).map(Watched::Flow).chain(media)
    }

    /// Either party may open the connection, from any port. A server takes all its chats on one port, so the
    /// other party's address is part of the watch.
    fn chats(self) -> impl Iterator<Item = Flow> {
        (0..2).filter_map(move |party| {
            let host = self.chat[1 - party].map_or(self.hosts?[1 - party], |endpoint| endpoint.ip());
            Some(Flow { source: (host, 0).into(), destination: self.chat[party]?, transport: Transport::Tcp })
        })
    }
}

/// Keeps a [`Watcher`] in step with the calls. It allocates nothing after it is made.
pub struct Watchlist {
    calls: FairTable<CallKey, Watches>,
    wanted: Wanted,
}

/// How many calls want each watch. A trunk's calls share one flow, and a proxy's call has its caller's Call-ID.
struct Wanted {
    watches: HashMap<Watched, u32, HashKey>,
    call_ids: HashMap<u64, u32, HashKey>,
}

impl Default for Watchlist {
    fn default() -> Self {
        let most = (CALLS + 1) * (3 + 4 * STREAMS);
        Self {
            calls: FairTable::new(CALLS),
            wanted: Wanted {
                watches: HashMap::with_capacity_and_hasher(2 * most + 2, HashKey::random()),
                call_ids: HashMap::with_capacity_and_hasher(2 * CALLS + 4, HashKey::random()),
            },
        }
    }
}

impl Watchlist {
    /// Takes note of a message of an urgent call.
    pub fn follow(&mut self, seen: &Seen, rules: &Rules, watcher: &impl Watcher) {
        self.follow_for(None, seen, rules, watcher);
    }

    /// As [`follow`](Self::follow), and from now on charges the call's place to `payer`, if there is one.
    pub fn follow_for(&mut self, payer: Option<IpAddr>, seen: &Seen, rules: &Rules, watcher: &impl Watcher) {
        let Some(call) = seen.call else { return };
        let (class, source) = (seen.verdict.class, seen.flow.source.ip());
        let mut watches = self.calls.get(&call.key).copied().unwrap_or_default();
        watches.flow =
            Some(if seen.flow.source <= seen.flow.destination { *seen.flow } else { seen.flow.reversed() });
        watches.expiry = call.expiry;
        watches.call_id = call_digest(seen.message.call_id().unwrap_or_default());
        watches.payer = payer.or(watches.payer);
        let sender = rules.fairness().sender(*watches.payer.get_or_insert(seen.payer));

        if call.phase == Phase::Ended {
            (watches.media, watches.chat) = Default::default();
        } else if class != Class::Priority && may_negotiate(seen.message) {
            // Nobody may have another host's traffic marked just by naming it.
            let may_name_others = seen.side == Side::Core || rules.trusts(source);
            let (mut streams, mut chat) = ([None; STREAMS], [None]);
            let described = sdp::endpoints(seen.message.body(), |medium, endpoint| {
                let places = if medium == Medium::Msrp { &mut chat[..] } else { &mut streams };
                if let Some(place) = places.iter_mut().find(|place| place.is_none()) {
                    *place = Some(endpoint).filter(|endpoint| may_name_others || endpoint.ip() == source);
                }
            });
            if described {
                let party = usize::from(source != call.key.caller);
                let callee = [seen.flow.destination.ip(), source][party];
                (watches.media[party], watches.chat[party]) = (streams, chat[0]);
                watches.hosts = Some([call.key.caller, callee]);
            }
        }

        let until = Duration::from_secs(call.expiry.into());
        *self.wanted.call_ids.entry(watches.call_id).or_default() += 1;
        watcher.watch_call(watches.call_id, class, until);
        for watched in watches.iter() {
            *self.wanted.watches.entry(watched).or_default() += 1;
            watcher.watch(watched, class, until);
        }
        if let Some((_, old)) = self.calls.insert(sender, call.key, watches) {
            self.wanted.release(old, watcher);
        }
    }

    /// Forgets some of the calls that have expired. Call it several times a second.
    pub fn expire(&mut self, now: Duration, watcher: &impl Watcher) {
        let due = |watches: &Watches| u64::from(watches.expiry) <= now.as_secs();
        self.calls.sweep(due, |_, watches| self.wanted.release(watches, watcher));
    }
}

/// SDP in a refusal, or about OPTIONS, says what its sender could do and changes no session (RFC 3264 section 9).
fn may_negotiate(message: &Message) -> bool {
    let is_about_options = || message.list("CSeq").next().is_some_and(|cseq| cseq.ends_with(b"OPTIONS"));
    !matches!(message.start(), StartLine::Response(300..)) && !is_about_options()
}

impl Wanted {
    fn release(&mut self, watches: Watches, watcher: &impl Watcher) {
        if was_last(&mut self.call_ids, watches.call_id) {
            watcher.unwatch_call(watches.call_id);
        }
        for watched in watches.iter().filter(|&watched| was_last(&mut self.watches, watched)) {
            watcher.unwatch(watched);
        }
    }
}

/// Counts one call less for `key`, and says whether none is left.
fn was_last<K: Eq + Hash>(wanted: &mut HashMap<K, u32, HashKey>, key: K) -> bool {
    if let Some(calls @ 2..) = wanted.get_mut(&key) {
        *calls -= 1;
        return false;
    }
    wanted.remove(&key);
    true
}
