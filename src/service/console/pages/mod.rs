//! The handlers. What several of them show is in `parts`.

pub mod actions;
pub mod animals;
pub mod builder;
pub mod comparison;
pub mod datasets;
pub mod evaluation;
pub mod follow_ups;
pub mod home;
pub mod imputation;
pub mod jobs;
pub mod keys;
pub mod matings;
mod model_extras;
mod model_fields;
mod model_form;
pub mod percentiles;
pub mod predict;
pub mod publishing;
pub mod ranking;
pub mod releases;
pub mod results;
pub mod routines;
pub mod runs;
pub mod update;
