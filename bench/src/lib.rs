//! For load testers: traffic generation, replay, the namespace lab and benchmarks.
//!
//! A test takes frames from a [`traffic`] source, sends and receives them on a [`link`], and lets [`measure`]
//! match the two for a [`report`]. Or it makes whole [`calls`], from phones that listen. The [`lab`] gives either a
//! closed network with Bluelight in the middle.

pub mod acceptance;
pub mod benchmark;
pub mod calls;
pub mod demo;
mod hosts;
pub mod lab;
pub mod link;
pub mod measure;
pub mod report;
pub mod traffic;
