//! The text of a configuration file, and errors that point into it.

use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use serde::de::{self, Deserialize, DeserializeOwned, Deserializer, Visitor};
use toml::de::DeTable;

const MAX_BYTES: u64 = 16 << 20;

pub struct Source {
    path: PathBuf,
    text: String,
    /// The keys that belong above every table.
    top_level: Vec<&'static str>,
}

impl Source {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let bytes = bluelight_formats::encoding::read_bytes(path, MAX_BYTES)
            .context("cannot read the configuration file")?;
        // A byte-order mark, of UTF-16 too, overrides UTF-8.
        let (text, _, malformed) = encoding_rs::UTF_8.decode(&bytes);
        let mut source = Self { path: path.to_owned(), text: text.into_owned(), top_level: Vec::new() };
        if malformed {
            let at = source.text.find(char::REPLACEMENT_CHARACTER).map(|at| at..at);
            return Err(source.error(at, "this is not UTF-8 text: save the file as UTF-8"));
        }
        source.spell_flags_as_keys()?;
        Ok(source)
    }

    /// Lets a top-level key be written like its flag: `default-route` for `default_route`.
    fn spell_flags_as_keys(&mut self) -> anyhow::Result<()> {
        let keys: Vec<Range<usize>> = self.table()?.keys().map(toml::Spanned::span).collect();
        for key in keys {
            let spelt = self.text.get(key.clone()).unwrap_or_default().replace('-', "_");
            self.text.replace_range(key, &spelt);
        }
        Ok(())
    }

    fn table(&self) -> anyhow::Result<DeTable<'_>> {
        DeTable::parse(&self.text).map(toml::Spanned::into_inner).map_err(|error| self.explain(&error))
    }

    /// Refuses any top-level key that is not among `known`.
    pub fn with_only(self, known: Vec<&'static str>) -> anyhow::Result<Self> {
        let table = self.table()?;
        let unknown = table.keys().filter(|key| !known.contains(&key.get_ref().as_ref()));
        if let Some(key) = unknown.min_by_key(|key| key.span().start) {
            return Err(self.error(Some(key.span()), &not_among("key", key.get_ref(), &known)));
        }
        Ok(Self { top_level: known, ..self })
    }

    /// The keys that `T` has fields for.
    pub fn keys<T: DeserializeOwned>(&self) -> anyhow::Result<T> {
        toml::from_str(&self.text).map_err(|error| self.explain(&error))
    }

    fn explain(&self, error: &toml::de::Error) -> anyhow::Error {
        let message = error.message();
        // serde words these as "unknown field `x`, expected one of `a`, `b`".
        let names: Vec<&str> = message.split('`').skip(1).step_by(2).collect();
        let is_misplaced = |name: &str| self.top_level.contains(&name.replace('-', "_").as_str());
        let reworded = match (message.split(" `").next(), names.split_first()) {
            (Some("unknown field"), Some((name, _))) if is_misplaced(name) => {
                format!("{name:?} is under a table here: move it above the first [table] of the file")
            }
            (Some("unknown field"), Some((name, known))) => not_among("key", name, known),
            (Some("unknown variant"), Some((name, known))) => not_among("value", name, known),
            _ => message.to_owned(),
        };
        self.error(error.span(), &reworded)
    }

    fn error(&self, span: Option<Range<usize>>, message: &str) -> anyhow::Error {
        let before = span.and_then(|span| self.text.get(..span.start));
        let line = before.map(|text| format!(", line {}", text.matches('\n').count() + 1));
        anyhow!("{}{}: {message}", self.path.display(), line.unwrap_or_default())
    }
}

fn not_among(what: &str, name: &str, known: &[&str]) -> String {
    let likeness = |candidate: &&&str| (strsim::jaro_winkler(&name.to_lowercase(), candidate) * 1e3) as u32;
    match known.iter().max_by_key(likeness) {
        Some(nearest) => format!("unknown {what} {name:?}; the nearest is {nearest:?}"),
        None => format!("unknown {what} {name:?}"),
    }
}

/// The names of a struct's fields, which serde reveals only to a deserializer.
pub fn field_names<T: for<'de> Deserialize<'de>>() -> &'static [&'static str] {
    struct Spy<'a>(&'a mut &'static [&'static str]);

    impl<'de> Deserializer<'de> for Spy<'_> {
        type Error = de::value::Error;

        fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Self::Error> {
            Err(de::Error::custom("only the names are wanted"))
        }

        fn deserialize_struct<V: Visitor<'de>>(
            self,
            _: &'static str,
            fields: &'static [&'static str],
            visitor: V,
        ) -> Result<V::Value, Self::Error> {
            *self.0 = fields;
            self.deserialize_any(visitor)
        }

        serde::forward_to_deserialize_any! {
            bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit unit_struct
            newtype_struct seq tuple tuple_struct map enum identifier ignored_any
        }
    }

    let mut names: &[&str] = &[];
    let _ = T::deserialize(Spy(&mut names));
    names
}
