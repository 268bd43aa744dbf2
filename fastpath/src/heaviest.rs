//! Who sends the most SIP to the servers, worked out from samples.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use bluelight_classifier::handoff::HeavySender;

/// How often the list is made anew.
const INTERVAL: Duration = Duration::from_secs(1);
/// The part of a rate that its last interval makes up.
const SMOOTHING: f64 = 0.5;
/// The senders whose rate is carried over to the next interval.
const REMEMBERED: usize = 256;

pub(crate) struct Heaviest {
    rates: Vec<(IpAddr, f64)>,
    updated: Duration,
}

impl Heaviest {
    pub fn new(now: Duration) -> Self {
        Self { rates: Vec::new(), updated: now }
    }

    /// A new list, if one is due. `sample` gives the number of frames since the last, and the sources of some.
    pub fn update(
        &mut self,
        now: Duration,
        sample: impl FnOnce() -> (u64, Vec<IpAddr>),
    ) -> Option<Vec<HeavySender>> {
        let elapsed = now.checked_sub(self.updated).filter(|&elapsed| elapsed >= INTERVAL)?;
        let (frames, sources) = sample();
        let each = frames as f64 / sources.len() as f64 / elapsed.as_secs_f64();
        let mut rates: HashMap<IpAddr, f64> =
            self.rates.drain(..).map(|(source, rate)| (source, (1.0 - SMOOTHING) * rate)).collect();
        for source in sources {
            *rates.entry(source).or_default() += SMOOTHING * each;
        }
        self.rates.extend(rates.into_iter().filter(|(_, rate)| *rate >= 0.5));
        self.rates.sort_unstable_by(|(_, one), (_, other)| other.total_cmp(one));
        self.rates.truncate(REMEMBERED);
        self.updated = now;
        let listed = self.rates.iter().take(HeavySender::LISTED);
        Some(
            listed
                .map(|&(address, rate)| HeavySender { address, messages_per_second: rate.round() as u32 })
                .collect(),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_settle_on_the_truth_heaviest_first_and_fade() {
        let host = |n: u8| IpAddr::from([198, 18, 0, n]);
        let mut heaviest = Heaviest::new(Duration::ZERO);
        let sample =
            || (10_000, [vec![host(1); 20], vec![host(2); 50], (3..33).map(host).collect()].concat());
        let list = (1..=20)
            .filter_map(|second| heaviest.update(Duration::from_secs(second), sample))
            .last()
            .unwrap();
        let rates: Vec<_> = list.iter().map(|it| (it.address, it.messages_per_second)).collect();
        assert_eq!(
            (&rates[..2], rates.len()),
            (&[(host(2), 5000), (host(1), 2000)][..], HeavySender::LISTED)
        );
        let later =
            (21..40).filter_map(|second| heaviest.update(Duration::from_secs(second), Default::default));
        assert_eq!(later.last(), Some(Vec::new()));
    }
}
