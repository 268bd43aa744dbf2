//! The registries of the draft, as data: those values that are known, and any that an operator loads from
//! CSV in IANA's form.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use bluelight_formats::sheet::{Column, Sheet};
use bluelight_formats::{Fault, Faults, text};
use bluelight_sip::Uri;
use serde::Deserialize;

const CATALOGUE: &str = include_str!("catalogue.txt");

/// A CSV file of values: `NAME=FILE`, or a file that is named after its registry.
#[derive(Clone, Debug, Deserialize, Eq, PartialEq)]
#[serde(from = "String")]
pub struct RegistryFile {
    /// The registry.
    pub name: String,
    /// The file.
    pub path: PathBuf,
}

impl From<String> for RegistryFile {
    fn from(text: String) -> Self {
        if let Some((name, path)) = text.split_once('=').filter(|(name, _)| !name.contains('/')) {
            return Self { name: name.to_owned(), path: path.into() };
        }
        Self {
            name: Path::new(&text).file_stem().unwrap_or_default().display().to_string(),
            path: text.into(),
        }
    }
}

impl FromStr for RegistryFile {
    type Err = std::convert::Infallible;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(text.to_owned().into())
    }
}

/// One registry.
#[derive(Clone, Debug, Default)]
pub struct Registry {
    /// Its name in the draft.
    pub name: &'static str,
    /// The section of the draft that creates it; empty for the one that comes from elsewhere.
    pub section: &'static str,
    /// The names of its columns.
    pub columns: Vec<&'static str>,
    rows: Vec<Vec<String>>,
    key: usize,
    /// By the key in lower case.
    index: HashMap<String, usize>,
    is_extended: bool,
    /// About the files that it was extended from.
    pub(crate) warnings: Vec<Fault>,
}

impl Registry {
    /// Its rows, each with a cell for every column.
    pub fn rows(&self) -> &[Vec<String>] {
        &self.rows
    }

    /// The values of its key column.
    pub fn values(&self) -> impl Iterator<Item = &str> {
        self.rows.iter().map(|row| row[self.key].as_str())
    }

    /// The row of a value, in any letter case.
    pub fn row(&self, value: &str) -> Option<&[String]> {
        self.index.get(&value.trim().to_lowercase()).map(|at| &self.rows[*at][..])
    }

    /// The registered spelling of a value, or a message that names the nearest.
    pub fn check(&self, value: &str) -> Result<&str, String> {
        if let Some(row) = self.row(value) {
            return Ok(&row[self.key]);
        }
        let cure = text::suggestion(value, self.values()).unwrap_or_else(|| match self.rows.len() {
            1..=12 => format!("it has {}", self.values().collect::<Vec<_>>().join(", ")),
            _ => "load more values with --registry".into(),
        });
        Err(format!("{} is not in the registry {}; {cure}", text::excerpt(value), self.name))
    }

    /// Whether an unknown value is more likely wrong than merely unknown to us: an operator has loaded the
    /// registry, or the value is nearly a known one.
    pub(crate) fn rules_out(&self, value: &str) -> bool {
        self.is_extended || text::nearest(value, self.values()).is_some()
    }

    fn insert(&mut self, row: Vec<String>) {
        let at = *self.index.entry(row[self.key].to_lowercase()).or_insert(self.rows.len());
        match self.rows.get_mut(at) {
            Some(old) => *old = row,
            None => self.rows.push(row),
        }
    }

