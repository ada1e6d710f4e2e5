//! Comparing many pairs of rows, with as few as possible leaving their ranks.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::concordance::Concordance;
use super::errand::Errand;
use super::matrix::Packed;
use crate::numerics::ranks::bulk::Bulk;
use crate::problem::Result;
use crate::progress::Progress;

/// Pairs of which a rank holds both rows.
#[derive(Serialize, Deserialize)]
pub(super) struct OwnPairs;

impl Errand for OwnPairs {
    const NAME: &str = "own pairs";
    type Input = Vec<[u32; 2]>;
    type Answer = Vec<Concordance>;

    fn run(
        &self,
        calls: &Packed,
        pairs: Self::Input,
        progress: &Progress,
    ) -> Result<Vec<Self::Answer>> {
        Ok(vec![calls.visit(&pairs, progress)?])
    }
}

/// The share of the rows that is fetched at once, to be compared with others. Each such round may
/// read from every shard, which is slow where they do not all fit in memory.
const FETCHED_SHARE: usize = 64;
const FETCHED_BYTES: std::ops::Range<usize> = 16 << 20..512 << 20;

#[derive(Serialize, Deserialize)]
pub(super) struct Comparison;

/// Rows from anywhere, and each of a rank's own rows that is to be compared with one of them.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Visitors {
    words: Vec<Bulk<u32>>,
    pairs: Vec<[u32; 2]>,
}

impl Errand for Comparison {
    const NAME: &str = "comparison";
    type Input = Visitors;
    type Answer = Vec<Concordance>;

    fn run(&self, calls: &Packed, visitors: Visitors, _: &Progress) -> Result<Vec<Self::Answer>> {
        let compare = |&[own, visitor]: &[u32; 2]| {
            let words = calls.words(own as usize);
            Concordance::new(&words, &visitors.words[visitor as usize].0, calls.cols())
        };
        Ok(vec![visitors.pairs.par_iter().map(compare).collect()])
    }
}

impl Packed {
    pub fn concordances(
        &self,
        pairs: &[[u32; 2]],
        progress: &Progress,
    ) -> Result<Vec<Concordance>> {
        let within = |held: &[u32], pair: &[u32; 2]| {
            let [first, second] = pair.map(|row| held.binary_search(&row).ok());
            Some([first? as u32, second? as u32])
        };
        let mut found = vec![None; pairs.len()];
        let own = |held: &[u32]| pairs.iter().filter_map(|pair| within(held, pair)).collect();
        let take = |held: &[u32], concordances: Vec<Concordance>| {
            let slots = found.iter_mut().zip(pairs);
            let of_rank = slots.filter(|(_, pair)| within(held, pair).is_some());
            for ((slot, _), concordance) in of_rank.zip(concordances) {
                *slot = Some(concordance);
            }
        };
        self.spread(&OwnPairs, own, take, progress)?;

        let apart = found.iter().zip(pairs).filter(|(slot, _)| slot.is_none());
        let apart = Vec::from_iter(apart.map(|(_, &pair)| pair));
        let mut of_apart = self.visit(&apart, progress)?.into_iter();
        Ok(found
            .into_iter()
            .filter_map(|slot| slot.or_else(|| of_apart.next()))
            .collect())
    }

    /// Each pair of rows is compared where the first is, and the second is read once however many
    /// pairs it is in.
    fn visit(&self, pairs: &[[u32; 2]], progress: &Progress) -> Result<Vec<Concordance>> {
        let mut order = Vec::from_iter(0..pairs.len());
        order.sort_by_key(|&at| pairs[at][1]);
        let by_second = Vec::from_iter(order.chunk_by(|&a, &b| pairs[a][1] == pairs[b][1]));
        let row_bytes = self.cols() / 4 + 1;
        let bytes = self.rows() * row_bytes / FETCHED_SHARE;
        let together = bytes.clamp(FETCHED_BYTES.start, FETCHED_BYTES.end) / row_bytes;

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
                        visitors.words.push(Bulk(fetched[at].clone()));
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
