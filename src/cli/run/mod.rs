//! `herdstep run`: the service's jobs, from files to files.

mod bar;
mod command;
mod loading;
mod output;

pub use command::Run;
