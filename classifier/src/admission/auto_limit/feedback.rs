//! A server's own word on its load, in the top Via of a response (RFC 7339, and RFC 7415 for a rate).

use std::time::Duration;

use crate::sip::{Address, Message, decimal};

/// RFC 7339 section 4.3.
const USUAL_VALIDITY: u64 = 500;
/// A server that stops speaking can't hold the limit down for longer.
const LONGEST_VALIDITY: u64 = 60_000;
/// Feedback is for one client. It says something of the whole only if that client sends a good part of it.
const LEAST_SHARE: f64 = 0.1;

#[derive(Default)]
pub(super) struct Feedback {
    ceiling: f64,
    until: Duration,
    /// A hash of the server that gave it, and its sequence number there.
    sequence: (u64, f64),
    /// What was being sent when the feedback began. A loss is a part of this.
    rate_before: f64,
}

impl Feedback {
    /// Whether the message's top Via can be found, and gives `oc` no value.
    pub fn is_absent_from(message: &Message) -> bool {
        message
            .list("Via")
            .next()
            .is_some_and(|via| Address::parse(via).parameter("oc").is_none_or(<[u8]>::is_empty))
    }

    /// Takes up any feedback in a response from `server` to a client that has this `share` of `sent_rate`.
    pub fn read(
        &mut self,
        response: &Message,
        server: u64,
        share: impl FnOnce() -> f64,
        sent_rate: f64,
        now: Duration,
    ) -> Option<()> {
        // Via's parameters are written like an address's.
        let via = Address::parse(response.list("Via").next()?);
        let value: u32 = decimal(via.parameter("oc")?)?;
        let share = Some(share()).filter(|&share| share >= LEAST_SHARE)?;
        let sequence =
            via.parameter("oc-seq").and_then(decimal::<f64>).filter(|it| it.is_finite()).unwrap_or(0.0);
        if now >= self.until {
            self.rate_before = sent_rate;
        } else if server == self.sequence.0 && sequence < self.sequence.1 {
            return None;
        }
        let validity = via.parameter("oc-validity").and_then(decimal).unwrap_or(USUAL_VALIDITY);
        let ceiling = match via.parameter("oc-algo") {
            _ if validity == 0 => None,
            Some(name) if name.eq_ignore_ascii_case(b"rate") => Some(f64::from(value) / share),
            Some(name) if !name.eq_ignore_ascii_case(b"loss") => return None,
            _ => (value > 0).then(|| self.rate_before * f64::from(100_u32.saturating_sub(value)) / 100.0),
        };
        self.until = ceiling.map_or(now, |_| now + Duration::from_millis(validity.min(LONGEST_VALIDITY)));
        (self.ceiling, self.sequence) = (ceiling.unwrap_or(0.0), (server, sequence));
        Some(())
    }

    /// The most messages a second that the servers have asked for.
    pub fn ceiling(&self, now: Duration) -> f64 {
        if now < self.until { self.ceiling } else { f64::INFINITY }
    }
}
