//! Routines: a month's work in one call.
//!
//! - `settings` is what a routine holds, and its saving.
//! - `submit` reads a month's files, and queues the run.
//! - `conductor` is the run's job. It submits each step as an ordinary job and waits for it. Every
//!   step has an idempotency key, so an attempt after a kill finds what was made before; and nothing
//!   counts before the one commit that ends the job.
//! - `data` is the step that updates the datasets, and `review` the one that applies the gates.
//! - `decisions` are an admin's, on a run that is held.

mod conductor;
mod data;
mod decisions;
mod review;
mod settings;
mod submit;

pub use conductor::{RunResult, conduct};
pub use data::DatasetUpdate;
pub use settings::{Routine, RoutineSettings};
pub use submit::{FIELDS, RunOptions, RunRequest, submit_run};
