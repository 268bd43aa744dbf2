//! What the tests share: the corpus, the rules for skipping, child processes, and messages and frames.
//!
//! A test that needs root lives in a module named `kernel`, and one that needs a heavy peer or a browser
//! in a module named `peers`. The Makefile selects them by those names.

#![allow(clippy::expect_used, clippy::panic, reason = "a panic is how a test fails")]

mod daemon;
mod needs;
mod postgres;
pub mod sip;
mod sipp;
pub mod spread;
pub mod wire;
pub mod wrappers;

pub use daemon::{Daemon, Kamailio, eventually};
pub use needs::{corpus, has_program, is_root};
pub use postgres::Postgres;
pub use rustix::process::Signal;
pub use sipp::Sipp;
