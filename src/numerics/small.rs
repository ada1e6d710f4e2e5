//! Blocks of a few rows, of which there are millions: too small for a library call each.

/// Inverts a positive definite block in place, by Gauss–Jordan elimination.
pub fn invert(block: &mut [f64], size: usize) {
    for pivot in 0..size {
        let reciprocal = std::mem::replace(&mut block[pivot * size + pivot], 1.0).recip();
        block[pivot * size..][..size].iter_mut().for_each(|value| *value *= reciprocal);
        for row in (0..size).filter(|&row| row != pivot) {
            let factor = std::mem::replace(&mut block[row * size + pivot], 0.0);
            super::vector::add_row(block, size, row, -factor, pivot);
        }
    }
}
