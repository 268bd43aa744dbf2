//! `bluelight compare`.

use std::path::PathBuf;

use bluelight_bench::report::{Comparison, Tolerances};

use crate::failure::{Failure, Outcome};
use crate::load_test::options::percent;
use crate::load_test::output::{End, Forms};

#[derive(clap::Args)]
pub struct Args {
    /// The run to compare with, as `generate` or `replay` wrote it with --json
    #[arg(value_name = "A.json")]
    a: PathBuf,

    /// The new run
    #[arg(value_name = "B.json")]
    b: PathBuf,

    /// Fail if B has regressed
    #[arg(long, alias = "check")]
    fail_on_regression: bool,

    /// How much longer a delay may be, and how much lower a rate
    #[arg(long, value_name = "PERCENT", default_value = "20", value_parser = percent)]
    tolerance: f64,

    /// By how many percentage points loss may rise. That of emergency calls may not rise at all
    #[arg(long, value_name = "POINTS", default_value = "1", value_parser = percent)]
    loss_tolerance: f64,

    #[command(flatten)]
    forms: Forms,
}

pub fn run(args: &Args) -> Outcome {
    args.forms.report_on("compare", &[args.b.clone(), args.a.clone()], |outputs| {
        let tolerances = Tolerances { percent: args.tolerance, points: args.loss_tolerance };
        let comparison = Comparison::of(&args.a, &args.b, tolerances).map_err(Failure::Usage)?;
        outputs.deliver(&comparison, End::Finished, args.fail_on_regression)
    })
}
