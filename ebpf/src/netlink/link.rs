//! Asking about a link and changing it; the numbers are those of `linux/if_link.h`.

use std::io;
use std::os::fd::RawFd;
use std::path::PathBuf;

use super::{Attributes, DUMP, Netlink, attribute, nested, text};
use crate::XdpMode;

const GET_LINK: u16 = 18;
const SET_LINK: u16 = 19;
const NEW_PROPERTY: u16 = 108;
const DELETE_PROPERTY: u16 = 109;

const ADDRESS: u16 = 1;
pub(crate) const NAME: u16 = 3;
pub(crate) const MTU: u16 = 4;
const LOWER: u16 = 5;
pub(crate) const MASTER: u16 = 10;
pub(crate) const INFO: u16 = 18;
pub(crate) const INFO_KIND: u16 = 1;
pub(crate) const STATISTICS: u16 = 23;
pub(crate) const RX_QUEUES: u16 = 32;
pub(crate) const CARRIER_CHANGES: u16 = 35;
const LOWER_NAMESPACE: u16 = 37;
pub(crate) const MAX_MTU: u16 = 51;
const PROPERTIES: u16 = 52;
const OTHER_NAME: u16 = 53;
const PARENT_DEVICE: u16 = 56;
const PARENT_BUS: u16 = 57;
const XDP: u16 = 43;
const XDP_FD: u16 = 1;
const XDP_FLAGS: u16 = 3;
const XDP_DRIVER_PROGRAM: u16 = 5;
const XDP_GENERIC_PROGRAM: u16 = 6;

pub(crate) const UP: u32 = libc::IFF_UP as u32;
pub(crate) const PROMISCUOUS: u32 = libc::IFF_PROMISC as u32;
pub(crate) const CARRIER: u32 = libc::IFF_LOWER_UP as u32;

impl Netlink {
    /// Every interface.
    pub fn links(&self) -> io::Result<Vec<Link>> {
        Ok(self.request(GET_LINK, DUMP, &header(0, 0, 0))?.into_iter().map(Link).collect())
    }

    /// The interface with this index.
    pub fn link(&self, index: u32) -> io::Result<Link> {
        self.request(GET_LINK, 0, &header(index, 0, 0))?.pop().map(Link).ok_or(io::ErrorKind::NotFound.into())
    }
}

/// An interface as it was when we asked: `struct ifinfomsg`, then attributes.
#[derive(Debug)]
pub struct Link(Vec<u8>);

impl Link {
    pub(crate) fn all() -> io::Result<Vec<Self>> {
        Netlink::open()?.links()
    }

    pub(crate) fn with_index(index: u32) -> io::Result<Self> {
        Netlink::open()?.link(index)
    }

    fn word(&self, at: usize) -> u32 {
        self.0.get(at..).and_then(|rest| rest.first_chunk()).map_or(0, |bytes| u32::from_ne_bytes(*bytes))
    }

    /// Whether it carries Ethernet frames.
    pub fn is_ethernet(&self) -> bool {
        self.0.get(2..4) == Some(&libc::ARPHRD_ETHER.to_ne_bytes())
    }

    /// Its index.
    pub fn index(&self) -> u32 {
        self.word(4)
    }

    /// Its `IFF_` flags.
    pub fn flags(&self) -> u32 {
        self.word(8)
    }

    /// Its name.
    pub fn name(&self) -> String {
        self.attributes().text(NAME).unwrap_or_default()
    }

    /// Its MAC address, if it has one.
    pub fn mac(&self) -> Option<[u8; 6]> {
        self.attributes().get(ADDRESS)?.0.try_into().ok()
    }

    /// The longest IP packet that it carries.
    pub fn mtu(&self) -> usize {
        self.attributes().number(MTU).unwrap_or(1500) as usize
    }

    /// The field of `struct rtnl_link_stats64` at this position.
    pub fn statistic(&self, field: usize) -> u64 {
        let fields = self.attributes().get(STATISTICS).map_or(&[][..], |value| value.0.as_chunks().0);
        fields.get(field).copied().map_or(0, u64::from_ne_bytes)
    }

    /// The indices of the bridge or bond above it, and of the device below it if that is in the same namespace.
    pub fn neighbours(&self) -> impl Iterator<Item = u32> {
        let attributes = self.attributes();
        let lower = attributes.number(LOWER).filter(|_| attributes.get(LOWER_NAMESPACE).is_none());
        attributes.number(MASTER).into_iter().chain(lower).map(|index| index as u32)
    }

    pub(crate) fn attributes(&self) -> Attributes<'_> {
        Attributes(self.0.get(16..).unwrap_or_default())
    }

    /// Its device's folder in `/sys`. Unlike `/sys/class/net`, that is the same in every namespace.
    pub(crate) fn device(&self) -> Option<PathBuf> {
        let (bus, device) = (self.attributes().text(PARENT_BUS)?, self.attributes().text(PARENT_DEVICE)?);
        Some(format!("/sys/bus/{bus}/devices/{device}").into())
    }

    /// Its alternative names.
    pub(crate) fn other_names(&self) -> Vec<String> {
        let properties = self.attributes().get(PROPERTIES).into_iter().flat_map(Attributes::iter);
        properties.filter(|(kind, _)| *kind == OTHER_NAME).map(|(_, name)| name.as_text()).collect()
    }

    /// How an XDP program is attached, and its id.
    pub(crate) fn program(&self) -> Option<(XdpMode, u32)> {
        let xdp = self.attributes().get(XDP)?;
        let modes = [(XdpMode::Native, XDP_DRIVER_PROGRAM), (XdpMode::Generic, XDP_GENERIC_PROGRAM)];
        modes.into_iter().find_map(|(mode, kind)| Some((mode, xdp.number(kind)? as u32)))
    }
}

fn header(index: u32, flags: u32, change: u32) -> Vec<u8> {
    [0, index, flags, change].map(u32::to_ne_bytes).concat()
}

fn change(kind: u16, body: &[u8]) -> io::Result<()> {
    Netlink::open()?.request(kind, 0, body).map(drop)
}

pub(crate) fn set_flag(index: u32, flag: u32, on: bool) -> io::Result<()> {
    change(SET_LINK, &header(index, if on { flag } else { 0 }, flag))
}

pub(crate) fn set_mtu(index: u32, mtu: u32) -> io::Result<()> {
    change(SET_LINK, &[header(index, 0, 0), attribute(MTU, &mtu.to_ne_bytes())].concat())
}

pub(crate) fn add_name(index: u32, name: &str) -> io::Result<()> {
    change_name(NEW_PROPERTY, index, name)
}

pub(crate) fn remove_name(index: u32, name: &str) -> io::Result<()> {
    change_name(DELETE_PROPERTY, index, name)
}

fn change_name(kind: u16, index: u32, name: &str) -> io::Result<()> {
    let property = nested(PROPERTIES, &[text(OTHER_NAME, name)]);
    change(kind, &[header(index, 0, 0), property].concat())
}

/// Attaches a program, in place of any that is attached in the same mode; or with `None`, detaches.
pub(crate) fn set_program(index: u32, mode: XdpMode, program: Option<RawFd>) -> io::Result<()> {
    let flags: u32 = match mode {
        XdpMode::Generic => 2,
        XdpMode::Native => 4,
    };
    let xdp = nested(
        XDP,
        &[
            attribute(XDP_FD, &program.unwrap_or(-1).to_ne_bytes()),
            attribute(XDP_FLAGS, &flags.to_ne_bytes()),
        ],
    );
    change(SET_LINK, &[header(index, 0, 0), xdp].concat())
}
