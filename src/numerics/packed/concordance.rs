//! Comparing two rows.

const LOW_BITS: u32 = 0x5555_5555;

/// How two packed rows compare, over the positions where neither is missing.
pub struct Concordance {
    pub compared: usize,
    pub different: usize,
    /// One has 0 where the other has 2.
    pub opposite: usize,
}

impl Concordance {
    /// `length` is the number of codes in each row.
    pub fn new(a: &[u32], b: &[u32], length: usize) -> Self {
        let mut concordance = Self {
            compared: length,
            different: 0,
            opposite: 0,
        };
        for (a, b) in a.iter().zip(b) {
            let missing = (a & a >> 1 | b & b >> 1) & LOW_BITS;
            let change = a ^ b;
            concordance.compared -= missing.count_ones() as usize;
            concordance.different +=
                ((change | change >> 1) & LOW_BITS & !missing).count_ones() as usize;
            concordance.opposite += (change >> 1 & !(a | b) & LOW_BITS).count_ones() as usize;
        }
        concordance
    }
}
