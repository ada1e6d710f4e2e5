//! The genetics, which know nothing of files, SQL, HTTP or the command line.
//!
//! Data go from `inputs` to the `model`, through `solving`, and on to the `follow_ups`. Each of
//! these imports only from those before it.

pub mod follow_ups;
pub mod inputs;
pub mod model;
pub mod simulation;
pub mod solving;
#[cfg(test)]
#[warn(dead_code, unused_imports)]
pub mod testing;
