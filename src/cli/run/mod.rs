//! `herdstep run`: the service's jobs, from files to files.

mod bar;
mod command;
mod loading;
mod output;
mod solving;

pub use bar::showing;
pub use command::Run;
pub use loading::with_companions;
pub use output::{Output, tell};
