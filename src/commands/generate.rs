//! `bluelight generate`.

use std::io::{Write, stdout};
use std::path::PathBuf;

use anyhow::anyhow;
use bluelight_bench::traffic::{Generator, Scenario};

use crate::config::source::Source;
use crate::failure::{Failure, Outcome};
use crate::load_test::call_options::CallOptions;
use crate::load_test::calls::{CallTest, answer};
use crate::load_test::lab::LabSetup;
use crate::load_test::options::{Appliance, Place, Results, Speed};
use crate::load_test::output::Outputs;
use crate::load_test::session::{Session, Traffic};

#[derive(clap::Args)]
pub struct Args {
    /// A scenario file, or one that is built in: steady, earthquake, registration-storm, fake-emergencies,
    /// one-host-redials, trunk-redials, forged-addresses, botnet, centre-flooded
    #[arg(required_unless_present = "answering")]
    scenario: Option<PathBuf>,

    /// Use this seed in place of the scenario's
    #[arg(long, value_name = "N")]
    seed: Option<u64>,

    /// Send nothing: print a built-in scenario, to copy and change
    #[arg(long, conflicts_with = "place")]
    print: bool,

    #[command(flatten)]
    place: Place,
    #[command(flatten)]
    calls: CallOptions,
    #[command(flatten)]
    speed: Speed,
    #[command(flatten)]
    results: Results,
    #[command(flatten)]
    appliance: Appliance,
}

pub fn run(args: &Args) -> Outcome {
    let inputs =
        args.scenario.iter().cloned().chain(args.calls.inputs()).chain(args.appliance.config.clone());
    args.results.forms.report_on("generate", &inputs.collect::<Vec<_>>(), |outputs| generate(args, outputs))
}

fn generate(args: &Args, outputs: &mut Outputs) -> Outcome {
    let usage = |message: &str| Err(Failure::usage(anyhow!("{message}")));
    let file = match (&args.scenario, args.calls.makes_calls()) {
        (None, true) => return usage("name the scenario whose calls to make, such as steady"),
        (Some(_), false) if args.calls.answers() => {
            return usage("say where the calls go, with --target, or leave the scenario out to only answer");
        }
        (Some(file), _) => file,
        (None, false) => {
            let Some(far_end) = args.calls.far_end()? else {
                return usage("name a scenario, such as steady");
            };
            return answer(far_end, args.speed.duration, args.results.forms.format());
        }
    };
    let built_in = Scenario::BUILT_IN.iter().find(|(name, _)| file.as_os_str() == *name);
    let mut scenario = match built_in {
        Some((_, text)) if args.print => return Ok(stdout().write_all(text.as_bytes())?),
        Some((_, text)) => Scenario::parse(text)?,
        None if args.print || !file.exists() => {
            let names = Scenario::BUILT_IN.map(|(name, _)| name).join(", ");
            let what = if args.print { "built-in scenario" } else { "scenario or file" };
            return Err(Failure::usage(anyhow!("there is no {what} {:?}; built in are {names}", file)));
        }
        None => Source::read(file).and_then(|source| source.keys()).map_err(Failure::Usage)?,
    };
    let config = args.appliance.config()?;
    scenario.seed = args.seed.unwrap_or(scenario.seed);
    if args.place.lab {
        scenario.use_lab_addresses();
    }
    let description = match scenario.description.as_str() {
        "" => format!("The scenario {}", file.display()),
        description => description.to_owned(),
    };
    // A limit in the user's own configuration stands.
    let limit = args.place.limit.or(scenario.limit.filter(|_| args.appliance.config.is_none()));
    let lab = LabSetup { limit, arguments: args.appliance.arguments(), keys: scenario.lab.clone() };
    let (place, speed, results) = (&args.place, &args.speed, &args.results);
    if args.calls.makes_calls() {
        let test = CallTest { options: &args.calls, place, speed, results, description, lab };
        return test.run(scenario, &args.appliance.engine.rules(&config), outputs);
    }
    let session = Session::new("generate", place, speed, results, std::slice::from_ref(file))?;
    let source = &mut Generator::new(scenario.clone(), session.framing());
    session.run(Traffic { source, description, lab, scenario: Some(scenario) }, outputs)
}
