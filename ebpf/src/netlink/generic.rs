//! Questions to the `ethtool` and `netdev` families; the numbers are those of `linux/ethtool_netlink.h`
//! and `linux/netdev.h`. A driver or kernel that doesn't answer gives `None`.

use rustix::net::netlink::GENERIC;

use super::{Attributes, attribute, nested, request};

/// The attributes of the answer to `command`.
fn ask(family: &str, command: u8, question: &[u8]) -> Option<Vec<u8>> {
    let (controller, get_family, family_id, family_name) = (16, 3, 1, 2);
    let call = |family, command, question: &[u8]| {
        let reply =
            request(Some(GENERIC), family, 0, &[&[command, 1, 0, 0], question].concat()).ok()?.pop()?;
        Some(reply.get(4..)?.to_vec())
    };
    let found = call(controller, get_family, &attribute(family_name, format!("{family}\0").as_bytes()))?;
    call(Attributes(&found).number(family_id)? as u16, command, question)
}

fn ask_ethtool(command: u8, index: u32) -> Option<Vec<u8>> {
    let (header, device_index) = (1, 1);
    ask("ethtool", command, &nested(header, &[attribute(device_index, &index.to_ne_bytes())]))
}

/// The receive queues in use, and the transmit queues.
pub(crate) fn queues(index: u32) -> Option<(u32, u32)> {
    let (get_channels, rx, tx, combined) = (17, 6, 7, 9);
    let answer = ask_ethtool(get_channels, index)?;
    let count = |kind| Attributes(&answer).number(kind).unwrap_or(0) as u32;
    Some((count(rx) + count(combined), count(tx) + count(combined))).filter(|&(rx, _)| rx > 0)
}

/// The names of the offloads that are on and that can be turned off.
pub(crate) fn offloads(index: u32) -> Option<Vec<String>> {
    let (get_features, changeable, active, bits, bit_name, bit_value) = (11, 2, 4, 3, 2, 3);
    let answer = ask_ethtool(get_features, index)?;
    let set = |kind| Some(Attributes(&answer).get(kind)?.get(bits)?.iter().map(|(_, bit)| bit));
    // The changeable set lists every feature and flags its members; the active set lists only its members.
    let changeable: Vec<String> = set(changeable)?
        .filter(|bit| bit.get(bit_value).is_some())
        .filter_map(|bit| bit.text(bit_name))
        .collect();
    Some(set(active)?.filter_map(|bit| bit.text(bit_name)).filter(|name| changeable.contains(name)).collect())
}

/// `enum netdev_xdp_act`, since Linux 6.3.
pub(crate) fn xdp_features(index: u32) -> Option<u64> {
    let (get_device, device_index, features) = (1, 1, 3);
    Attributes(&ask("netdev", get_device, &attribute(device_index, &index.to_ne_bytes()))?).number(features)
}
