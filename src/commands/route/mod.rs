//! `bluelight route`: the decision that the control process would make for a call, step by step.

mod sample;
mod what_if;

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::anyhow;
use bluelight_classifier::Rules;
use bluelight_mapping::{Decision, Located, LocationSource, Mapper};
use bluelight_policy::{Call, Plan, Policies, Step, Target};
use clap::Args;
use serde_json::{Value, json};

use self::sample::SampleArgs;
use self::what_if::WhatIfArgs;
use super::Format;
use crate::config::Config;
use crate::config::engine::EngineArgs;
use crate::config::routing::RoutingArgs;
use crate::failure::{Failure, Outcome};

#[derive(Args)]
#[command(after_help = "Exit status: 0 if the call has a route or a rule answers it, 1 if it has none.")]
pub struct RouteArgs {
    /// The configuration file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// How to print the decision
    #[arg(long, value_enum, default_value_t)]
    format: Format,

    #[command(flatten)]
    engine: EngineArgs,

    #[command(flatten)]
    routing: RoutingArgs,

    #[command(flatten)]
    call: SampleArgs,

    #[command(flatten)]
    what_if: WhatIfArgs,
}

struct Explanation {
    located: Located,
    decision: Decision,
    /// The first step, and those that would follow if each centre failed.
    steps: Vec<Step>,
    reasons: Vec<String>,
}

impl RouteArgs {
    pub fn run(self) -> Outcome {
        let config = Config::load(self.config.as_deref())?;
        let mapper = Mapper::load(self.routing.settings(&config, &self.engine)?).map_err(Failure::usage)?;
        let policies = Policies::load(&self.routing.policy_settings(&config)?).map_err(Failure::usage)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let explanation =
            runtime.block_on(self.explain(&mapper, &self.engine.rules(&config), policies.into()))?;
        match self.format {
            Format::Text => explanation.write(&mut io::stdout().lock())?,
            Format::Json => writeln!(io::stdout(), "{:#}", explanation.json())?,
        }
        if explanation.steps.is_empty() {
            return Err(anyhow!("no centre takes the call, and there is no --default-route").into());
        }
        Ok(())
    }

    async fn explain(&self, mapper: &Mapper, rules: &Rules, policies: Arc<Policies>) -> Outcome<Explanation> {
        let request = self.call.request(rules)?;
        let located = self.call.locate(&request, mapper).await?;
        let time = self.what_if.time();
        let decision = mapper.map_at(located.location.as_ref(), request.service, time).await;
        let states = self.what_if.states(&decision.routes, &mapper.tables(), &policies)?;
        let call = Call {
            request: Arc::new(request),
            source: self.call.source(),
            location: located.location.clone(),
            location_source: located.source,
            time: time.into(),
        };
        let mut plan = Plan::prepare(policies, call, &decision, mapper).await;
        plan.take_reasons();
        let first = plan.next(&states, None);
        let reasons =
            describe(&located).into_iter().chain(decision.steps()).chain(plan.take_reasons()).collect();
        let after = |step: &Step| {
            matches!(step, Step::Try(_))
                .then(|| plan.next(&states, Some(bluelight_policy::Failure::Silent)))?
        };
        Ok(Explanation { steps: std::iter::successors(first, after).collect(), located, decision, reasons })
    }
}

fn describe(located: &Located) -> Vec<String> {
    let whose = match located.source {
        LocationSource::Reference => "the location server gives",
        LocationSource::Network => "the location of the caller's network is",
        LocationSource::Default => "the default location is",
        _ => "the caller's location is",
    };
    let faults = located.faults.iter().map(|fault| format!("location fault: {fault}"));
    faults.chain(located.location.iter().map(|location| format!("{whose} {location}"))).collect()
}

fn headline(step: &Step) -> String {
    match step {
        Step::Try(Target { uri, name: Some(name), why, .. }) => format!("{uri}  {name} ({why})"),
        Step::Try(Target { uri, why, .. }) => format!("{uri}  ({why})"),
        Step::Busy { rule } => format!("600 Busy Everywhere  (rule {})", rule.id),
    }
}

impl Explanation {
    fn target(&self) -> Option<&Target> {
        self.steps.first().and_then(|step| if let Step::Try(target) = step { Some(target) } else { None })
    }

    fn write(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "{}\n", self.steps.first().map_or("no route".into(), headline))?;
        for (index, reason) in self.reasons.iter().enumerate() {
            writeln!(out, "{:3}. {reason}", index + 1)?;
        }
        if let Some(target) = self.target().filter(|target| !target.diversions.is_empty()) {
            writeln!(out, "\nHistory-Info tells it that the call left")?;
            for left in &target.diversions {
                writeln!(
                    out,
                    "     {}  Reason: emergency;cause={};text=\"{}\"",
                    left.from, left.cause, left.text
                )?;
            }
        }
        if let [_, later @ ..] = &self.steps[..]
            && !later.is_empty()
        {
            writeln!(out, "\nIf it fails, in turn")?;
            later.iter().try_for_each(|step| writeln!(out, "     {}", headline(step)))?;
        }
        Ok(())
    }

    fn json(&self) -> Value {
        let step = |step: &Step| match step {
            Step::Try(target) => {
                json!({"uri": target.uri, "name": target.name, "why": target.why, "rule": target.rule, "diversions": target.diversions})
            }
            Step::Busy { rule } => json!({"busy": true, "rule": rule}),
        };
        json!({
            "uri": self.target().map(|target| &target.uri),
            "default": self.target().is_some_and(|target| target.is_default),
            "service": self.decision.service,
            "basis": self.decision.basis,
            "location": self.located.location,
            "location_source": self.located.source,
            "location_faults": self.located.faults,
            "attempts": self.steps.iter().map(step).collect::<Vec<_>>(),
            "reasons": self.reasons,
        })
    }
}
