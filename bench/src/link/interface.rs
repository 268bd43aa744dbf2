//! What the kernel knows of an interface, and whether frames sent on it could reach the world.

use std::collections::BTreeSet;

use anyhow::{Context, anyhow, ensure};

use super::Mac;
use super::netlink::{Netlink, attribute, records, u16_at, u32_at, u64_at};

/// An Ethernet interface.
#[derive(Debug)]
pub struct Interface {
    netlink: Netlink,
    link: Link,
}

/// An interface's counts since it was made.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    /// Frames received.
    pub received: u64,
    /// Frames that arrived while the NIC had no room.
    pub receive_overruns: u64,
    /// Frames that the interface took to send and then dropped.
    pub send_drops: u64,
}

/// An `RTM_NEWLINK` message.
#[derive(Debug)]
struct Link {
    index: u32,
    name: String,
    hardware: u16,
    flags: u32,
    mac: Mac,
    mtu: usize,
    /// The bridge or bond above it, and the device below it.
    neighbours: [Option<u32>; 2],
    counters: Counters,
}

impl Link {
    fn all(netlink: &Netlink) -> anyhow::Result<Vec<Self>> {
        let messages = netlink.dump(libc::RTM_GETLINK).context("cannot list the interfaces")?;
        Ok(messages.iter().filter_map(|message| Self::parse(message)).collect())
    }

    fn parse(message: &[u8]) -> Option<Self> {
        let attributes = message.get(16..)?;
        let value = |kind| attribute(attributes, kind);
        let number = |kind| u32_at(value(kind)?, 0);
        // The fields of `rtnl_link_stats64`, by position.
        let count = |field: usize| value(libc::IFLA_STATS64).and_then(|all| u64_at(all, field * 8));
        let [received, send_drops, over, fifo, missed] = [0, 7, 11, 14, 15].map(|at| count(at).unwrap_or(0));
        let lower = number(libc::IFLA_LINK).filter(|_| value(libc::IFLA_LINK_NETNSID).is_none());
        Some(Self {
            index: u32_at(message, 4)?,
            name: String::from_utf8_lossy(value(libc::IFLA_IFNAME)?).trim_end_matches('\0').to_owned(),
            hardware: u16_at(message, 2)?,
            flags: u32_at(message, 8)?,
            mac: Mac(value(libc::IFLA_ADDRESS).and_then(|mac| mac.try_into().ok()).unwrap_or_default()),
            mtu: number(libc::IFLA_MTU)? as usize,
            neighbours: [number(libc::IFLA_MASTER), lower],
            // Drivers differ in which of the three they use, and some count a frame in two.
            counters: Counters { received, receive_overruns: over.max(fifo).max(missed), send_drops },
        })
    }
}

impl Interface {
    /// Looks an interface up by name.
    pub fn named(name: &str) -> anyhow::Result<Self> {
        let netlink = Netlink::open().context("cannot list the interfaces")?;
        let links = Link::all(&netlink)?;
        let names: Vec<&str> = links.iter().take(20).map(|link| link.name.as_str()).collect();
        let missing = anyhow!("there is no interface {name:?}; choose among {}", names.join(", "));
        let link = links.into_iter().find(|link| link.name == name).ok_or(missing)?;
        ensure!(
            matches!(link.hardware, libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK),
            "{name} is not an Ethernet interface: choose one that is"
        );
        Ok(Self { netlink, link })
    }

    /// Refuses an interface that would swallow every frame.
    pub fn check_carrier(&self) -> anyhow::Result<()> {
        let (name, has) = (self.name(), |flag: i32| self.link.flags & flag.cast_unsigned() != 0);
        ensure!(has(libc::IFF_UP), "{name} is down: run `ip link set {name} up`");
        ensure!(has(libc::IFF_LOWER_UP), "{name} has no carrier: check its cable and the far end");
        Ok(())
    }

    /// The interface's name.
    pub fn name(&self) -> &str {
        &self.link.name
    }

    /// The interface's index.
    pub fn index(&self) -> u32 {
        self.link.index
    }

    /// The interface's own address.
    pub fn mac(&self) -> Mac {
        self.link.mac
    }

    /// The longest IP packet that it carries.
    pub fn mtu(&self) -> usize {
        self.link.mtu
    }

    /// The counters as they stand now.
    pub fn counters(&self) -> anyhow::Result<Counters> {
        let link = Link::all(&self.netlink)?.into_iter().find(|link| link.index == self.link.index);
        Ok(link.with_context(|| format!("the interface {} has gone", self.name()))?.counters)
    }

    /// The name of an interface that carries a default route, in any table, and is this one or shares its
    /// wire through a bridge, bond, VLAN or macvlan.
    pub fn default_route(&self) -> anyhow::Result<Option<String>> {
        let links = Link::all(&self.netlink)?;
        let joints: Vec<[u32; 2]> = links
            .iter()
            .flat_map(|link| link.neighbours.into_iter().flatten().map(|other| [link.index, other]))
            .collect();
        let mut wire = BTreeSet::from([self.link.index]);
        while let Some(joint) = joints.iter().find(|[a, b]| wire.contains(a) != wire.contains(b)) {
            wire.extend(joint);
        }
        let routes = self.netlink.dump(libc::RTM_GETROUTE).context("cannot list the routes")?;
        let exit = routes.iter().flat_map(|route| default_exits(route)).find(|exit| wire.contains(exit));
        Ok(links.into_iter().find(|link| Some(link.index) == exit).map(|link| link.name))
    }
}

/// The interfaces that an `RTM_NEWROUTE` message leaves by, if it is a default route. VPNs write theirs as
/// two halves, and IPv6 routers sometimes as 2000::/3.
fn default_exits(route: &[u8]) -> Vec<u32> {
    match route.split_first_chunk::<12>() {
        Some((&[_, 0..=3, _, _, _, _, _, libc::RTN_UNICAST, ..], attributes)) => {
            let single = attribute(attributes, libc::RTA_OIF).and_then(|index| u32_at(index, 0));
            let several = records(attribute(attributes, libc::RTA_MULTIPATH).unwrap_or_default());
            several.filter_map(|hop| u32_at(hop, 4)).chain(single).collect()
        }
        _ => Vec::new(),
    }
}
