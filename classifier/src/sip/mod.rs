//! SIP.

mod escape;

pub use escape::Unescaped;
