//! What the kernel says about a network interface.

use std::fs;

use crate::netlink::generic;
use crate::netlink::link::{self, Link};
use crate::{Error, XdpMode};

/// A network interface, as it was when we asked.
#[derive(Clone, Debug)]
pub struct Port {
    /// Its name.
    pub name: String,
    /// Its index.
    pub index: u32,
    /// Its driver, or the kind of a virtual device.
    pub driver: Option<String>,
    /// Whether it carries Ethernet frames.
    pub is_ethernet: bool,
    /// Whether it is administratively up.
    pub is_up: bool,
    /// Whether it has a link.
    pub has_carrier: bool,
    /// Whether someone has turned promiscuous mode on.
    pub is_promiscuous: bool,
    /// The bridge or bond that it belongs to.
    pub master: Option<String>,
    /// The largest IP packet.
    pub mtu: u32,
    /// The receive queues in use.
    pub rx_queues: u32,
    /// The transmit queues in use.
    pub tx_queues: u32,
    /// The offloads that are on and can be turned off, by the kernel's names for them.
    pub offloads: Vec<String>,
    /// What the driver says that it can do; Linux before 6.3 doesn't tell.
    pub xdp_support: Option<XdpSupport>,
    /// How an XDP program is attached, and its id.
    pub program: Option<(XdpMode, u32)>,
}

/// What a driver can do with XDP.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct XdpSupport {
    /// It runs programs itself, and lets them redirect.
    pub native: bool,
    /// It sends frames that were redirected to it. Many drivers say so only once they have a program.
    pub sends_redirected: bool,
    /// It receives into a socket's memory.
    pub zero_copy: bool,
}

impl Port {
    /// Asks about the interface with this name. It takes no privilege.
    pub fn named(name: &str) -> Result<Self, Error> {
        let links = Link::all().map_err(Error::system("list the network interfaces"))?;
        let name_of = |link: &Link| link.attributes().text(link::NAME);
        let Some(link) = links.iter().find(|link| name_of(link).as_deref() == Some(name)) else {
            return Err(Error::NoSuchPort {
                name: name.to_owned(),
                present: links.iter().filter_map(name_of).collect(),
            });
        };
        let (index, attributes) = (link.index(), link.attributes());
        let allotted = attributes.number(link::RX_QUEUES).unwrap_or(1) as u32;
        let (rx_queues, tx_queues) = generic::queues(index).unwrap_or((allotted, allotted));
        let master = links.iter().find(|other| Some(other.index().into()) == attributes.number(link::MASTER));
        Ok(Self {
            name: name.to_owned(),
            index,
            driver: attributes
                .get(link::INFO)
                .and_then(|info| info.text(link::INFO_KIND))
                .or_else(|| driver(link)),
            is_ethernet: link.is_ethernet(),
            is_up: link.flags() & link::UP != 0,
            has_carrier: link.flags() & link::CARRIER != 0,
            is_promiscuous: link.flags() & link::PROMISCUOUS != 0,
            master: master.and_then(name_of),
            mtu: attributes.number(link::MTU).unwrap_or(1500) as u32,
            rx_queues,
            tx_queues,
            offloads: generic::offloads(index).unwrap_or_default().changeable,
            xdp_support: generic::xdp_features(index).map(|features| XdpSupport {
                native: features & 3 == 3,
                sends_redirected: features & 4 != 0,
                zero_copy: features & 8 != 0,
            }),
            program: link.program(),
        })
    }

    /// Whether frames that native XDP redirects here would vanish: a veth whose peer has neither GRO nor XDP.
    pub fn loses_redirected_frames(&self) -> bool {
        self.driver.as_deref() == Some("veth")
            && self.xdp_support.is_some_and(|support| !support.sends_redirected)
    }
}

fn driver(link: &Link) -> Option<String> {
    Some(fs::read_link(link.device()?.join("driver")).ok()?.file_name()?.to_str()?.to_owned())
}
