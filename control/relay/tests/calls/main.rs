//! The relay on simulated time.

#![allow(clippy::panic, clippy::unwrap_used, reason = "a panic is how a test fails")]

mod callback;
mod cancel;
mod cluster;
mod dialogs;
mod failover;
mod fidelity;
mod floods;
mod hand_back;
mod interworking;
mod keep_connection;
mod location;
mod network;
mod observing;
mod phone;
mod refusals;
mod route_sets;
mod second_tries;
mod slow_centres;
mod state;
mod test_calls;
mod tracing;
mod withholding;
