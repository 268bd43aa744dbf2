//! The address in a row of a sheet.

use super::elements::{ELEMENTS, cell};
use crate::sheet::Row;
use crate::{CivicAddress, text};

/// Each column that holds an element of an address, with the element's index. One may have several.
pub(crate) fn element_columns(header: &[String]) -> Vec<(usize, usize)> {
    let element = |column: &str| {
        let is_it = |name: &&str| text::key(name) == text::key(column);
        ELEMENTS.iter().position(|(name, aliases)| is_it(name) || aliases.iter().any(is_it))
    };
    header.iter().enumerate().filter_map(|(at, name)| Some((at, element(name)?))).collect()
}

/// The address that a row gives in those columns.
pub(crate) fn of_row(row: &Row<'_>, columns: &[(usize, usize)]) -> Result<CivicAddress, String> {
    let mut address = CivicAddress::default();
    for (at, element) in columns {
        let (name, value) = (ELEMENTS[*element].0, cell(*element, row.cell(*at))?);
        if let Some(other) =
            address.get(name).filter(|other| !value.is_empty() && text::fold(other) != text::fold(&value))
        {
            let (other, value) = (text::excerpt(other), text::excerpt(&value));
            return Err(format!("two columns give {name}, as {other} and as {value}: keep one"));
        }
        address.set(name, &value);
    }
    Ok(address)
}
