//! Herdstep: single-step genetic evaluation of livestock.
//!
//! The product is the `herdstep` command and its HTTP API. This library offers only the command's entry point.

#![deny(unsafe_code)]

mod cli;
#[cfg(test)]
mod crossing;
mod formats;
mod genetics;
mod guess;
mod machine;
mod numerics;
mod problem;
mod progress;
mod service;
#[cfg(test)]
mod testing;
mod warning;

pub use cli::main;

const VERSION: &str = env!("CARGO_PKG_VERSION");
