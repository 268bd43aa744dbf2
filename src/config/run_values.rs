//! How the values of the fast path's settings are written.

use std::num::{NonZeroU32, NonZeroU64};
use std::str::FromStr;

use bluelight_classifier::wire::{Dscp, LinkMark, LinkPriority};
use bluelight_ebpf::{LinkMarks, Marks, Peer, Policy};
use clap::ValueEnum;
use serde::Deserialize;

#[derive(Clone, Copy, Debug, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Shed {
    /// Nothing; the caller retransmits
    Drop,
    /// A stateless 503 with Retry-After
    #[serde(rename = "503", alias = "reject")]
    #[value(name = "503", alias = "reject")]
    Reject,
}

#[derive(Clone, Copy, Debug, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Handoff {
    /// The calls, to route
    Divert,
    /// Copies, to record where each call would have gone
    Observe,
}

#[derive(Clone, Copy, Debug, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Xdp {
    Auto,
    Native,
    Generic,
}

#[derive(Clone, Copy, Debug, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Copying {
    Auto,
    ZeroCopy,
    Copy,
}

#[derive(Clone, Copy, Debug, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Waiting {
    Auto,
    Busy,
    Sleep,
}

#[derive(Clone, Copy, Debug, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Order {
    /// Doubtful emergency calls take at most half of the limit while others wait
    Fair,
    /// Every emergency call goes before all else
    Strict,
}

/// Messages a second, or `auto`.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(try_from = "toml::Value")]
pub enum Limit {
    Fixed(NonZeroU32),
    Auto,
}

impl FromStr for Limit {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().parse() {
            Ok(messages) => Ok(Self::Fixed(messages)),
            Err(_) if text.trim().eq_ignore_ascii_case("auto") => Ok(Self::Auto),
            Err(_) => Err(format!(
                "{text:?} is not a limit: write \"auto\", or a nonzero number of messages a second such as 2000"
            )),
        }
    }
}

impl TryFrom<toml::Value> for Limit {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        value.as_str().map_or_else(|| value.to_string().parse(), str::parse)
    }
}

/// Bits a second, such as `100M`, `2.5 Gbit/s` or `64000`.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(try_from = "toml::Value")]
pub struct BitRate(pub NonZeroU64);

impl FromStr for BitRate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.trim().to_ascii_lowercase();
        let bare = ["bit/s", "bps", "bit"].iter().find_map(|unit| lower.strip_suffix(unit)).unwrap_or(&lower);
        let mut prefixes = [('k', 1e3), ('m', 1e6), ('g', 1e9)].into_iter();
        let (number, scale) = prefixes
            .find_map(|(prefix, scale)| Some((bare.strip_suffix(prefix)?, scale)))
            .unwrap_or((bare, 1.0));
        // A small bare number was surely meant in megabits, and would police the link to nothing.
        let bits = number
            .trim()
            .parse::<f64>()
            .ok()
            .map(|number| number * scale)
            .filter(|bits| (64e3..=4e12).contains(bits));
        let rate = bits.and_then(|bits| NonZeroU64::new(bits as u64)).map(Self);
        rate.ok_or_else(|| {
            format!(
                "{text:?} is not a link rate: write bits a second from 64k up, such as \"100M\" or \"10G\""
            )
        })
    }
}

impl TryFrom<toml::Value> for BitRate {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        value.as_str().map_or_else(|| value.to_string().parse(), str::parse)
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "u8")]
pub struct Ipv6Prefix(pub u8);

impl TryFrom<u8> for Ipv6Prefix {
    type Error = &'static str;

    fn try_from(length: u8) -> Result<Self, &'static str> {
        matches!(length, 16..=64 | 128)
            .then_some(Self(length))
            .ok_or("write a length from 16 to 64, or 128 for single addresses")
    }
}

#[derive(Debug, Default, Deserialize)]
#[serde(try_from = "Vec<Peer>")]
pub struct Peers(pub Vec<Peer>);

