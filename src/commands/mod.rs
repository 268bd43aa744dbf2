//! A module for each command.

pub mod accept;
pub mod bench;
pub mod calls;
pub mod check;
pub mod classify;
pub mod compare;
pub mod completions;
pub mod control;
pub mod demo;
pub mod detach;
pub mod doctor;
pub mod generate;
pub mod init;
pub mod manual;
pub mod registry;
pub mod replay;
pub mod route;
pub mod run;
pub mod status;

#[derive(Clone, Copy, Default, Eq, PartialEq, clap::ValueEnum)]
enum Format {
    /// For people
    #[default]
    Text,
    /// One JSON value
    Json,
}