    /// Adds the rows of a file. One with the key of a shipped row replaces it.
    fn extend(&mut self, path: &Path, faults: &mut Faults) -> Result<(), Fault> {
        // The first column of IANA's files is called one of these, whatever the draft says.
        const KEYS: &[&str] = &["Name", "Value", "Token"];
        let is_code = |name: &str| name.ends_with("Code");
        let column = |(at, name): (usize, &&'static str)| match at == self.key {
            true => Column::required(name, KEYS),
            false if is_code(name) => Column::required(name, &[]),
            false => Column::optional(name, if at == 1 { &["Description", "Purpose"] } else { &[] }),
        };
        let mut sheet = Sheet::open(path, &self.columns.iter().enumerate().map(column).collect::<Vec<_>>())?;
        let mut seen = HashMap::new();
        self.is_extended = true;
        self.warnings.extend(sheet.warnings());
        sheet.read_rows(faults, |row| {
            // A column of numbers with gaps is exported as decimals.
            let cell =
                |(at, name)| row.get(at).strip_suffix(".0").filter(|_| is_code(name)).unwrap_or(row.get(at));
            let cells: Vec<_> =
                self.columns.iter().copied().enumerate().map(cell).map(text::one_line).collect();
            if cells.iter().any(|cell| ["Unassigned", "Reserved"].contains(&cell.as_str())) {
                return Ok(());
            }
            let shortest = if self.name.starts_with("EIDO") { 1 } else { 3 };
            let is_number = |cell: &str| {
                (shortest..=3).contains(&cell.len()) && cell.bytes().all(|byte| byte.is_ascii_digit())
            };
            let bad_code =
                self.columns.iter().zip(&cells).find(|(name, cell)| is_code(name) && !is_number(cell));
            if cells[self.key].is_empty() {
                Err(format!("its {} is empty", self.columns[self.key]))
            } else if let Some((name, cell)) = bad_code {
                Err(format!("its {name} {} is not a number of three digits", text::excerpt(cell)))
            } else if let Some(line) = seen.insert(cells[self.key].to_lowercase(), row.line()) {
                Err(format!("{} is on line {line} too: keep one", text::excerpt(&cells[self.key])))
            } else {
                self.insert(cells);
                Ok(())
            }
        });
        Ok(())
    }
}

/// All the registries.
#[derive(Clone, Debug)]
pub struct Registries(Vec<Registry>);

impl Default for Registries {
    /// The values that ship with the product.
    fn default() -> Self {
        let mut registries: Vec<Registry> = Vec::new();
        let mut reference = "";
        for line in CATALOGUE.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
            let mut cells = line.trim_matches(['[', ']']).split('|').map(str::trim);
            if line.starts_with('[') {
                let [name, section, columns] = [(); 3].map(|()| cells.next().unwrap_or_default());
                let key = columns.split(", ").position(|column| column.starts_with('*')).unwrap_or(0);
                let columns = columns.split(", ").map(|column| column.trim_start_matches('*')).collect();
                registries.push(Registry { name, section, columns, key, ..Registry::default() });
            } else if let Some(name) = line.strip_prefix("@ ") {
                reference = name;
            } else if let Some(registry) = registries.last_mut() {
                let cell =
                    |column| if column == "Reference" { reference } else { cells.next().unwrap_or("") };
                let row = registry.columns.iter().copied().map(cell).map(str::to_owned).collect();
                registry.insert(row);
            }
        }
        Self(registries)
    }
}

impl Registries {
    /// The shipped values and those of the files.
    pub fn load(files: &[RegistryFile]) -> Result<Self, Faults> {
        let (mut registries, mut faults) = (Self::default(), Faults::default());
        for RegistryFile { name, path } in files {
            let outcome = match registries.position(name) {
                Ok(at) => registries.0[at].extend(path, &mut faults),
                Err(message) => Err(Fault::new(path, format!("{message}; name it as in NAME=FILE"))),
            };
            faults.extend(outcome.err());
        }
        faults.or(registries)
    }

    /// In the order of the draft.
    pub fn iter(&self) -> impl Iterator<Item = &Registry> {
        self.0.iter()
    }

    /// The registry of this name, whatever its case, punctuation and plural; or a message that names the nearest.
    pub fn named(&self, name: &str) -> Result<&Registry, String> {
        self.position(name).map(|at| &self.0[at])
    }

    fn position(&self, name: &str) -> Result<usize, String> {
        let key = |name: &str| {
            let name = name.to_lowercase().replace("urn:nena", "urn:emergency");
            text::key(&name).trim_end_matches('s').to_owned()
        };
        let wanted = key(name);
        self.0.iter().position(|registry| key(registry.name) == wanted).ok_or_else(|| {
            let cure = text::suggestion(name, self.0.iter().map(|registry| registry.name));
            let cure = cure.as_deref().unwrap_or("`bluelight registry` lists them");
            format!("no registry is named {}; {cure}", text::excerpt(name))
        })
    }

