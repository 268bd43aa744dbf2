//! The mapper through its public interface, with real files and real servers on loopback.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod address_codes;
mod boundaries;
mod cells;
mod civic;
mod corpus;
mod files;
mod fixture;
mod geopackage;
mod held;
mod location;
mod lost_client;
mod lost_extensions;
mod lost_server;
mod mutation;
mod reload;
mod web;
