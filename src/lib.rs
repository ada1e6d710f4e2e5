//! Herdstep: single-step genetic evaluation of livestock.
//!
//! The product is the `herdstep` command and its HTTP API. This library offers only the command's
//! entry point.

#![deny(unsafe_code)]
// The unit tests are built without the outer layers, and so without the users of much else.
#![cfg_attr(test, allow(dead_code, unused_imports))]

// These are tested through the real program, and would double the time to build the unit tests.
#[cfg(not(test))]
mod bench;
#[cfg(not(test))]
mod cli;
#[cfg(not(test))]
mod service;

#[cfg(test)]
#[warn(dead_code, unused_imports)]
mod crossing;
mod formats;
mod genetics;
mod guess;
mod in_memory;
mod machine;
mod mpi;
mod numerics;
mod problem;
mod progress;
mod terminal;
#[cfg(test)]
#[warn(dead_code, unused_imports)]
mod testing;
mod tls;
mod warning;

#[cfg(not(test))]
pub use crate::cli::main;

/// For this project's own integration tests. It is no part of the product, and may change at any
/// time.
#[cfg(not(test))]
#[doc(hidden)]
pub use crate::bench::harness;

const VERSION: &str = env!("CARGO_PKG_VERSION");