impl TryFrom<Vec<Peer>> for Peers {
    type Error = String;

    fn try_from(peers: Vec<Peer>) -> Result<Self, String> {
        if peers.len() > Policy::MAX_PEERS {
            return Err(format!(
                "there may be {} peers at most: join them into wider networks",
                Policy::MAX_PEERS
            ));
        }
        Ok(Self(peers))
    }
}

/// A code point by number or by name, or `"keep"` to leave frames as they are.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(try_from = "toml::Value")]
struct Mark(Option<Dscp>);

impl TryFrom<toml::Value> for Mark {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        let number = match value.as_str().unwrap_or_default().to_ascii_uppercase().as_bytes() {
            _ if let Some(number) = value.as_integer() => number,
            b"KEEP" => return Ok(Self(None)),
            b"EF" => 46,
            &[b'C', b'S', class @ b'0'..=b'7'] => 8 * i64::from(class - b'0'),
            &[b'A', b'F', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
                i64::from(8 * (class - b'0') + 2 * (drop - b'0'))
            }
            _ => {
                return Err(format!(
                    "{value} is not a DSCP: write 0 to 63, a name such as \"CS5\", \"AF12\" or \"EF\", or \"keep\""
                ));
            }
        };
        Dscp::try_from(number).map(|dscp| Self(Some(dscp)))
    }
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DscpKeys {
    emergency: Option<Mark>,
    callback: Option<Mark>,
    priority: Option<Mark>,
    test: Option<Mark>,
    normal: Option<Mark>,
    media: Option<Mark>,
}

impl DscpKeys {
    pub fn over(&self, defaults: Marks) -> Marks {
        let given = [self.emergency, self.callback, self.priority, self.test, self.normal];
        Marks {
            signalling: std::array::from_fn(|class| {
                given[class].map_or(defaults.signalling[class], |mark| mark.0)
            }),
            media: self.media.map_or(defaults.media, |mark| mark.0),
        }
    }
}

/// The table `[pcp]` or `[mpls_tc]`.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LinkPriorityKeys {
    emergency: Option<LinkPriority>,
    callback: Option<LinkPriority>,
    priority: Option<LinkPriority>,
    test: Option<LinkPriority>,
    normal: Option<LinkPriority>,
    media: Option<LinkPriority>,
}

impl LinkPriorityKeys {
    pub fn marks(tags: &Self, labels: &Self) -> LinkMarks {
        let by_class = |keys: &Self| [keys.emergency, keys.callback, keys.priority, keys.test, keys.normal];
        LinkMarks {
            signalling: std::array::from_fn(|class| {
                LinkMark::new(by_class(tags)[class], by_class(labels)[class])
            }),
            media: LinkMark::new(tags.media, labels.media),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn link_rates_read_as_people_write_them() {
        for (text, bits) in
            [("100M", 100_000_000), ("2.5 Gbit/s", 2_500_000_000), ("512kbps", 512_000), ("64000", 64_000)]
        {
            assert_eq!(text.parse::<BitRate>().unwrap().0.get(), bits);
        }
        for text in ["100", "fast", "-1G", "NaN", "10MB"] {
            assert!(text.parse::<BitRate>().is_err(), "{text}");
        }
    }

    #[test]
    fn code_points_go_by_number_or_name() {
        let keys: DscpKeys =
            toml::from_str("emergency = 'af12'\ncallback = 3\npriority = 'keep'\nnormal = 'CS1'").unwrap();
        let marks = keys.over(Marks::default());
        assert_eq!(
            marks.signalling.map(|dscp| dscp.map(Dscp::value)),
            [Some(12), Some(3), None, None, Some(8)]
        );
        assert_eq!(marks.media, Some(Dscp::EF));
        assert!(toml::from_str::<DscpKeys>("media = 64").is_err());
    }
}
