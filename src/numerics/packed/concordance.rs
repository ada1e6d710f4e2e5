//! Comparing two rows.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::errand::Errand;
use super::matrix::Packed;
use crate::problem::Result;
use crate::progress::Progress;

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

/// The bytes of the rows that are fetched at once, to be compared with others.
const FETCHED_BYTES: usize = 16 << 20;

#[derive(Serialize, Deserialize)]
pub(super) struct Comparison;

/// Rows from anywhere, and each of a rank's own rows that is to be compared with one of them.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Visitors {
    words: Vec<Vec<u32>>,
    pairs: Vec<[u32; 2]>,
}

impl Errand for Comparison {
    const NAME: &str = "comparison";
    type Input = Visitors;
    type Answer = Vec<Concordance>;

    fn run(&self, calls: &Packed, visitors: Visitors, _: &Progress) -> Result<Vec<Self::Answer>> {
        let compare = |&[own, visitor]: &[u32; 2]| {
            let words = calls.words(own as usize);
            Concordance::new(&words, &visitors.words[visitor as usize], calls.cols())
        };
        Ok(vec![visitors.pairs.par_iter().map(compare).collect()])
    }
}

impl Packed {
    /// Each pair of rows is compared where the first is, and the second is read once however many
    /// pairs it is in.
    pub fn concordances(
        &self,
        pairs: &[[u32; 2]],
        progress: &Progress,
    ) -> Result<Vec<Concordance>> {
        let mut order = Vec::from_iter(0..pairs.len());
        order.sort_by_key(|&at| pairs[at][1]);
        let by_second = Vec::from_iter(order.chunk_by(|&a, &b| pairs[a][1] == pairs[b][1]));
        let together = (4 * FETCHED_BYTES).div_ceil(self.cols().max(1));

        let mut found = vec![Concordance::default(); pairs.len()];
        for (round, groups) in by_second.chunks(together).enumerate() {
            progress.advance(round * together, by_second.len())?;
            let seconds = Vec::from_iter(groups.iter().map(|group| pairs[group[0]][1]));
            let fetched = self.words_of(&seconds);
            let mut members = groups.concat();
            members.sort_by_key(|&at| pairs[at][0]);

            let visitors = |held: &[u32]| {
                let mut visitors = Visitors::default();
                let mut positions = vec![None; seconds.len()];
                for [first, second] in members.iter().map(|&at| pairs[at]) {
                    let Ok(own) = held.binary_search(&first) else {
                        continue;
                    };
                    let at = seconds.partition_point(|&other| other < second);
                    let visitor = *positions[at].get_or_insert_with(|| {
                        visitors.words.push(fetched[at].clone());
                        visitors.words.len() as u32 - 1
                    });
                    visitors.pairs.push([own as u32, visitor]);
                }
                visitors
            };
            let take = |held: &[u32], concordances: Vec<Concordance>| {
                let is_held = |at: &&usize| held.binary_search(&pairs[**at][0]).is_ok();
                for (&at, concordance) in members.iter().filter(is_held).zip(concordances) {
                    found[at] = concordance;
                }
            };
            self.spread(&Comparison, visitors, take, progress)?;
        }
        Ok(found)
    }
}
