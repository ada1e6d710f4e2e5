//! Linear algebra that knows nothing of animals.

pub mod byte_triangle;
pub mod cg;
pub mod cross_sums;
pub mod dense;
pub mod gaussian;
pub mod joint_diagonal;
pub mod lanczos;
pub mod matrix;
pub mod packed;
pub mod panels;
mod random;
pub mod ranks;
pub mod selected_inverse;
pub mod small;
pub mod sparse;
pub mod statistics;
pub mod triangle;
pub mod vector;
mod work;

pub use random::{Random, normal, seeded};
pub(crate) use work::with_width;
pub use work::{Precision, ranges, threads_for, vectorised};
