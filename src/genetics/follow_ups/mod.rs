//! What is worked out from a solved model, or by solving it several times.

pub mod base;
pub mod comparison;
pub mod deregression;
pub mod digests;
pub mod gates;
pub mod matings;
pub mod overview;
pub mod percentiles;
pub mod prediction;
pub mod presentation;
pub mod reliability;
pub mod validation;
pub mod variance;
