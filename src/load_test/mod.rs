//! What the load-testing commands share.

pub mod call_options;
pub mod calls;
pub mod lab;
pub mod options;
pub mod output;
pub mod session;
pub mod terminal;
