//! MAC addresses as people write them.

use std::fmt;
use std::str::FromStr;

/// An Ethernet address, written `02:00:00:00:00:01`, with hyphens, or as `0200.0000.0001`.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Mac(pub [u8; 6]);

impl FromStr for Mac {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let digits: String = text.trim().chars().filter(|c| !matches!(c, ':' | '-' | '.')).collect();
        let well_formed = digits.len() == 12 && digits.bytes().all(|byte| byte.is_ascii_hexdigit());
        match u64::from_str_radix(&digits, 16).map(u64::to_be_bytes) {
            Ok([_, _, bytes @ ..]) if well_formed => Ok(Self(bytes)),
            _ => Err(format!("{text:?} is not a MAC address: write it like 02:00:00:00:00:01")),
        }
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_spellings_read_alike_and_others_are_refused() {
        for text in ["02:00:5e:00:53:af", "02-00-5E-00-53-AF", "0200.5e00.53af"] {
            assert_eq!(text.parse::<Mac>().unwrap().to_string(), "02:00:5e:00:53:af");
        }
        for text in ["", "02:00:5e:00:53", "02:00:5e:00:53:af:00", "+2:00:5e:00:53:af", "0g:00:5e:00:53:af"] {
            assert!(text.parse::<Mac>().is_err(), "{text}");
        }
    }
}
