//! From the inputs to a mixed model.
//!
//! A `plan` checks the request. A `study` then holds the animals' `relationship`s and the records'
//! `design`, and `quality` says what looks wrong in them.

pub mod design;
pub mod plan;
pub mod quality;
pub mod relationship;
pub mod study;
