//! What will be done for a request: its defaults filled in, a route chosen, and everything checked
//! that can be before the work starts.

mod candidates;
mod checked;
mod fixed_effects;
mod memory;
mod route;
mod validate;

pub use checked::{Data, Plan, RelationshipSettings};
pub use memory::{Sizes, check_fit};
pub use route::{Route, Shape, with_defaults};
pub use validate::{check_covariance, check_size};
