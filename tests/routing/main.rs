//! The `route`, `check` and `registry` commands, and the LoST server against independent peers.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod cells;
mod check;
mod command;
mod manual;
mod peers;
mod registry;
mod route;
