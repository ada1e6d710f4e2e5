//! Jobs. Each runs in a process of its own, so that it can always be stopped, and takes nothing
//! with it if it dies.
//!
//! - `worker` claims jobs, keeps their leases, and records how each attempt ended.
//! - `process` starts, watches and stops a child process; `child` is that process; `messages` pass
//!   between them.
//! - `evaluation`, `follow_ups` and `imputation` are the work itself, and `context` is what they
//!   work with. A routine's run is a job too, which submits others.

pub mod child;
mod context;
pub mod evaluation;
pub mod follow_ups;
pub mod imputation;
pub mod messages;
pub mod process;
pub mod ranks;
mod worker;

pub use context::{Context, Outcome, Provenance};
pub use worker::work;
