//! For load testers: traffic generation, replay, the namespace lab and benchmarks.

pub mod lab;
pub mod link;
