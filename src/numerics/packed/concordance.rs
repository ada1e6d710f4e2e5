//! Comparing two rows.

use serde::{Deserialize, Serialize};

use crate::numerics::vectorised;

const LOW_BITS: u32 = 0x5555_5555;

/// How two packed rows compare, over the positions where neither is missing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Concordance {
    pub compared: usize,
    pub different: usize,
    /// One has 0 where the other has 2.
    pub opposite: usize,
}

impl Concordance {
    /// `length` is the number of codes in each row.
    pub fn new(a: &[u32], b: &[u32], length: usize) -> Self {
        let [missing, different, opposite] = vectorised(
            #[inline(always)]
            || {
                let mut counts = [0u32; 3];
                for (a, b) in a.iter().zip(b) {
                    let missing = (a & a >> 1 | b & b >> 1) & LOW_BITS;
                    let change = a ^ b;
                    let different = (change | change >> 1) & LOW_BITS & !missing;
                    let opposite = change >> 1 & !(a | b) & LOW_BITS;
                    for (count, bits) in counts.iter_mut().zip([missing, different, opposite]) {
                        *count = count.wrapping_add(bits.count_ones());
                    }
                }
                counts
            },
        );
        Self {
            compared: length - missing as usize,
            different: different as usize,
            opposite: opposite as usize,
        }
    }
}
