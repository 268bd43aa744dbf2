//! The fixed limits of the classifier. `docs/classification.md` says what happens past each.

/// The longest SIP message that is kept whole.
pub const MESSAGE_BYTES: usize = 128 * 1024;

/// The values that are read of a header, and the parameters of one value or URI.
pub const LIST_ITEMS: usize = 32;

/// The visual separators in a dialled number.
pub const SEPARATORS: u8 = 64;

/// Tunnels within tunnels.
pub const TUNNEL_DEPTH: usize = 3;

/// VLAN tags, MPLS labels and the like before each IP header.
pub const LINK_HEADERS: usize = 10;

/// Extension headers after each IP header.
pub const EXTENSION_HEADERS: usize = 8;

/// Fragments of one datagram.
pub const FRAGMENTS: usize = 512;

/// Segments of one TCP stream that wait for an earlier one.
pub const EARLY_SEGMENTS: usize = 512;
