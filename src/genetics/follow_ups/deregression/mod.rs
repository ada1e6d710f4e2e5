//! Deregressed proofs: the records which, evaluated with their weights, give the breeding values
//! back.
//!
//! y = u + λ·W⁻¹·S·(u − 1μ), the fixed point of the iteration of Masuda and others with its step 5
//! corrected. Every run evaluates its own proofs again, and fails where that does not return the
//! values.

mod deregress;
mod herds;
mod proofs;
mod reversal;
mod solve;
#[cfg(test)]
mod tests;
mod uploaded;
pub mod weights;

pub use deregress::{check, deregress};
pub use herds::Herds;
pub use proofs::{Deregression, Options, ProofsFor, TraitReport};
pub use uploaded::{Uploaded, read_values};

#[cfg(test)]
pub use proofs::Proof;
