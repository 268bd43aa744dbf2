//! What `tcpdump -i nflog` captures: a header, then netlink attributes, one of which is the IP packet.

use bluelight_classifier::wire::LinkType;

use crate::Contents;
use crate::input::ByteOrder;

const HEADER: usize = 4;
/// A length, which counts this too, and a type.
const ATTRIBUTE_HEADER: usize = 4;
const PAYLOAD: u64 = 9;

/// The attributes have the byte order of the host that logged them, which a file that was converted has lost.
pub(crate) fn contents(frame: &[u8]) -> Option<Contents> {
    // Every type is below 256.
    let order = if *frame.get(HEADER + 3)? == 0 { ByteOrder::Little } else { ByteOrder::Big };
    let mut at = HEADER;
    loop {
        let length = Some(order.read::<2>(frame, at)? as usize).filter(|&it| it >= ATTRIBUTE_HEADER)?;
        if order.read::<2>(frame, at + 2)? == PAYLOAD {
            let bytes = at + ATTRIBUTE_HEADER..frame.len().min(at + length);
            return Some(Contents { link: Some(LinkType::RawIp), origin: None, bytes });
        }
        at += length.next_multiple_of(4);
    }
}
