//! The load tester, the demo and the benchmarks, through the binary.

#![cfg(test)]

mod benchmarks;
mod captures;
mod demo;
mod floods;
mod in_the_lab;
mod measuring;
mod program;
mod safety;
mod scenarios;
mod witnesses;
