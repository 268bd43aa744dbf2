//! `bluelight run`, `detach` and `doctor` on the real kernel, between namespaces.

#![allow(clippy::expect_used, clippy::unwrap_used, clippy::panic)]

mod appliance;
mod usage;

mod kernel {
    mod carriage;
    mod failure;
    mod flood;
    mod handoff;
    mod media;
    mod ports;
    mod reload;
    mod shedding;
    mod transit;
}

mod peers {
    mod sipp;
}
