//! The load tester, the demo and the benchmarks, through the binary.

#![cfg(test)]

mod benchmarks;
mod call_peers;
mod captures;
mod comparing;
mod demo;
mod floods;
mod in_the_lab;
mod measuring;
mod program;
mod safety;
mod scenarios;
mod whole_calls;
mod witnesses;
