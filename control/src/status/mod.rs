//! The status page and what it shows, for the control process and for a fast path that runs alone.

mod alone;
mod memory;
mod page;
mod summary;

pub use alone::Standalone;
pub(crate) use memory::{Fate, LastResult, Memory, Tally, is_retried};
pub use page::PAGE_POLICY;
pub(crate) use page::page_file;
pub use summary::Wire;
pub(crate) use summary::summary;
