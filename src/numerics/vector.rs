//! Vector operations. Sums run over fixed chunks, so they do not depend on the number of threads.

use rayon::prelude::*;

const CHUNK: usize = 1 << 15;

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    assert_eq!(a.len(), b.len());
    if a.len() <= CHUNK {
        return short_dot(a, b);
    }
    let parts: Vec<f64> = a
        .par_chunks(CHUNK)
        .zip(b.par_chunks(CHUNK))
        .map(|(a, b)| short_dot(a, b))
        .collect();
    parts.iter().sum()
}

#[inline]
fn short_dot(a: &[f64], b: &[f64]) -> f64 {
    let (a, a_rest) = a.as_chunks::<8>();
    let (b, b_rest) = b.as_chunks::<8>();
    let mut lanes = [0.0; 8];
    for (a, b) in a.iter().zip(b) {
        for lane in 0..8 {
            lanes[lane] += a[lane] * b[lane];
        }
    }
    lanes.iter().sum::<f64>() + a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum::<f64>()
}

/// y ← keep·y + factor·x.
pub fn blend(y: &mut [f64], keep: f64, factor: f64, x: &[f64]) {
    assert_eq!(x.len(), y.len());
    let part = |(y, x): (&mut [f64], &[f64])| {
        for (y, x) in y.iter_mut().zip(x) {
            *y = keep * *y + factor * x;
        }
    };
    if y.len() <= CHUNK {
        part((y, x))
    } else {
        y.par_chunks_mut(CHUNK)
            .zip(x.par_chunks(CHUNK))
            .for_each(part)
    }
}

/// y ← y + factor·x, for the few values of one row.
#[inline(always)]
pub fn add_scaled(y: &mut [f64], factor: f64, x: &[f64]) {
    for (y, x) in y.iter_mut().zip(x) {
        *y += factor * x;
    }
}

/// Adds `factor` times row `from` to row `to` of a row-major matrix.
#[inline(always)]
pub fn add_row(data: &mut [f64], width: usize, to: usize, factor: f64, from: usize) {
    let [to, from] = data
        .get_disjoint_mut([
            to * width..to * width + width,
            from * width..from * width + width,
        ])
        .expect("two different rows");
    add_scaled(to, factor, from);
}

/// How many steps of a loop ahead its scattered rows are asked for.
pub const AHEAD: usize = 24;

/// Asks the processor for a row of a row-major matrix that will soon be needed. Any number will do.
#[inline(always)]
#[allow(unsafe_code)]
#[cfg_attr(not(target_arch = "x86_64"), allow(unused_variables))]
pub fn prefetch_row(data: &[f64], width: usize, row: u32) {
    // SAFETY: every x86-64 processor has this instruction, which reads nothing and never faults.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(
            data.as_ptr()
                .wrapping_add((row as usize).wrapping_mul(width))
                .cast(),
        );
    }
}

/// y ← y + block·x for a square row-major block of a few rows.
#[inline(always)]
pub fn add_block_product(y: &mut [f64], block: &[f64], x: &[f64]) {
    for (y, row) in y.iter_mut().zip(block.chunks_exact(x.len())) {
        *y += row.iter().zip(x).map(|(a, b)| a * b).sum::<f64>();
    }
}
