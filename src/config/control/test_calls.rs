//! The `[[test_calls]]` tables.

use std::time::Duration;

use bluelight_classifier::ServiceUrn;
use bluelight_mapping::Position;
use bluelight_relay::{NotATest, TestCall};
use bluelight_sip::SipUri;
use serde::Deserialize;

use super::values::Period;

const USUAL_INTERVAL: Duration = Duration::from_secs(300);

#[derive(Debug, Deserialize)]
#[serde(try_from = "Keys")]
pub struct ScheduledTest(pub TestCall);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    target: SipUri,
    service: Option<ServiceUrn>,
    interval: Option<Period>,
    point: Option<Position>,
}

impl TryFrom<Keys> for ScheduledTest {
    type Error = NotATest;

    fn try_from(Keys { target, service, interval, point }: Keys) -> Result<Self, NotATest> {
        let interval = interval.map_or(USUAL_INTERVAL, |Period(interval)| interval);
        let mut call = TestCall::new(target, service.unwrap_or(ServiceUrn::TEST_SOS), interval)?;
        call.position = point;
        Ok(Self(call))
    }
}
