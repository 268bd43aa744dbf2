//! For load testers: traffic generation, replay, the namespace lab and benchmarks.
