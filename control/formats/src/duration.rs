//! Lengths of time, as flags and settings give them.

use std::time::Duration;

use jiff::{Span, SpanRelativeTo, Unit};

const CENTURY: f64 = 100.0 * 366.0 * 86400.0;

/// Reads seconds, a number with a unit such as `1.5d`, or several such as `1h 30m`.
pub fn parse(text: &str) -> Result<Duration, String> {
    let seconds_in = |span: &str| {
        span.parse::<Span>().ok()?.total((Unit::Second, SpanRelativeTo::days_are_24_hours())).ok()
    };
    let lower = text.trim().to_ascii_lowercase();
    let (number, unit) = lower.split_at(lower.trim_end_matches(char::is_alphabetic).len());
    // jiff knows the units, but takes no bare number, exponent or fraction of a day.
    let seconds = match number.trim().parse::<f64>() {
        Ok(number) if unit.is_empty() => Some(number),
        Ok(number) => seconds_in(&format!("1{unit}")).map(|unit| number * unit),
        Err(_) => seconds_in(&lower),
    };
    match seconds {
        Some(seconds) if (0.0..CENTURY).contains(&seconds) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err(format!("{text:?} is not a length of time: write one such as 500ms, 2s, 30m or 90d")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_is_read() {
        for (spellings, milliseconds) in [
            ("250ms|.25|+0.25 s|2.5e2MS|0.25sec|0.25 second|0.25seconds", 250),
            ("90m|90 Min|90minute|90 minutes|1.5h|1.5 hour|1.5hours|1h 30m|PT1H30M|5.4e3", 5_400_000),
            ("1.5d|1.5 day|1.5days", 129_600_000),
        ] {
            for text in spellings.split('|') {
                assert_eq!(parse(text), Ok(Duration::from_millis(milliseconds)), "{text}");
            }
        }
        for text in ["", "s", "-1s", "1h ago", "soon", "inf", "1 month", "99999999999d"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
