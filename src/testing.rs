//! What the unit tests share.

use proptest::test_runner::{Config, RngSeed};

/// Property tests are seeded, so that a failure repeats.
pub fn quick(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(2026),
        failure_persistence: None,
        max_shrink_iters: 20,
        ..Config::default()
    }
}
