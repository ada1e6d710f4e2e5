//! Seeded random numbers.

use rand::SeedableRng;

/// A generator whose stream is fixed by its specification, so a seed means the same in every
/// version.
pub type Random = rand_chacha::ChaCha8Rng;

pub fn seeded(seed: u64) -> Random {
    Random::seed_from_u64(seed)
}

pub fn normal(random: &mut Random) -> f64 {
    rand::RngExt::sample(random, rand_distr::StandardNormal)
}
