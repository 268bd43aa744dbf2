//! The routes of every table, which `/proc/net/route` doesn't show.

use std::io;

use super::{Attributes, DUMP, Netlink};

impl Netlink {
    /// The indices of the interfaces that default routes leave by. VPNs write theirs as two halves, and IPv6
    /// routers sometimes as 2000::/3.
    pub fn default_exits(&self) -> io::Result<Vec<u32>> {
        let mut exits = Vec::new();
        for route in self.request(libc::RTM_GETROUTE, DUMP, &[0; 12])? {
            // `struct rtmsg` has the prefix's length second, and the route's type eighth.
            let Some((&[_, 0..=3, _, _, _, _, _, libc::RTN_UNICAST, ..], rest)) =
                route.split_first_chunk::<12>()
            else {
                continue;
            };
            exits.extend(Attributes(rest).number(libc::RTA_OIF).map(|index| index as u32));
            // A `struct rtnexthop` is laid out as an attribute whose value begins with the index.
            let hops = Attributes(rest).get(libc::RTA_MULTIPATH).into_iter().flat_map(Attributes::iter);
            exits.extend(hops.filter_map(|(_, hop)| hop.0.first_chunk().copied().map(u32::from_ne_bytes)));
        }
        Ok(exits)
    }
}
