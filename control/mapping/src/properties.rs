//! How the properties of a feature, or the cells of a row, describe a centre.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::{Arc, LazyLock};

use bluelight_classifier::Rules;
use bluelight_formats::text;
use bluelight_sip::Uri;
use serde::Deserialize;

use crate::address_code;

/// What a table can say about an area.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) enum Field {
    Uri,
    Service,
    Number,
    Name,
    Alternates,
    AddressCode,
    Successor,
    LostServer,
    Id,
    Updated,
    Effective,
    Expire,
}

/// Each field's name in the configuration, and the names that tables use for it, NENA's first.
pub(crate) const FIELDS: [(Field, &str, &[&str]); 12] = [
    (Field::Uri, "uri", &["ServiceURI", "URI"]),
    (Field::Service, "service", &["ServiceURN", "URN", "Service"]),
    (Field::Number, "number", &["ServiceNum", "ServiceNumber"]),
    (Field::Name, "name", &["DsplayName", "DisplayName", "Name"]),
    (Field::Alternates, "alternates", &["Alternates", "Alternate", "AlternateURI", "AltURI"]),
    (Field::AddressCode, "address_code", address_code::CODE_NAMES),
    (Field::Successor, "successor", address_code::SUCCESSOR_NAMES),
    (Field::LostServer, "lost_server", &["LostServer"]),
    (Field::Id, "id", &["NGUID"]),
    (Field::Updated, "updated", &["DateUpdate"]),
    (Field::Effective, "effective", &["Effective"]),
    (Field::Expire, "expire", &["Expire"]),
];

static KEYS: LazyLock<[Vec<String>; 12]> =
    LazyLock::new(|| FIELDS.map(|(_, _, names)| names.iter().map(|name| text::key(name)).collect()));

/// A feature's properties or a row's cells, by [`text::key`] of their name. A null is empty.
pub(crate) type Values<'a> = &'a dyn Fn(&str) -> Option<&'a str>;

/// Where fields come from when a file doesn't use the usual names. Each is the name of a property, or text
/// in which `{NAME}` stands for one.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(try_from = "BTreeMap<String, String>")]
pub struct Properties {
    templates: BTreeMap<Field, String>,
    /// Whose dial plan says what a number in the service field means.
    pub(crate) rules: Option<Arc<Rules>>,
    /// Whether the file is a cell table, which has columns of its own.
    pub(crate) are_of_cells: bool,
}

/// The name of a property that a template needs, and that is null or absent.
pub(crate) struct Gap(pub String);

impl Properties {
    /// Those of a cell table.
    pub fn of_cells() -> Self {
        Self { are_of_cells: true, ..Self::default() }
    }

    /// These, and those of `others` that these leave open.
    #[must_use]
    pub fn or(mut self, others: &Self) -> Self {
        for (field, template) in &others.templates {
            self.templates.entry(*field).or_insert_with(|| template.clone());
        }
        self
    }

    /// These, with each number in the service field meaning what it does when it is dialled under `rules`.
    #[must_use]
    pub fn dialled_under(self, rules: Arc<Rules>) -> Self {
        Self { rules: Some(rules), ..self }
    }

    /// Whether a field is read from the property of this name.
    pub(crate) fn uses(&self, name: &str) -> bool {
        let key = text::key(name);
        let mut named = self.templates.values().flat_map(|template| template.split(['{', '}']));
        !key.is_empty()
            && (named.any(|name| text::key(name) == key) || KEYS.iter().flatten().any(|it| *it == key))
    }

    /// The properties in the templates of fields that a feature can do without.
    pub(crate) fn optional_names(&self) -> impl Iterator<Item = &str> {
        let optional =
            self.templates.iter().filter(|(field, _)| !matches!(field, Field::Uri | Field::Service));
        optional.flat_map(|(_, template)| {
            let bare = is_only_a_name(template).then_some(template.as_str());
            template.split(['{', '}']).skip(1).step_by(2).chain(bare)
        })
    }

    /// The value of a field; empty if there is none.
    pub(crate) fn get<'a>(&self, field: Field, values: Values<'a>) -> Cow<'a, str> {
        self.value(field, values).unwrap_or_default()
    }

    /// The same, for a field whose template must be filled.
    pub(crate) fn value<'a>(&self, field: Field, values: Values<'a>) -> Result<Cow<'a, str>, Gap> {
        let Some(template) = self.templates.get(&field) else {
            let usual =
                KEYS[field as usize].iter().filter_map(|key| values(key)).find(|value| !value.is_empty());
            return Ok(usual.unwrap_or_default().into());
        };
        if !template.contains('{') {
            let is_text = matches!(field, Field::Uri | Field::Service) || !is_only_a_name(template);
            let text = || if is_text { template.clone().into() } else { Cow::default() };
            return Ok(values(&text::key(template)).map_or_else(text, Cow::Borrowed));
        }
        let mut filled = String::new();
        for piece in template.split_inclusive('}') {
            let Some((literal, name)) = piece.trim_end_matches('}').split_once('{') else {
                filled.push_str(piece);
                continue;
            };
            let value =
                values(&text::key(name)).filter(|value| !value.is_empty()).ok_or_else(|| Gap(name.into()))?;
            filled.push_str(literal);
            // What is put into the middle of a URI must not change its structure.
            let is_inside_uri =
                matches!(field, Field::Uri | Field::Alternates) && !filled.is_empty() && !value.contains(':');
            if is_inside_uri { filled += &Uri::escape(value) } else { filled += value }
        }
        Ok(filled.into())
    }
}

/// Whether a template is written as only a property's name is, like `PSAP_NAME`.
fn is_only_a_name(template: &str) -> bool {
    template.contains('_')
        && template.chars().all(|character| character.is_alphanumeric() || character == '_')
}

impl TryFrom<BTreeMap<String, String>> for Properties {
    type Error = String;

    fn try_from(written: BTreeMap<String, String>) -> Result<Self, String> {
        let mut templates = BTreeMap::new();
        for (name, template) in written {
            let key = text::key(&name);
            let is_it = |field: Field, own| text::key(own) == key || KEYS[field as usize].contains(&key);
            let Some((field, ..)) = FIELDS.into_iter().find(|(field, own, _)| is_it(*field, own)) else {
                let names = FIELDS.map(|(_, own, _)| own).join(", ");
                return Err(format!("{name:?} is not a field; the fields are {names}"));
            };
            if !template.matches(['{', '}']).collect::<String>().replace("{}", "").is_empty() {
                return Err(format!(
                    "the braces of {template:?} don't pair up: write {{NAME}} for a property"
                ));
            }
            templates.insert(field, template);
        }
        Ok(Self { templates, ..Self::default() })
    }
}

/// Reads `FIELD=TEMPLATE`.
impl FromStr for Properties {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, template) =
            text.split_once('=').ok_or("write FIELD=TEMPLATE, such as uri=sip:psap-{CODE}@example.net")?;
        BTreeMap::from([(name.to_owned(), template.to_owned())]).try_into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_name_of_a_missing_property_is_not_taken_for_text() {
        for (template, value, missed) in [("PSAP_NAME", "", 1), ("County PSAP", "County PSAP", 0)] {
            let properties = Properties {
                templates: BTreeMap::from([(Field::Name, template.to_owned())]),
                ..Properties::default()
            };
            assert_eq!(properties.value(Field::Name, &|_| None).ok().as_deref(), Some(value));
            assert_eq!(properties.optional_names().count(), missed);
        }
    }
}
