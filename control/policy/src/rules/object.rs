//! Strict reading of a JSON object: a member that nobody asks for is a fault, as it is usually a misspelt one.

use bluelight_formats::text;
use serde_json::{Map, Value};

/// Members that any object may have, and that mean nothing to routing.
const REMARKS: [&str; 2] = ["description", "extension"];

pub(super) struct Object<'a> {
    members: &'a Map<String, Value>,
    asked: Vec<&'static str>,
}

impl<'a> Object<'a> {
    pub fn new(value: &'a Value, what: &str) -> Result<Self, String> {
        let members = value.as_object().ok_or_else(|| format!("{what} must be a JSON object"))?;
        Ok(Self { members, asked: REMARKS.to_vec() })
    }

    /// A member, unless it is absent or null.
    pub fn get(&mut self, name: &'static str) -> Option<&'a Value> {
        self.asked.push(name);
        let mut present = self.members.iter().filter(|(_, value)| !value.is_null());
        present.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    fn typed<T>(
        &mut self,
        name: &'static str,
        kind: &str,
        read: impl Fn(&'a Value) -> Option<T>,
    ) -> Result<Option<T>, String> {
        self.get(name).map(|value| read(value).ok_or_else(|| format!("{name} must be {kind}"))).transpose()
    }

    pub fn text(&mut self, name: &'static str) -> Result<Option<&'a str>, String> {
        Ok(self.typed(name, "a string", Value::as_str)?.map(str::trim).filter(|text| !text.is_empty()))
    }

    pub fn flag(&mut self, name: &'static str) -> Result<Option<bool>, String> {
        self.typed(name, "true or false", Value::as_bool)
    }

    pub fn number(&mut self, name: &'static str) -> Result<Option<u64>, String> {
        self.typed(name, "a whole number, 0 or more", |value| {
            value.to_string().trim_matches(['"', ' ']).trim_end_matches(".0").parse().ok()
        })
    }

    pub fn list(&mut self, name: &'static str) -> Result<Option<&'a [Value]>, String> {
        self.typed(name, "a list", |value| value.as_array().map(Vec::as_slice))
    }

    /// A list of strings, or one string with commas; in lower case.
    pub fn words(&mut self, name: &'static str) -> Result<Option<Vec<String>>, String> {
        self.typed(name, "a list of strings", |value| {
            let items: Vec<&str> = match value {
                Value::String(text) => text.split(',').collect(),
                other => other.as_array()?.iter().map(Value::as_str).collect::<Option<_>>()?,
            };
            let words = items.iter().map(|item| item.trim().to_ascii_lowercase());
            Some(words.filter(|word| !word.is_empty()).collect())
        })
    }

    /// Reads a member that must be there.
    pub fn need<T>(
        &mut self,
        name: &'static str,
        read: fn(&mut Self, &'static str) -> Result<Option<T>, String>,
    ) -> Result<T, String> {
        read(self, name)?.ok_or_else(|| {
            let near = text::nearest(name, self.unasked_members())
                .map(|near| format!("; is {near:?} a misspelling of it?"));
            format!("{name} is missing{}", near.unwrap_or_default())
        })
    }

    fn unasked_members(&self) -> impl Iterator<Item = &str> {
        let unasked = self.members.iter().filter(|(key, value)| {
            !value.is_null() && !self.asked.iter().any(|name| name.eq_ignore_ascii_case(key))
        });
        unasked.map(|(key, _)| key.as_str())
    }

    pub fn finish(self) -> Result<(), String> {
        self.unasked_members().next().map_or(Ok(()), |name| Err(not_among("member", name, &self.asked)))
    }
}

/// The one of `known` that `name` is, in any letter case.
pub(super) fn one_of(what: &str, name: &str, known: &[&'static str]) -> Result<&'static str, String> {
    position(what, name, known).map(|at| known[at])
}

/// The same, as its index.
pub(super) fn position(what: &str, name: &str, known: &[&str]) -> Result<usize, String> {
    known.iter().position(|it| it.eq_ignore_ascii_case(name)).ok_or_else(|| not_among(what, name, known))
}

fn not_among(what: &str, name: &str, known: &[&str]) -> String {
    let cure = text::suggestion(name, known.iter().copied()).filter(|_| name.len() > 2);
    let cure = cure.unwrap_or_else(|| format!("use {}", known.join(", ")));
    format!("the {what} {} is not supported; {cure}", text::excerpt(name))
}
