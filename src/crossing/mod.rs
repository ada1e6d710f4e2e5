//! Every feature of a model crossed with everything that follows an evaluation. Each pair agrees
//! with the dense reference, or is refused with a reason.
//!
//! A new feature is one line in `features`; a new follow-up is one function in `follow_ups`, with
//! its test.

mod features;
mod follow_ups;
mod ranks;
