//! The circumstances that `route` is asked to suppose.

use std::str::FromStr;

use anyhow::anyhow;
use bluelight_control::Router;
use bluelight_formats::text;
use bluelight_mapping::Route;
use bluelight_policy::{Report, States};
use bluelight_sip::SipUri;
use clap::Args;
use jiff::Timestamp;

#[derive(Args)]
#[command(next_help_heading = "What if")]
pub struct WhatIfArgs {
    /// This URI is down; with none, every URI of the centre that covers the caller (may be repeated)
    #[arg(long, value_name = "URI", num_args = 0..=1, default_missing_value = "")]
    down: Vec<String>,

    /// A centre has this state, as in 'sip:psap@example.net queueState=Full'; with no URI, the one that covers
    /// the caller (may be repeated)
    #[arg(long, value_name = "[URI ]STATE=VALUE")]
    assume: Vec<Assumption>,

    /// The tables and rules are read as at this time, such as 2030-04-01T23:00:00+09:00 [default: now]
    #[arg(long, value_name = "TIME")]
    at: Option<Timestamp>,
}

#[derive(Clone)]
struct Assumption {
    centre: String,
    report: Report,
}

impl FromStr for Assumption {
    type Err = &'static str;

    fn from_str(written: &str) -> Result<Self, Self::Err> {
        let (centre, state) = written.trim().rsplit_once(' ').unwrap_or(("", written));
        let report = state
            .split_once('=')
            .and_then(|(name, value)| serde_json::from_value(serde_json::json!({name: value})).ok());
        let report = report
            .ok_or("give serviceState, elementState, queueState or securityPosture, as in queueState=Full")?;
        Ok(Self { centre: centre.trim().into(), report })
    }
}

impl WhatIfArgs {
    pub fn time(&self) -> Timestamp {
        self.at.unwrap_or_else(Timestamp::now)
    }

    /// The centres' states with what the flags suppose. `mapped` holds the routes of the caller's own mapping.
    pub fn states(&self, mapped: &[Route], router: &Router) -> anyhow::Result<States> {
        let known: Vec<SipUri> =
            mapped.iter().map(|route| route.uri.clone()).chain(router.known_centres()).collect();
        // A misspelt URI would suppose nothing, and the answer would look like a real one.
        let centre = |written: &str| -> anyhow::Result<Vec<SipUri>> {
            if written.is_empty() {
                return Ok(mapped.first().map(|route| route.centre.uris.clone()).unwrap_or_default());
            }
            let uri: SipUri = written.parse()?;
            if known.iter().any(|own| own.key() == uri.key()) {
                return Ok(vec![uri]);
            }
            let near = text::nearest(written, known.iter().map(SipUri::as_str))
                .map(|near| format!("; did you mean {near}?"));
            Err(anyhow!("no table or rule has the centre {uri}{}", near.unwrap_or_default()))
        };
        let mut states = router.states();
        for written in &self.down {
            for uri in centre(written)? {
                states.set_reachable(&uri, false);
            }
        }
        for assumption in &self.assume {
            assumption
                .report
                .check(router.policies.load().registries())
                .map_err(|message| anyhow!(message))?;
            for uri in centre(&assumption.centre)? {
                states.report(&uri, &assumption.report);
            }
        }
        Ok(states)
    }
}
