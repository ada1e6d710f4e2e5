//! The demo: a simulated dairy herd, published by a routine that is ready for its next month.

mod herd;
mod setup;
mod welcome;

pub use welcome::show;

/// Of the routine, its release, and the folder with its files.
const NAME: &str = "demo";
