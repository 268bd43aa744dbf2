//! What the kernel knows of an interface, and whether frames sent on it could reach the world.

use std::collections::BTreeSet;

use anyhow::{Context, anyhow, ensure};
use bluelight_ebpf::{Link, Netlink};

use super::Mac;

/// An Ethernet interface.
#[derive(Debug)]
pub struct Interface {
    netlink: Netlink,
    link: Link,
    name: String,
    mtu: usize,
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

impl Interface {
    /// Looks an interface up by name.
    pub fn named(name: &str) -> anyhow::Result<Self> {
        let netlink = Netlink::open().context("cannot list the interfaces")?;
        let links = netlink.links().context("cannot list the interfaces")?;
        let names: Vec<String> = links.iter().take(20).map(Link::name).collect();
        let missing = anyhow!("there is no interface {name:?}; choose among {}", names.join(", "));
        let link = links.into_iter().find(|link| link.name() == name).ok_or(missing)?;
        ensure!(
            link.is_ethernet() || link.flags() & libc::IFF_LOOPBACK.cast_unsigned() != 0,
            "{name} is not an Ethernet interface: choose one that is"
        );
        Ok(Self { netlink, name: link.name(), mtu: link.mtu(), link })
    }

    /// Refuses an interface that would swallow every frame.
    pub fn check_carrier(&self) -> anyhow::Result<()> {
        let (name, has) = (self.name(), |flag: i32| self.link.flags() & flag.cast_unsigned() != 0);
        ensure!(has(libc::IFF_UP), "{name} is down: run `ip link set {name} up`");
        ensure!(has(libc::IFF_LOWER_UP), "{name} has no carrier: check its cable and the far end");
        Ok(())
    }

    /// The interface's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The interface's index.
    pub fn index(&self) -> u32 {
        self.link.index()
    }

    /// The interface's own address.
    pub fn mac(&self) -> Mac {
        Mac(self.link.mac().unwrap_or_default())
    }

    /// The longest IP packet that it carries.
    pub fn mtu(&self) -> usize {
        self.mtu
    }

    /// The counters as they stand now.
    pub fn counters(&self) -> anyhow::Result<Counters> {
        let link = self.netlink.link(self.index());
        let link = link.with_context(|| format!("the interface {} has gone", self.name))?;
        let [received, send_drops, over, fifo, missed] =
            [0, 7, 11, 14, 15].map(|field| link.statistic(field));
        // Drivers differ in which of the three they use, and some count a frame in two.
        Ok(Counters { received, receive_overruns: over.max(fifo).max(missed), send_drops })
    }

    /// The name of an interface that carries a default route, in any table, and is this one or shares its
    /// wire through a bridge, bond, VLAN or macvlan.
    pub fn default_route(&self) -> anyhow::Result<Option<String>> {
        let links = self.netlink.links().context("cannot list the interfaces")?;
        let joints: Vec<[u32; 2]> =
            links.iter().flat_map(|link| link.neighbours().map(|other| [link.index(), other])).collect();
        let mut wire = BTreeSet::from([self.index()]);
        while let Some(joint) = joints.iter().find(|[a, b]| wire.contains(a) != wire.contains(b)) {
            wire.extend(joint);
        }
        let exits = self.netlink.default_exits().context("cannot list the routes")?;
        let exit = exits.into_iter().find(|exit| wire.contains(exit));
        Ok(links.iter().find(|link| Some(link.index()) == exit).map(Link::name))
    }
}
