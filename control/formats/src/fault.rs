//! What is wrong with a file, and where.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::escape::printable;

/// One thing that is wrong with a file.
#[derive(Clone, Debug, Eq, PartialEq, Serialize)]
pub struct Fault {
    /// The file.
    pub file: PathBuf,
    /// The line or feature, unless the fault is of the whole file.
    pub place: Option<String>,
    /// The cause and the cure.
    pub message: String,
}

impl Fault {
    /// A fault of the whole file.
    pub fn new(file: &Path, message: impl Into<String>) -> Self {
        Self { file: file.to_owned(), place: None, message: message.into() }
    }

    /// The same fault, at a place such as `line 7`.
    #[must_use]
    pub fn at(self, place: impl Into<String>) -> Self {
        Self { place: Some(place.into()), ..self }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.file.display())?;
        if let Some(place) = &self.place {
            write!(f, ", {}", printable(place))?;
        }
        write!(f, ": {}", printable(&self.message))
    }
}

impl std::error::Error for Fault {}

/// The faults for which files were refused. It displays the first few, one a line.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Faults(pub Vec<Fault>);

impl Faults {
    /// Reading stops at this many, since a wrong file can have a fault on each of a million lines.
    pub const LIMIT: usize = 100;

    /// Adds a fault, unless the limit was reached. The one that reaches it says that reading stopped.
    pub fn push(&mut self, mut fault: Fault) {
        if self.0.len() + 1 == Self::LIMIT {
            fault.message += &format!(" (reading stopped here, after {} errors)", Self::LIMIT);
        }
        if !self.is_full() {
            self.0.push(fault);
        }
    }

    /// Whether reading must stop.
    pub fn is_full(&self) -> bool {
        self.0.len() >= Self::LIMIT
    }

    /// What was loaded, if there is no fault.
    pub fn or<T>(self, loaded: T) -> Result<T, Self> {
        if self.0.is_empty() { Ok(loaded) } else { Err(self) }
    }
}

impl Extend<Fault> for Faults {
    fn extend<I: IntoIterator<Item = Fault>>(&mut self, faults: I) {
        faults.into_iter().take(Self::LIMIT).for_each(|fault| self.push(fault));
    }
}

impl From<Fault> for Faults {
    fn from(fault: Fault) -> Self {
        Self(vec![fault])
    }
}

impl fmt::Display for Faults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 5;
        let lines: Vec<String> = self.0.iter().take(SHOWN).map(Fault::to_string).collect();
        f.write_str(&lines.join("\n"))?;
        match self.0.len().saturating_sub(SHOWN) {
            0 => Ok(()),
            more if self.is_full() => {
                write!(f, "\nand {more} more before reading stopped, which `bluelight check` lists")
            }
            more => write!(f, "\nand {more} more, which `bluelight check` lists"),
        }
    }
}

impl std::error::Error for Faults {}
