//! `bluelight run`, `detach` and `doctor` on the real kernel, between namespaces.

#![allow(clippy::expect_used, clippy::unwrap_used, clippy::panic)]

mod appliance;
mod guest;
mod hardware;
mod router;
mod usage;

mod kernel {
    mod acceptance;
    mod carriage;
    mod doubt;
    mod esp;
    mod failure;
    mod flood;
    mod handoff;
    mod link_marks;
    mod losses;
    mod media;
    mod ports;
    mod preparation;
    mod propagation;
    mod reload;
    mod restart;
    mod shedding;
    mod transit;
    mod watching;
    mod workers;
}

mod peers {
    mod outage;
    mod sipp;
}
