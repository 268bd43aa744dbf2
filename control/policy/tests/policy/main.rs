//! Policies, plans and the event log through their public interface.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod conditions;
mod diversion;
mod event_log;
mod files;
mod fixture;
mod loading;
mod rules;
