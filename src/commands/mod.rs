//! The subcommands, grouped by the part of the product that they drive.

pub mod control;
pub mod load;
pub mod routing;
pub mod ship;
pub mod wire;
