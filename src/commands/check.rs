//! `bluelight check`: every fault of the configuration and its files, before they are put to use.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::anyhow;
use bluelight_classifier::Country;
use bluelight_control::{Options, Review, is_subscriber_table};
use bluelight_formats::TextFile;
use bluelight_mapping::tables::is_cell_table;
use clap::Args;
use serde_json::json;

use super::Format;
use crate::config::Config;
use crate::config::control::ControlArgs;
use crate::config::run::RunArgs;
use crate::failure::{Failure, Outcome};

#[derive(Args)]
#[command(after_help = "An error refuses a file; a warning doesn't. Exit status: 0 with no errors, else 2.")]
pub struct CheckArgs {
    /// Boundaries, tables, cells, policies or a subscriber table, or a configuration file that ends in .toml
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,

    /// Fail on warnings too
    #[arg(long)]
    strict: bool,

    /// How to print the findings
    #[arg(long, value_enum, default_value_t)]
    format: Format,

    #[command(flatten, next_help_heading = "As for `control`")]
    control: ControlArgs,
}

impl CheckArgs {
    pub fn run(mut self) -> Outcome {
        std::mem::take(&mut self.files).into_iter().for_each(|file| self.sort(file));
        let Review { tables, policies: (policies, rules), errors, warnings } = self.review()?;
        let mut out = io::stdout().lock();
        if self.format == Format::Json {
            writeln!(out, "{:#}", json!({"errors": errors, "warnings": warnings}))?;
        } else {
            for file in tables.files() {
                let entries = count(file.entries, if file.format == "CSV" { "row" } else { "feature" });
                writeln!(out, "{}: {}, {entries}", file.file.display(), file.format)?;
            }
            if policies > 0 {
                writeln!(out, "policies: {policies}, with {}", count(rules, "rule"))?;
            }
            warnings.iter().try_for_each(|fault| writeln!(out, "warning: {fault}"))?;
            errors.iter().try_for_each(|fault| writeln!(out, "error: {fault}"))?;
        }
        let warned = count(warnings.len(), "warning");
        if !errors.is_empty() || (self.strict && !warnings.is_empty()) {
            return Err(Failure::usage(anyhow!("{} and {warned}", count(errors.len(), "error"))));
        }
        match self.format {
            Format::Text if warnings.is_empty() => writeln!(out, "ok")?,
            Format::Text => writeln!(out, "ok, with {warned}")?,
            Format::Json => {}
        }
        Ok(())
    }

    /// Gives a file to the flag for its kind.
    fn sort(&mut self, file: PathBuf) {
        let ControlArgs { config, routing, .. } = &mut self.control;
        if config.is_none() && file.extension().is_some_and(|it| it.eq_ignore_ascii_case("toml")) {
            *config = Some(file);
        } else if !file.is_file() {
            // A pipe can be read only once.
            routing.boundaries.push(file);
        } else if is_policy(&file) {
            routing.policy.push(file);
        } else if routing.subscribers.is_none() && routing.property.is_empty() && is_subscriber_table(&file) {
            routing.subscribers = Some(file);
        } else if is_cell_table(&file) {
            routing.cells.push(file);
        } else {
            routing.boundaries.push(file);
        }
    }

    fn review(&mut self) -> Outcome<Review> {
        let ControlArgs { config, engine, routing, .. } = &mut self.control;
        let has_config = config.is_some();
        // Only Japan has a subscriber table, so one by itself needs no --country.
        if !has_config && engine.country.is_empty() && routing.subscribers.is_some() {
            engine.country.extend("JP".parse::<Country>());
        }
        let config = Config::load(config.as_deref())?;
        let (credentials, mut faults) = config.control.credentials(&config);
        let options = Options { credentials, ..self.control.options(&config).map_err(Failure::Usage)? };
        let has_files = !options.mapping.tables.is_empty() || options.policy.files().next().is_some();
        if !has_config && !has_files && options.subscribers.is_none() {
            return Err(Failure::usage(anyhow!(
                "there is nothing to check: give --config FILE, --boundaries FILE or --policy FILE"
            )));
        }
        if let Err(Failure::Usage(error) | Failure::Failed(error)) = RunArgs::check(&config) {
            faults.push(config.fault(error.to_string()));
        }
        if let Err(error) = self.control.database.address(&config) {
            faults.push(config.fault(error.to_string()));
        }
        let mut review = Review::of(
            &options,
            &config.control.peer_options(&config),
            if has_config { &config.file } else { Path::new("the configuration") },
        );
        review.errors.extend(faults.0);
        if let (Err(cure), true) = (options.default_route(), config.control.are_for_control()) {
            // A fast path that runs alone needs none, and an upgrade restarts it only if its file passes.
            let findings =
                if config.run.is_for_a_lone_fast_path() { &mut review.warnings } else { &mut review.errors };
            findings.push(
                config.fault(format!("it has no default_route, which `control` needs: write one, or {cure}")),
            );
        }
        Ok(review)
    }
}

fn is_policy(file: &Path) -> bool {
    let has_member = |file: TextFile| file.start().to_ascii_lowercase().contains("\"policyrules\"");
    TextFile::open(file).is_ok_and(has_member)
}

fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
