//! `bluelight registry`: the emergency registries, listed and looked up.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::anyhow;
use bluelight_formats::{escape, text};
use bluelight_policy::{EmergencyUrn, Registries, Registry, RegistryFile};
use clap::Args;
use serde_json::{Map, Value};

use super::Format;
use crate::config::Config;
use crate::failure::{Failure, Outcome};

#[derive(Args)]
#[command(after_help = "Exit status: 0 if it is found, 1 if it isn't.")]
pub struct RegistryArgs {
    /// A registry to list, or a URN or a value to look up in all of them [default: list the registries]
    name: Option<String>,

    /// A value to look up in that registry
    value: Option<String>,

    /// More values for a registry, as CSV in IANA's form (may be repeated)
    #[arg(long, value_name = "[NAME=]FILE")]
    registry: Vec<RegistryFile>,

    /// The configuration file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// How to print the rows
    #[arg(long, value_enum, default_value_t)]
    format: Format,
}

/// Rows under the names of their columns.
struct Table {
    columns: Vec<&'static str>,
    rows: Vec<Vec<String>>,
}

impl RegistryArgs {
    pub fn run(self) -> Outcome {
        let config = Config::load(self.config.as_deref())?;
        let registries =
            Registries::load(&config.routing.registries(&self.registry, &config)).map_err(Failure::usage)?;
        let table = self.look_up(&registries).map_err(|message| anyhow!(message))?;
        match self.format {
            Format::Text => table.write(&mut io::stdout().lock())?,
            Format::Json => writeln!(io::stdout(), "{:#}", table.json())?,
        }
        if table.rows.is_empty() {
            writeln!(io::stderr(), "the registry is empty: load its values with --registry NAME=FILE")?;
        }
        Ok(())
    }

    fn look_up(&self, registries: &Registries) -> Result<Table, String> {
        let Some(name) = self.name.as_deref().filter(|name| *name != "list") else {
            let summary = |registry: &Registry| {
                vec![registry.name.into(), registry.section.into(), registry.rows().len().to_string()]
            };
            return Ok(Table {
                columns: vec!["Registry", "Section", "Values"],
                rows: registries.iter().map(summary).collect(),
            });
        };
        let (registry, value) = match (registries.named(name), &self.value) {
            (Err(unknown), None) => return anywhere(registries, name, unknown),
            // A URN also names the registry of the labels below it, which may have none.
            (Ok(below), None) if below.rows().is_empty() && name.to_ascii_lowercase().starts_with("urn:") => {
                return anywhere(registries, name, format!("the registry {} is empty", below.name));
            }
            (registry, value) => (registry?, value),
        };
        let rows = match value {
            Some(value) => registry.row(registry.check(value)?).map(<[String]>::to_vec).into_iter().collect(),
            None => registry.rows().to_vec(),
        };
        Ok(Table { columns: registry.columns.clone(), rows })
    }
}

/// The rows that a URN leads through, or those of any registry that have the value.
fn anywhere(registries: &Registries, name: &str, unknown: String) -> Result<Table, String> {
    let lower = name.to_ascii_lowercase();
    let found: Vec<(&Registry, &[String])> = if lower.starts_with("urn:service:") {
        registries.resolve(name)?
    } else if lower.starts_with("urn:") {
        registries.resolve(name.parse::<EmergencyUrn>().map_err(|error| error.to_string())?.as_str())?
    } else {
        registries.iter().filter_map(|registry| Some((registry, registry.row(name)?))).collect()
    };
    if found.is_empty() {
        let near = text::nearest(name, registries.iter().flat_map(Registry::values))
            .filter(|_| !unknown.ends_with('?'));
        return Err(near.map_or(unknown, |near| {
            format!("no registry has {}; did you mean {near:?}?", text::excerpt(name))
        }));
    }
    let row = |(registry, row): (&Registry, &[String])| {
        vec![registry.name.into(), row[0].clone(), row[1..].join("; ")]
    };
    Ok(Table { columns: vec!["Registry", "Value", "Entry"], rows: found.into_iter().map(row).collect() })
}

impl Table {
    fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let header: Vec<String> = self.columns.iter().map(|name| name.to_uppercase()).collect();
        escape::table(out, &[&[header], &self.rows[..]].concat())
    }

    fn json(&self) -> Value {
        let member = |(name, cell): (&&str, &String)| ((*name).to_owned(), cell.as_str().into());
        let object = |row: &Vec<String>| self.columns.iter().zip(row).map(member).collect::<Map<_, _>>();
        self.rows.iter().map(object).collect()
    }
}
