//! `bluelight control` and `bluelight calls`, end to end.

#![allow(clippy::panic, clippy::unwrap_used, reason = "a panic is how a test fails")]

mod agreement;
mod api;
mod authority;
mod bodies;
mod cells;
mod certificates;
mod control;
mod floods;
mod handoff;
mod init;
mod interworking;
mod kernel;
mod missed;
mod name_faults;
mod names;
mod peers;
#[path = "../../control/relay/tests/calls/phone.rs"]
mod phone;
mod records;
mod routing;
mod sockets;
mod startup;
mod status;
mod streams;
mod test_calls;
mod text;
mod transports;
mod wrong_centre;
