//! Herdstep: single-step genetic evaluation of livestock.
//!
//! The product is the `herdstep` command and its HTTP API. This library offers only the command's
//! entry point.

#![deny(unsafe_code)]

mod bench;
mod cli;
#[cfg(test)]
mod crossing;
mod formats;
mod genetics;
mod guess;
mod machine;
mod mpi;
mod numerics;
mod problem;
mod progress;
mod service;
mod terminal;
#[cfg(test)]
mod testing;
mod tls;
mod warning;

pub use crate::cli::main;

/// For this project's own integration tests. It is no part of the product, and may change at any
/// time.
#[doc(hidden)]
pub use crate::bench::harness;

const VERSION: &str = env!("CARGO_PKG_VERSION");
