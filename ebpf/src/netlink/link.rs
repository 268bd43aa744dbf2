//! Asking about a link and changing it; the numbers are those of `linux/if_link.h`.

use std::io;
use std::os::fd::RawFd;
use std::path::PathBuf;

use super::{Attributes, DUMP, attribute, nested, request, text};
use crate::XdpMode;

const GET_LINK: u16 = 18;
const SET_LINK: u16 = 19;
const NEW_PROPERTY: u16 = 108;
const DELETE_PROPERTY: u16 = 109;

pub(crate) const NAME: u16 = 3;
pub(crate) const MTU: u16 = 4;
pub(crate) const MASTER: u16 = 10;
pub(crate) const INFO: u16 = 18;
pub(crate) const INFO_KIND: u16 = 1;
pub(crate) const STATISTICS: u16 = 23;
pub(crate) const RX_QUEUES: u16 = 32;
pub(crate) const CARRIER_CHANGES: u16 = 35;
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

/// One reply: `struct ifinfomsg`, then attributes.
pub(crate) struct Link(Vec<u8>);

impl Link {
    pub fn all() -> io::Result<Vec<Self>> {
        Ok(request(None, GET_LINK, DUMP, &header(0, 0, 0))?.into_iter().map(Self).collect())
    }

    pub fn with_index(index: u32) -> io::Result<Self> {
        request(None, GET_LINK, 0, &header(index, 0, 0))?
            .pop()
            .map(Self)
            .ok_or(io::ErrorKind::NotFound.into())
    }

    fn word(&self, at: usize) -> u32 {
        self.0.get(at..).and_then(|rest| rest.first_chunk()).map_or(0, |bytes| u32::from_ne_bytes(*bytes))
    }

    pub fn is_ethernet(&self) -> bool {
        self.0.get(2..4) == Some(&libc::ARPHRD_ETHER.to_ne_bytes())
    }

    pub fn index(&self) -> u32 {
        self.word(4)
    }

    pub fn flags(&self) -> u32 {
        self.word(8)
    }

    pub fn attributes(&self) -> Attributes<'_> {
        Attributes(self.0.get(16..).unwrap_or_default())
    }

    /// Its device's folder in `/sys`. Unlike `/sys/class/net`, that is the same in every namespace.
    pub fn device(&self) -> Option<PathBuf> {
        let (bus, device) = (self.attributes().text(PARENT_BUS)?, self.attributes().text(PARENT_DEVICE)?);
        Some(format!("/sys/bus/{bus}/devices/{device}").into())
    }

    /// Its alternative names.
    pub fn other_names(&self) -> Vec<String> {
        let properties = self.attributes().get(PROPERTIES).into_iter().flat_map(Attributes::iter);
        properties.filter(|(kind, _)| *kind == OTHER_NAME).map(|(_, name)| name.as_text()).collect()
    }

    /// How an XDP program is attached, and its id.
    pub fn program(&self) -> Option<(XdpMode, u32)> {
        let xdp = self.attributes().get(XDP)?;
        let modes = [(XdpMode::Native, XDP_DRIVER_PROGRAM), (XdpMode::Generic, XDP_GENERIC_PROGRAM)];
        modes.into_iter().find_map(|(mode, kind)| Some((mode, xdp.number(kind)? as u32)))
    }
}

fn header(index: u32, flags: u32, change: u32) -> Vec<u8> {
    [0, index, flags, change].map(u32::to_ne_bytes).concat()
}

pub(crate) fn set_flag(index: u32, flag: u32, on: bool) -> io::Result<()> {
    request(None, SET_LINK, 0, &header(index, if on { flag } else { 0 }, flag)).map(drop)
}

pub(crate) fn set_mtu(index: u32, mtu: u32) -> io::Result<()> {
    request(None, SET_LINK, 0, &[header(index, 0, 0), attribute(MTU, &mtu.to_ne_bytes())].concat()).map(drop)
}

pub(crate) fn add_name(index: u32, name: &str) -> io::Result<()> {
    change_name(NEW_PROPERTY, index, name)
}

pub(crate) fn remove_name(index: u32, name: &str) -> io::Result<()> {
    change_name(DELETE_PROPERTY, index, name)
}

fn change_name(kind: u16, index: u32, name: &str) -> io::Result<()> {
    let property = nested(PROPERTIES, &[text(OTHER_NAME, name)]);
    request(None, kind, 0, &[header(index, 0, 0), property].concat()).map(drop)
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
    request(None, SET_LINK, 0, &[header(index, 0, 0), xdp].concat()).map(drop)
}
