//! What the kernel should know about the urgent calls in progress: their signalling flows and their media.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use crate::fair::FairTable;
use crate::hash::HashKey;
use crate::{CallKey, Class, Flow, Phase, Rules, Seen, Side, sdp};

/// The calls that are watched at once.
const CALLS: usize = 8192;
/// Streams of each party: audio, video and text.
const STREAMS: usize = 3;

/// Something that the kernel can recognise without reading SIP.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub enum Watched {
    /// The signalling between two ports, in both directions.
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
}

#[derive(Clone, Copy, Default)]
struct Watches {
    flow: Option<Flow>,
    /// The caller's, then the other party's.
    media: [[Option<SocketAddr>; STREAMS]; 2],
    expiry: u32,
    /// That of the call's first message.
    payer: Option<IpAddr>,
}

impl Watches {
    fn iter(self) -> impl Iterator<Item = Watched> {
        // RTCP goes to the next port up (RFC 3550 section 11).
        let with_rtcp = |rtp: SocketAddr| [rtp, SocketAddr::new(rtp.ip(), rtp.port().wrapping_add(1))];
        let media = self.media.into_iter().flatten().flatten().flat_map(with_rtcp).map(Watched::Media);
        self.flow.map(Watched::Flow).into_iter().chain(media)
    }
}

/// Keeps a [`Watcher`] in step with the calls. It allocates nothing after it is made.
pub struct Watchlist {
    calls: FairTable<CallKey, Watches>,
    /// How many calls want each watch. A trunk's calls share one flow.
    wanted: HashMap<Watched, u32, HashKey>,
}

impl Default for Watchlist {
    fn default() -> Self {
        let most = (CALLS + 1) * (1 + 4 * STREAMS);
        Self {
            calls: FairTable::new(CALLS),
            wanted: HashMap::with_capacity_and_hasher(2 * most + 2, HashKey::random()),
        }
    }
}

impl Watchlist {
    /// Takes note of a message of an urgent call.
    pub fn follow(&mut self, seen: &Seen, rules: &Rules, watcher: &impl Watcher) {
        let Some(call) = seen.call else { return };
        let (class, source) = (seen.verdict.class, seen.flow.source.ip());
        let mut watches = self.calls.get(&call.key).copied().unwrap_or_default();
        watches.flow =
            Some(if seen.flow.source <= seen.flow.destination { *seen.flow } else { seen.flow.reversed() });
        watches.expiry = call.expiry;
        let sender = rules.fairness().sender(*watches.payer.get_or_insert(seen.payer));

        if call.phase == Phase::Ended {
            watches.media = Default::default();
        } else if class != Class::Priority {
            // Nobody may have another host's traffic marked just by naming it.
            let may_name_others = seen.side == Side::Core || rules.trusts(source);
            let mut streams = [None; STREAMS];
            let described = sdp::endpoints(seen.message.body(), |endpoint| {
                if let Some(place) = streams.iter_mut().find(|place| place.is_none()) {
                    *place = Some(endpoint).filter(|endpoint| may_name_others || endpoint.ip() == source);
                }
            });
            if described {
                watches.media[usize::from(source != call.key.caller)] = streams;
            }
        }

        for watched in watches.iter() {
            *self.wanted.entry(watched).or_default() += 1;
            watcher.watch(watched, class, Duration::from_secs(call.expiry.into()));
        }
        if let Some((_, old)) = self.calls.insert(sender, call.key, watches) {
            release(&mut self.wanted, old, watcher);
        }
    }

    /// Forgets some of the calls that have expired. Call it several times a second.
    pub fn expire(&mut self, now: Duration, watcher: &impl Watcher) {
        let due = |watches: &Watches| u64::from(watches.expiry) <= now.as_secs();
        self.calls.sweep(due, |_, watches| release(&mut self.wanted, watches, watcher));
    }
}

fn release(wanted: &mut HashMap<Watched, u32, HashKey>, watches: Watches, watcher: &impl Watcher) {
    for watched in watches.iter() {
        match wanted.get_mut(&watched) {
            Some(calls @ 2..) => *calls -= 1,
            _ => {
                wanted.remove(&watched);
                watcher.unwatch(watched);
            }
        }
    }
}
