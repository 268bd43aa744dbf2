//! The cell or Wi-Fi access point that a call came through, as `P-Access-Network-Info` names it.

mod header;
mod id;
mod site;

pub use header::{HEADER, header_for, in_header};
pub use id::Cell;
pub(crate) use id::{CellId, Radio, mac_address};
pub use site::Site;
pub(crate) use site::{CellCentre, Source};
