//! Haplotypes and how they are passed on.
//!
//! Every haplotype is a mosaic of others, and its joints follow from a seed alone. So the same
//! inheritance can be played twice: on the few causal loci for every animal, and on the many SNPs
//! only where a genotype needs them.

use rand::RngExt;

use crate::numerics::{Random, seeded};

/// Each one Morgan long.
pub const CHROMOSOMES: usize = 30;

/// A bit per locus. Loci are evenly spaced.
pub type Haplotype = Box<[u64]>;

/// Founders draw on this many haplotypes, which draw on fewer ancient ones: that makes linkage
/// disequilibrium.
const POOL: usize = 200;
const ANCIENT: usize = 12;

pub struct Genome {
    pub loci: usize,
    seed: u64,
    pool: Vec<Haplotype>,
}

impl Genome {
    /// Genomes with one `seed` recombine alike; `alleles` seeds what their loci carry.
    pub fn new(loci: usize, seed: u64, alleles: u64) -> Self {
        let mut random = seeded(alleles);
        let mut ancient = vec![vec![0u64; loci.div_ceil(64)].into_boxed_slice(); ANCIENT];
        for locus in 0..loci {
            let carriers = random.random_range(1..ANCIENT);
            for at in rand::seq::index::sample(&mut random, ANCIENT, carriers) {
                ancient[at][locus / 64] |= 1 << (locus % 64);
            }
        }

        let mut genome = Self {
            loci,
            seed,
            pool: Vec::new(),
        };
        genome.pool = (0..POOL as u64)
            .map(|at| genome.mosaic(&ancient, 50.0, &mut genome.stream(u64::MAX - at)))
            .collect();
        genome
    }

    fn stream(&self, number: u64) -> Random {
        let mut random = seeded(self.seed);
        random.set_stream(number);
        random
    }

    /// What an animal gets in one role: a gamete of that parent, or a founder's haplotype without
    /// one.
    pub fn inherit(
        &self,
        animal: usize,
        role: usize,
        parent: Option<&[Haplotype; 2]>,
    ) -> Haplotype {
        let mut random = self.stream(1 + 2 * animal as u64 + role as u64);
        match parent {
            // Half of the joints change haplotype, which makes one crossover a Morgan.
            Some(parent) => self.mosaic(parent, 2.0, &mut random),
            None => self.mosaic(&self.pool, 5.0, &mut random),
        }
    }

    fn mosaic(
        &self,
        sources: &[Haplotype],
        joints_per_morgan: f64,
        random: &mut Random,
    ) -> Haplotype {
        let mut out = vec![0u64; self.loci.div_ceil(64)];
        let locus = |position: f64| {
            ((position / CHROMOSOMES as f64 * self.loci as f64) as usize).min(self.loci)
        };
        let mut position = 0.0f64;
        while position < CHROMOSOMES as f64 {
            let length: f64 = random.sample(rand_distr::Exp1);
            let end = (position + length / joints_per_morgan).min(position.floor() + 1.0);
            let source = &sources[random.random_range(0..sources.len() as u32) as usize];
            let first = locus(position);
            // Each piece runs on to the end of its last word; the next piece overwrites the excess.
            let words = first / 64..locus(end).div_ceil(64);
            if !words.is_empty() {
                let kept = (1u64 << (first % 64)) - 1;
                let head = out[words.start] & kept | source[words.start] & !kept;
                out[words.clone()].copy_from_slice(&source[words.clone()]);
                out[words.start] = head;
            }
            position = end;
        }

        out.into_boxed_slice()
    }
}

/// The number of 1 alleles at each locus, packed at 16 a word.
pub fn calls([paternal, maternal]: &[Haplotype; 2], loci: usize) -> Vec<u32> {
    let widened = |haplotype: &Haplotype, word: usize| {
        let mut bits = (haplotype[word / 4] >> (16 * (word % 4))) as u32 & 0xffff;
        for (shift, mask) in [
            (8, 0x00ff_00ff),
            (4, 0x0f0f_0f0f),
            (2, 0x3333_3333),
            (1, 0x5555_5555),
        ] {
            bits = (bits | bits << shift) & mask;
        }
        bits
    };
    (0..loci.div_ceil(16))
        .map(|word| widened(paternal, word) + widened(maternal, word))
        .collect()
}
