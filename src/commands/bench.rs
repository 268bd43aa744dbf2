//! `bluelight bench`.

use std::io::{Write, stderr};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::anyhow;
use bluelight_bench::benchmark::{BENCHMARKS, Bench, Size, Summary};
use clap::builder::{PossibleValue, PossibleValuesParser};

use crate::failure::Outcome;
use crate::load_test::options::seconds;
use crate::load_test::output::{Format, OutputFile, json};
use crate::load_test::terminal::stop_flag;

#[derive(clap::Args)]
pub struct Args {
    /// The benchmarks to run [default: all but soak]
    #[arg(value_name = "BENCHMARK", value_parser = names())]
    benchmarks: Vec<String>,

    /// How often each contender is measured, in turn with the others [default: 5]
    #[arg(long, value_name = "N")]
    rounds: Option<NonZeroUsize>,

    /// The length of each live measurement [default: 2]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    sample: Option<Duration>,

    /// The length of the soak [default: 600]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    soak: Option<Duration>,

    /// Make everything small: it shows that the benchmarks work, and its figures mean little
    #[arg(long)]
    quick: bool,

    /// Fail if a target is missed or a peer is missing
    #[arg(long)]
    check: bool,

    /// The form of the results on standard output
    #[arg(long, value_enum, default_value_t)]
    format: Format,

    /// Also write the results, with every sample, to this file as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
}

fn names() -> PossibleValuesParser {
    PossibleValuesParser::new(BENCHMARKS.iter().map(|it| PossibleValue::new(it.name).help(it.work)))
}

pub fn run(args: Args) -> Outcome {
    let file = args.json.as_deref().map(|path| OutputFile::open(path, &[])).transpose()?;
    let usual = if args.quick { Size::QUICK } else { Size::FULL };
    let size = Size {
        rounds: args.rounds.map_or(usual.rounds, NonZeroUsize::get),
        sample: args.sample.unwrap_or(usual.sample),
        soak: args.soak.unwrap_or(usual.soak),
        ..usual
    };
    let (stop, binary) = (stop_flag()?, std::env::current_exe()?);
    let (bench, mut summary) = (Bench { binary: &binary, size, stop: &stop }, Summary::new(size));
    for benchmark in BENCHMARKS {
        let is_named = args.benchmarks.iter().any(|name| name == benchmark.name);
        if bench.go_on().is_ok() && (is_named || args.benchmarks.is_empty() && benchmark.is_usual) {
            let _ = writeln!(stderr(), "measuring {}: {}", benchmark.name, benchmark.work);
            summary.benchmarks.push(benchmark.run(&bench));
        }
    }
    file.map(|file| file.write(&json(&summary)?)).transpose()?;
    args.format.print(&summary)?;
    bench.go_on()?;
    let faults = summary
        .benchmarks
        .iter()
        .filter(|scores| scores.error.is_some() || args.check && !scores.is_passed());
    match faults.map(|scores| scores.name).collect::<Vec<_>>().join(", ") {
        none if none.is_empty() => Ok(()),
        names => Err(anyhow!("these benchmarks failed: {names}").into()),
    }
}
