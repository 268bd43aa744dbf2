//! The configuration file: one TOML file that every command reads its own keys from.
//!
//! The top-level keys are the fields of the `*Keys` structs, one struct for each part of the product.
//! Every table below them has `deny_unknown_fields`. Each command checks the whole file, so a misspelt key
//! never passes unseen.

pub mod control;
pub mod engine;
pub mod first;
mod one_or_many;
#[cfg(test)]
mod packaged_keys;
pub mod routing;
pub mod run;
mod run_values;
pub mod source;

use std::path::{Path, PathBuf};

use bluelight_formats::Fault;

use crate::failure::{Failure, Outcome};
pub use one_or_many::OneOrMany;
pub use run_values::Limit;
use source::{Source, field_names};

/// A configuration file, or the defaults where there is none.
#[derive(Debug, Default)]
pub struct Config {
    pub engine: engine::EngineKeys,
    pub run: run::RunKeys,
    pub control: control::ControlKeys,
    pub interworking: control::InterworkingKeys,
    pub routing: routing::RoutingKeys,
    /// Empty if there is none.
    pub file: PathBuf,
}

impl Config {
    /// Reads the file that `--config` names.
    pub fn load(path: Option<&Path>) -> Outcome<Self> {
        path.map_or_else(|| Ok(Self::default()), Self::read).map_err(Failure::Usage)
    }

    fn read(path: &Path) -> anyhow::Result<Self> {
        let keys = [
            field_names::<engine::EngineKeys>(),
            field_names::<run::RunKeys>(),
            field_names::<control::ControlKeys>(),
            field_names::<control::InterworkingKeys>(),
            field_names::<routing::RoutingKeys>(),
        ];
        let source = Source::read(path)?.with_only(keys.concat())?;
        Ok(Self {
            engine: source.keys()?,
            run: source.keys()?,
            control: source.keys()?,
            interworking: source.keys()?,
            routing: source.keys()?,
            file: path.to_owned(),
        })
    }

    /// A path written in the file, which is relative to the file's own folder.
    pub fn resolve(&self, path: &Path) -> PathBuf {
        self.file.parent().unwrap_or(Path::new("")).join(path)
    }

    /// A fault in the file itself.
    pub fn fault(&self, message: impl Into<String>) -> Fault {
        Fault::new(&self.file, message)
    }

    /// The path that a flag gives, or else the one that its key does.
    pub fn path(&self, flag: &Option<PathBuf>, key: &Option<PathBuf>) -> Option<PathBuf> {
        flag.clone().or_else(|| Some(self.resolve(key.as_ref()?)))
    }
}
