//! The commands.

mod commands;
mod impute;
mod month;
mod remote;
mod run;
mod simulate;
mod storage;

pub use commands::main;
