//! The callers who dialled and have not got through since.
//!
//! Somebody will check on each of them, so a doubt keeps a caller on the list.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use bluelight_classifier::sip::names_nobody;
use jiff::Timestamp;
use serde::Serialize;

use crate::{Archive, Kind, Outcome, ReadError, Record, Search};

/// A call that is still being set up counts once it has waited this long.
const RINGING: Duration = Duration::from_secs(10);

/// A caller who has not got through.
#[derive(Clone, Debug, Serialize)]
pub struct Missed {
    /// Their latest call.
    #[serde(flatten)]
    pub record: Record,
    /// How many of their calls were missed.
    pub tries: usize,
    /// When the first of those began.
    pub first_try: Timestamp,
}

/// A caller's number, and the address that it was claimed from. There is none if the number was vouched for.
type Identity = (String, Option<IpAddr>);

/// `None` for an anonymous caller, who can't be told from the next one.
fn identity(Record { caller, source, kind, .. }: &Record) -> Option<Identity> {
    // Version 0.1.0 stored most placeholders as numbers.
    let number = caller.number.as_ref().filter(|number| !names_nobody(number.as_bytes()))?;
    // A short number or a user name is somebody else's in another domain.
    let is_whole = number.len() >= 7 && number.bytes().all(|byte| byte.is_ascii_digit() || byte == b'+');
    let name = if is_whole { number } else { &caller.uri };
    let is_vouched = caller.verified || *kind == Kind::Callback;
    Some((name.clone(), source.filter(|_| !is_vouched).map(|source| source.ip())))
}

impl dyn Archive + '_ {
    /// The callers of the calls that `search` finds who have not spoken to a centre since, the latest first.
    ///
    /// A call that was answered counts for its number if somebody vouched for that, and otherwise only for calls from
    /// the same address. So nobody can take a caller off the list by claiming their number.
    pub fn missed(&self, search: &Search, now: Timestamp) -> Result<Vec<Missed>, ReadError> {
        let everything = Search { since: search.since, limit: usize::MAX, ..Search::default() };
        let mut got_through: HashMap<Identity, Option<Timestamp>> = HashMap::new();
        for record in self.each(&Search { outcome: Some(Outcome::Answered), ..everything }) {
            let record = record?;
            if let Some(identity) = identity(&record).filter(|_| record.kind != Kind::Test) {
                let latest = got_through.entry(identity).or_default();
                *latest = record.answered.max(*latest);
            }
        }
        let (mut missed, mut places) = (Vec::<Missed>::new(), HashMap::<Identity, usize>::new());
        for record in self.each(&Search { limit: usize::MAX, ..search.clone() }) {
            let record = record?;
            let is_missed = match record.outcome {
                Outcome::Answered => false,
                Outcome::Calling => now.duration_since(record.started).unsigned_abs() >= RINGING,
                _ => true,
            };
            let identity = identity(&record);
            let ways = identity
                .iter()
                .flat_map(|(name, _)| [None, record.source.map(|it| it.ip())].map(|ip| (name.clone(), ip)));
            let latest = ways.filter_map(|way| *got_through.get(&way)?).max();
            if !is_missed
                || !matches!(record.kind, Kind::Call | Kind::Message)
                || latest >= Some(record.started)
            {
                continue;
            }
            if let Some(earlier) = identity.as_ref().and_then(|it| missed.get_mut(*places.get(it)?)) {
                let Missed { tries, first_try, .. } = earlier;
                (*tries, *first_try) = (*tries + 1, record.started);
            } else if missed.len() < search.limit {
                places.extend(identity.map(|identity| (identity, missed.len())));
                missed.push(Missed { tries: 1, first_try: record.started, record });
            }
        }
        Ok(missed)
    }
}
