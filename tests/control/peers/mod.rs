//! Real user agents at both ends, in a network namespace with no way out.

mod baresip;
mod browser;
mod cluster;
mod japan;
mod kamailio;
mod mutual_tls;
mod policy;
mod sipp;
