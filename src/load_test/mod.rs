//! What the load-testing commands share.

pub mod options;
pub mod output;
pub mod session;
pub mod terminal;