    /// The registered spelling of a value of the named registry.
    pub fn check(&self, registry: &str, value: &str) -> Result<&str, String> {
        self.named(registry)?.check(value)
    }

    /// The rows that the labels of a `urn:emergency` or `urn:service:sos` name lead through, as far as there
    /// are registries for them.
    pub fn resolve(&self, urn: &str) -> Result<Vec<(&Registry, &[String])>, String> {
        let plain = Uri::unescape(urn.trim()).to_lowercase();
        let mut name = String::new();
        let mut rows = Vec::new();
        // The draft itself writes both `responder:police` and `responder.police`.
        for label in plain.replacen("urn:nena:", "urn:emergency:", 1).split([':', '.']) {
            let registry =
                self.0.iter().find(|registry| !name.is_empty() && text::key(registry.name) == name);
            if let Some(registry) = registry.filter(|registry| !registry.rows.is_empty()) {
                // Test names repeat the tree of real ones.
                if registry.name.ends_with(":test") && label == "sos" {
                    continue;
                }
                rows.extend(registry.row(registry.check(label)?).map(|row| (registry, row)));
            }
            name.push_str(&text::key(label));
        }
        Ok(rows)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(name: &str, csv: &str) -> Result<Registries, String> {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join(name);
        std::fs::write(&path, csv).unwrap();
        Registries::load(&[path.display().to_string().into()]).map_err(|faults| faults.to_string())
    }

    #[test]
    fn every_registry_of_the_draft_is_there_under_its_own_name() {
        let registries = Registries::default();
        let sections: Vec<&str> = registries
            .iter()
            .map(|registry| registry.section)
            .filter(|section| !section.is_empty())
            .collect();
        let numbered = |prefix: &'static str, count| (1..=count).map(move |n| format!("{prefix}.{n}"));
        let expected: Vec<String> = ["4.6".to_owned()]
            .into_iter()
            .chain(numbered("4.6.5", 11))
            .chain(numbered("4.7", 24))
            .chain(["4.8".to_owned()])
            .chain(numbered("4.9", 13))
            .collect();
        assert_eq!(sections, expected);
        for registry in registries.iter() {
            assert_eq!(registries.named(&registry.name.to_uppercase()).unwrap().name, registry.name);
        }
    }

    #[test]
    fn a_near_miss_gets_a_suggestion() {
        let registries = Registries::default();
        assert_eq!(registries.check("queue-state", "FULL"), Ok("Full"));
        assert!(
            registries
                .check("serviceState", "Overlaoded")
                .unwrap_err()
                .ends_with("did you mean \"Overloaded\"?")
        );
        assert!(
            registries.resolve("urn:nena:service:responder.polcie").unwrap_err().ends_with("\"police\"?")
        );
        assert!(registries.resolve("urn:service:sos.ambulence").unwrap_err().ends_with("\"ambulance\"?"));
        let rows = registries.resolve("urn:emergency:service:responder:police.Federal.FBI").unwrap();
        assert_eq!(
            rows.iter().map(|(_, row)| &row[0]).collect::<Vec<_>>(),
            ["service", "responder", "police", "federal", "fbi"]
        );
    }

    #[test]
    fn a_file_in_ianas_form_adds_and_replaces_values() {
        let csv = "Value,Code,Text,Reference\nTimeOfDay,450,Night,[X]\nUnassigned,451-459,,\nStorm,460.0,\"Storm,\n  or flood\",[X]\n";
        let registries = with("route-cause.csv", csv).unwrap();
        let causes = registries.named("Route Cause").unwrap();
        assert_eq!(causes.row("timeofday").unwrap()[1], "450");
        assert_eq!(causes.row("Storm").unwrap()[2], "Storm, or flood");
        assert!(with("route-cause.csv", "Value,Code\nStorm,46\n").unwrap_err().contains("line 2: its Code"));
        assert!(with("Agency Roles.csv", "Role\nA\na\n").unwrap_err().contains("line 3: \"a\" is on line 2"));
        assert!(with("queueStat.csv", "Name\nA\n").unwrap_err().contains("did you mean \"queueState\""));
    }
}
