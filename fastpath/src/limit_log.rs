//! Logs a limit that finds itself: often enough to follow it, and not at every step.

use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use tracing::{info, warn};

const INTERVAL: Duration = Duration::from_secs(2);
/// The least change that is worth a line.
const CHANGE: f64 = 0.15;

#[derive(Default)]
pub(crate) struct LimitLog {
    logged: Option<(NonZeroU32, Instant)>,
    has_warned: bool,
}

impl LimitLog {
    /// `is_blind` says that messages are shed though no server has been heard.
    pub fn note(&mut self, limit: NonZeroU32, is_blind: bool) {
        let is_news = |(old, at): (NonZeroU32, Instant)| {
            at.elapsed() >= INTERVAL
                && f64::from(limit.get().abs_diff(old.get())) > CHANGE * f64::from(old.get())
        };
        if self.logged.is_none_or(is_news) {
            info!("the limit in force is {limit} messages a second");
            self.logged = Some((limit, Instant::now()));
        }
        if is_blind && !std::mem::replace(&mut self.has_warned, true) {
            warn!(
                "no server's answer comes in on the core port, so the limit can't find itself: set it to a number"
            );
        }
    }
}
