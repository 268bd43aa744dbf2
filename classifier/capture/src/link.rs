//! The link-type numbers that pcap and pcapng share.

use bluelight_classifier::wire::LinkType;

pub(crate) const NFLOG: u32 = 239;
pub(crate) const EXPORTED_PDU: u32 = 252;

#[inline]
pub(crate) fn from_number(number: u32) -> Option<LinkType> {
    Some(match number {
        1 => LinkType::Ethernet,
        113 => LinkType::LinuxCooked,
        276 => LinkType::LinuxCooked2,
        // 12 and 14 are what old writers put for 101.
        12 | 14 | 101 | 228 | 229 => LinkType::RawIp,
        0 | 108 => LinkType::Loopback,
        _ => return None,
    })
}

pub(crate) fn number(link: LinkType) -> u16 {
    match link {
        LinkType::Ethernet => 1,
        LinkType::LinuxCooked => 113,
        LinkType::LinuxCooked2 => 276,
        LinkType::RawIp => 101,
        LinkType::Loopback => 0,
    }
}

pub(crate) fn name(number: u32) -> String {
    let name = match number {
        9 | 50 => "PPP",
        104 => "Cisco HDLC",
        105 | 119 | 127 | 163 => "Wi-Fi, IEEE 802.11",
        139..=142 => "SS7",
        187 | 201 | 251 => "Bluetooth",
        189 | 220 | 249 => "USB",
        _ => return number.to_string(),
    };
    format!("{number} ({name})")
}
