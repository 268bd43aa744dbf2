//! Call-back windows: for a while after an emergency call, the centre's calls to the caller are urgent.

use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::arrival::Sighting;
use super::hints::Hints;
use super::lock;
use crate::fair::FairTable;
use crate::hash::HashKey;
use crate::sip::{Method, StartLine, Unescaped};
use crate::{Network, Rules};

/// Numbers are compared by this many last digits, so that `0312345678` is `+81312345678`.
const SIGNIFICANT_DIGITS: u32 = 9;

/// For one caller: where each centre calls from, and until when.
type Centres = [(Network, Duration); 8];

pub(super) struct Windows {
    any: AtomicBool,
    by_caller: Mutex<FairTable<u64, Centres>>,
}

impl Windows {
    pub fn new(capacity: usize) -> Self {
        Self { any: AtomicBool::new(false), by_caller: Mutex::new(FairTable::new(capacity)) }
    }

    #[inline]
    pub fn any(&self) -> bool {
        self.any.load(Relaxed)
    }

    pub fn open(
        &self,
        key: &HashKey,
        hints: &Hints,
        rules: &Rules,
        caller: &[u8],
        centre: Network,
        until: Duration,
    ) {
        let caller = caller_hash(key, caller);
        let mut table = lock(&self.by_caller);
        if table.get(&caller).is_none() {
            hints.of(caller).add_locked_entry();
            let sender = rules.fairness().sender(centre.mapped().0.to_canonical());
            if let Some((displaced, _)) = table.insert(sender, caller, [(centre, Duration::ZERO); 8]) {
                hints.of(displaced).remove_locked_entry();
            }
        }
        let centres = table.touch(&caller).into_iter().flatten();
        if let Some(place) =
            centres.min_by_key(|(network, until)| (*network != centre || until.is_zero(), *until))
        {
            *place = (centre, until);
        }
        self.any.store(true, Relaxed);
    }

    /// Whether this is a centre's INVITE to a caller whose window is open.
    pub fn admit(&self, key: &HashKey, hints: &Hints, sighting: &Sighting) -> bool {
        let StartLine::Request { method: Method::Invite, uri, .. } = sighting.message.start() else {
            return false;
        };
        let is_open = |(centre, until): &(Network, Duration)| {
            *until > sighting.now && centre.contains(sighting.flow.source.ip())
        };
        let to = sighting.message.to().map(|to| to.uri);
        self.any()
            && [Some(uri), to]
                .into_iter()
                .filter_map(|uri| uri?.user())
                .map(|user| caller_hash(key, user))
                .any(|caller| {
                    hints.of(caller).has_locked_entries()
                        && lock(&self.by_caller)
                            .get(&caller)
                            .is_some_and(|centres| centres.iter().any(is_open))
                })
    }

    pub fn expire(&self, hints: &Hints, now: Duration) {
        let mut table = lock(&self.by_caller);
        let closed = |centres: &Centres| centres.iter().all(|(_, until)| *until <= now);
        table.sweep(closed, |caller, _| hints.of(caller).remove_locked_entry());
        self.any.store(table.len() > 0, Relaxed);
    }
}

/// The same for every way of writing one number.
pub(crate) fn caller_hash(key: &HashKey, user: &[u8]) -> u64 {
    let mut keys = Unescaped::new(user).filter(|byte| !b"+-.()".contains(byte));
    let modulus = 10_u64.pow(SIGNIFICANT_DIGITS);
    match keys
        .try_fold(0, |number, key| Some((number * 10 + u64::from(char::from(key).to_digit(10)?)) % modulus))
    {
        Some(number) => key.bytes(&number.to_le_bytes()),
        None => key.bytes(user),
    }
}
