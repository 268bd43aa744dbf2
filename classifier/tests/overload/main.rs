//! Floods on simulated time, with phones that retransmit and a server that answers.

#![allow(clippy::unwrap_used)]

mod auto_limit;
mod fairness;
mod known;
mod network;
mod server;
mod workers;
