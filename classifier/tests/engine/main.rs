//! The classifier through its interface, on simulated time. One module for each behaviour.

#![allow(clippy::unwrap_used, clippy::panic)]

mod dialling;
mod esp;
mod following;
mod invariance;
mod limits;
mod marking;
mod media;
mod outcomes;
mod rig;
mod scheduling;
mod streams;
mod wrappers;
