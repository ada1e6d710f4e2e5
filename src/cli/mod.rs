//! The commands.

mod choices;
mod commands;
mod run;
mod simulate;
mod storage;

pub use commands::main;
