//! The LR method (Legarra and Reverter, 2018): evaluate without the later records (partial) and
//! with them (whole), and compare the two for the focal animals.
//!
//! Both runs are put on one base, the animals with earlier records. Relatives' errors go together,
//! so the bootstrap draws whole sire families.

mod cutoff;
mod focal;
mod report;
mod runs;
mod statistics;
#[cfg(test)]
mod tests;
mod validate;

pub use cutoff::{Cutoff, Options};
pub use report::{Interval, Validation};
pub use validate::validate;

#[cfg(test)]
pub use cutoff::Moment;
