//! `TimePeriodCondition`.

use std::ops::RangeInclusive;

use jiff::civil::{DateTime, Time};
use jiff::fmt::temporal::Pieces;
use jiff::tz::TimeZone;
use jiff::{RoundMode, Timestamp, TimestampRound, Unit};

use super::context::Context;
use super::object::{Object, one_of};

const WEEKDAYS: [&str; 7] = ["MO", "TU", "WE", "TH", "FR", "SA", "SU"];

/// Hours of some weekdays between two dates. Both ends are included, to the second.
#[derive(Debug)]
pub(super) struct Period {
    dates: RangeInclusive<Timestamp>,
    /// If the end is before the start, the hours run past midnight and belong to the day on which they begin.
    hours: (Time, Time),
    weekdays: [bool; 7],
    zone: TimeZone,
}

impl Period {
    /// Hours are in the configured zone, else at the offset of `dateStart`, else in UTC.
    pub fn read(object: &mut Object<'_>, context: &mut Context) -> Result<Self, String> {
        let (start, end) = (object.text("dateStart")?, object.text("dateEnd")?.or(object.text("dateStop")?));
        let offset = |text: Option<&str>| Pieces::parse(text?).ok()?.to_numeric_offset();
        let written = offset(start).or(offset(end)).map(TimeZone::fixed);
        let zone = context.time_zone.clone().or(written).unwrap_or(TimeZone::UTC);
        let date = |text: &str, default: Time| {
            let local = || {
                let pieces = Pieces::parse(text).ok()?;
                zone.to_timestamp(DateTime::from_parts(pieces.date(), pieces.time().unwrap_or(default))).ok()
            };
            let error = || format!("{text:?} is not a date: write one such as 2030-04-01T00:00:00+09:00");
            text.parse().ok().or_else(local).ok_or_else(error)
        };
        let dates = start.map_or(Ok(Timestamp::MIN), |text| date(text, Time::MIN))?
            ..=end.map_or(Ok(Timestamp::MAX), |text| date(text, Time::MAX))?;
        if dates.is_empty() {
            return Err("dateEnd is before dateStart".into());
        }
        let mut time = |name, default| match object.text(name)? {
            None => Ok(default),
            Some("24:00" | "24:00:00") => Ok(Time::MAX),
            Some(text) if text.contains(['+', '-', 'Z']) => {
                Err(format!("{name} can't have an offset: set time_zone, or put it in dateStart"))
            }
            Some(text) => text
                .parse()
                .or_else(|_| Time::strptime("%H:%M", text))
                .map_err(|_| format!("{name} {text:?} is not a time: write one such as 22:00:00")),
        };
        let hours = (time("timeStart", Time::MIN)?, time("timeEnd", Time::MAX)?);
        let listed = object.words("weekdayList")?.unwrap_or_default();
        let listed =
            listed.iter().map(|day| one_of("weekday", day, &WEEKDAYS)).collect::<Result<Vec<_>, _>>()?;
        let is_unsure =
            offset(start).is_none_or(|own| own.is_zero() || offset(end).is_some_and(|other| other != own));
        // Days begin at a local midnight, so they depend on the zone as hours do.
        let is_local = hours != (Time::MIN, Time::MAX)
            || !listed.is_empty()
            || (start.or(end).is_some() && offset(start).or(offset(end)).is_none());
        if context.time_zone.is_none() && is_unsure && is_local {
            let fixed = zone.to_offset(Timestamp::UNIX_EPOCH);
            let doubt = format!("its days and hours are taken at UTC{fixed} all year");
            context.doubts.push(doubt + ": set time_zone for local time");
        }
        let weekdays = WEEKDAYS.map(|day| listed.is_empty() || listed.contains(&day));
        Ok(Self { dates, hours, weekdays, zone })
    }

    pub fn holds(&self, now: Timestamp) -> bool {
        let now =
            now.round(TimestampRound::new().smallest(Unit::Second).mode(RoundMode::Floor)).unwrap_or(now);
        let (local, (start, end)) = (self.zone.to_datetime(now), self.hours);
        let began = match (local.time() >= start, local.time() <= end, start <= end) {
            (true, true, _) | (true, false, false) => local.weekday(),
            (false, true, false) => local.weekday().previous(),
            _ => return false,
        };
        self.dates.contains(&now) && self.weekdays[began.to_monday_zero_offset() as usize]
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn holds(condition: &Value, time_zone: Option<TimeZone>, time: &str) -> bool {
        let (mut object, mut context) =
            (Object::new(condition, "it").unwrap(), Context { time_zone, ..Context::default() });
        Period::read(&mut object, &mut context).unwrap().holds(time.parse().unwrap())
    }

    #[test]
    fn a_night_belongs_to_the_day_on_which_it_begins() {
        let friday_night = json!({"dateStart": "2030-01-01T00:00:00+09:00", "dateStop": "2030-12-31", "timeStart": "22:00", "timeEnd": "06:00:00", "weekdayList": "FR"});
        for (time, expected) in [
            ("2030-04-05T21:59:59+09:00", false),
            ("2030-04-05T13:00:00Z", true),
            ("2030-04-06T06:00:00.9+09:00", true),
            ("2030-04-06T06:00:01+09:00", false),
            ("2030-04-05T03:00:00+09:00", false),
            ("2031-04-04T23:00:00+09:00", false),
        ] {
            assert_eq!(holds(&friday_night, None, time), expected, "{time}");
        }
    }

    #[test]
    fn a_configured_zone_follows_summer_time() {
        let office_hours =
            json!({"dateStart": "2030-01-01T00:00:00-05:00", "timeStart": "08:00:00", "timeEnd": "18:00:00"});
        let eastern = TimeZone::posix("EST5EDT,M3.2.0,M11.1.0").ok();
        assert!(holds(&office_hours, eastern, "2030-07-01T12:30:00Z"));
        assert!(!holds(&office_hours, None, "2030-07-01T12:30:00Z"));
    }
}
