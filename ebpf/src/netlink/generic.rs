//! Requests to the `ethtool` and `netdev` families; the numbers are those of `linux/ethtool_netlink.h`
//! and `linux/netdev.h`. A driver or kernel that doesn't answer gives `None`.

use std::io;

use rustix::net::netlink::GENERIC;

use super::{Attributes, Netlink, attribute, nested, text};

/// The parts of a set of bits.
const BITS: u16 = 3;
const BIT: u16 = 1;
const BIT_NAME: u16 = 2;
const BIT_VALUE: u16 = 3;

/// The attributes of the answer to `command`.
fn call(family: &str, command: u8, question: &[u8]) -> io::Result<Vec<u8>> {
    let (controller, get_family, family_id, family_name) = (16, 3, 1, 2);
    let netlink = Netlink::with(Some(GENERIC))?;
    let call = |family, command, question: &[u8]| {
        let reply = netlink.request(family, 0, &[&[command, 1, 0, 0], question].concat())?.pop();
        io::Result::Ok(reply.unwrap_or_default().get(4..).unwrap_or_default().to_vec())
    };
    let found = call(controller, get_family, &text(family_name, family))?;
    call(Attributes(&found).number(family_id).ok_or(io::ErrorKind::InvalidData)? as u16, command, question)
}

fn ethtool_header(index: u32) -> Vec<u8> {
    let (header, device_index) = (1, 1);
    nested(header, &[attribute(device_index, &index.to_ne_bytes())])
}

fn ask_ethtool(command: u8, index: u32) -> Option<Vec<u8>> {
    call("ethtool", command, &ethtool_header(index)).ok()
}

/// The names in a set of bits, which either lists only its members, or lists more and flags its members.
fn members(set: Attributes) -> Option<Vec<String>> {
    let no_mask = 1;
    let bits = set.get(BITS)?.iter().map(|(_, bit)| bit);
    let members = bits.filter(|bit| set.get(no_mask).or(bit.get(BIT_VALUE)).is_some());
    Some(members.filter_map(|bit| bit.text(BIT_NAME)).collect())
}

/// The receive queues in use, and the transmit queues.
pub(crate) fn queues(index: u32) -> Option<(u32, u32)> {
    let (get_channels, rx, tx, combined) = (17, 6, 7, 9);
    let answer = ask_ethtool(get_channels, index)?;
    let count = |kind| Attributes(&answer).number(kind).unwrap_or(0) as u32;
    Some((count(rx) + count(combined), count(tx) + count(combined))).filter(|&(rx, _)| rx > 0)
}

/// The names of the offloads that are on.
#[derive(Default)]
pub(crate) struct Offloads {
    pub changeable: Vec<String>,
    pub fixed: Vec<String>,
}

pub(crate) fn offloads(index: u32) -> Option<Offloads> {
    let (get_features, changeable, active) = (11, 2, 4);
    let answer = ask_ethtool(get_features, index)?;
    let set = |kind| members(Attributes(&answer).get(kind)?);
    let can_change = set(changeable)?;
    let (changeable, fixed) = set(active)?.into_iter().partition(|name| can_change.contains(name));
    Some(Offloads { changeable, fixed })
}

/// A driver may decline without an error, so ask again to know.
pub(crate) fn set_offloads(index: u32, names: &[String], on: bool) -> io::Result<()> {
    let (set_features, wanted) = (12, 3);
    let value = if on { attribute(BIT_VALUE, &[]) } else { Vec::new() };
    let bits: Vec<_> = names.iter().map(|name| nested(BIT, &[text(BIT_NAME, name), value.clone()])).collect();
    let question = [ethtool_header(index), nested(wanted, &[nested(BITS, &bits)])].concat();
    call("ethtool", set_features, &question).map(drop)
}

/// The names of the driver's own flags that are on.
pub(crate) fn private_flags(index: u32) -> Option<Vec<String>> {
    let (get_flags, flags) = (13, 2);
    members(Attributes(&ask_ethtool(get_flags, index)?).get(flags)?)
}

/// `enum netdev_xdp_act`, since Linux 6.3.
pub(crate) fn xdp_features(index: u32) -> Option<u64> {
    let (get_device, device_index, features) = (1, 1, 3);
    let answer = call("netdev", get_device, &attribute(device_index, &index.to_ne_bytes())).ok()?;
    Attributes(&answer).number(features)
}
