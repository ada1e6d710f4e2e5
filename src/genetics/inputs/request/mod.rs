//! An evaluation request, as users write it. `plan` checks it and fills in its defaults.

mod estimation;
mod evaluation;
mod method;
mod model;

pub use estimation::*;
pub use evaluation::{EvaluationRequest, name_of};
pub use method::*;
pub use model::*;
