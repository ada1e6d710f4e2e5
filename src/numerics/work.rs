//! Sharing work among threads and vector lanes.

/// Calls an `#[inline(always)]` function with its first argument as a constant for the usual
/// numbers of traits, so that its innermost loops unroll.
macro_rules! with_width {
    ($width:expr, $function:ident($($argument:expr),*)) => {
        match $width {
            1 => $function(1, $($argument),*),
            2 => $function(2, $($argument),*),
            3 => $function(3, $($argument),*),
            4 => $function(4, $($argument),*),
            width => $crate::numerics::vectorised(
                #[inline(always)]
                || $function(width, $($argument),*),
            ),
        }
    };
}

pub(crate) use with_width;

/// Runs an `#[inline(always)]` closure with the widest vector instructions at hand. Without this
/// bound the closure would be called through a shim, which is compiled once, for the narrowest.
#[inline(always)]
pub fn vectorised<T>(work: impl FnOnce() -> T) -> T {
    pulp::Arch::new().dispatch(work)
}

/// Threads for a dense operation of about this many multiplications; small ones lose by sharing.
pub fn threads_for(work: usize) -> faer::Par {
    if work < 1 << 20 {
        faer::Par::Seq
    } else {
        faer::Par::rayon(0)
    }
}

/// `0..length` in consecutive ranges of at most `size`.
pub fn ranges(length: usize, size: usize) -> impl Iterator<Item = std::ops::Range<usize>> {
    (0..length)
        .step_by(size)
        .map(move |start| start..length.min(start + size))
}

/// How closely a product is worked out.
#[derive(Clone, Copy, PartialEq, serde::Serialize, serde::Deserialize)]
pub enum Precision {
    Full,
    /// To about four figures, where that is quicker.
    Rough,
}
