//! Linear algebra that knows nothing of animals.

pub mod byte_triangle;
pub mod cg;
pub mod dense;
pub mod lanczos;
pub mod matrix;
pub mod packed;
pub mod panels;
pub mod selected_inverse;
pub mod small;
pub mod sparse;
pub mod statistics;
pub mod triangle;
pub mod vector;

use rand::SeedableRng;

/// Calls an `#[inline(always)]` function with its first argument as a constant for the usual numbers of traits,
/// so that its innermost loops unroll.
macro_rules! with_width {
    ($width:expr, $function:ident($($argument:expr),*)) => {
        match $width {
            1 => $function(1, $($argument),*),
            2 => $function(2, $($argument),*),
            3 => $function(3, $($argument),*),
            4 => $function(4, $($argument),*),
            width => $crate::numerics::vectorised(#[inline(always)] || $function(width, $($argument),*)),
        }
    };
}
pub(crate) use with_width;

/// Runs an `#[inline(always)]` closure with the widest vector instructions at hand. Without this bound the closure
/// would be called through a shim, which is compiled once, for the narrowest.
#[inline(always)]
pub fn vectorised<T>(work: impl FnOnce() -> T) -> T {
    pulp::Arch::new().dispatch(work)
}

/// A generator whose stream is fixed by its specification, so a seed means the same in every version.
pub type Random = rand_chacha::ChaCha8Rng;

pub fn seeded(seed: u64) -> Random {
    Random::seed_from_u64(seed)
}

pub fn normal(random: &mut Random) -> f64 {
    rand::RngExt::sample(random, rand_distr::StandardNormal)
}

/// Threads for a dense operation of about this many multiplications; small ones lose by sharing.
pub fn threads_for(work: usize) -> faer::Par {
    if work < 1 << 20 { faer::Par::Seq } else { faer::Par::rayon(0) }
}

/// `0..length` in consecutive ranges of at most `size`.
pub fn ranges(length: usize, size: usize) -> impl Iterator<Item = std::ops::Range<usize>> {
    (0..length).step_by(size).map(move |start| start..length.min(start + size))
}
