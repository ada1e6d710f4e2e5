//! All identifiers and names of an evaluation in one text, to find any part of one. The processor
//! reads through it faster than PostgreSQL could build an index of trigrams for it.

use memchr::arch::all::packedpair::HeuristicFrequencyRank;
use memchr::memmem::FinderBuilder;

use crate::genetics::inputs::identifiers::folded;

/// No folded text has these.
const BEFORE_NAME: char = '\t';
const AFTER_ANIMAL: char = '\n';

/// The animals come from the last position to the first, which is about from young to old.
#[derive(Default)]
pub struct Directory {
    text: String,
    /// Where each animal's part ends.
    ends: Vec<usize>,
    byte_counts: ByteCounts,
}

/// The search skips ahead by the two bytes of a query that are rarest here. Among identifiers those
/// are not the ones that are rare in prose.
struct ByteCounts([u64; 256]);

impl Default for ByteCounts {
    fn default() -> Self {
        Self([0; 256])
    }
}

impl HeuristicFrequencyRank for ByteCounts {
    fn rank(&self, byte: u8) -> u8 {
        (10.0 * (1.0 + self.0[usize::from(byte)] as f64).ln()) as u8
    }
}

impl Directory {
    pub fn push(&mut self, id: &str, name: Option<&str>) {
        let start = self.text.len();
        self.text.push_str(&folded(id));
        if let Some(name) = name {
            self.text.push(BEFORE_NAME);
            self.text.push_str(&folded(name));
        }
        self.text.push(AFTER_ANIMAL);
        self.ends.push(self.text.len());
        for &byte in &self.text.as_bytes()[start..] {
            self.byte_counts.0[usize::from(byte)] += 1;
        }
    }

    pub fn bytes(&self) -> u64 {
        (self.text.len() + size_of_val(&self.ends[..])) as u64
    }

    /// The positions, falling from `highest`, of up to `count` animals that have this part in their
    /// identifier or name. Case and blanks do not matter.
    pub fn find(&self, part: &str, highest: Option<usize>, count: usize) -> Vec<i32> {
        let part = folded(part);
        let finder = FinderBuilder::new().build_forward_with_ranker(&self.byte_counts, &*part);
        let animals = self.ends.len();
        let mut next = highest.map_or(0, |highest| animals.saturating_sub(highest + 1));

        let mut positions = Vec::new();
        while next < animals && positions.len() < count {
            let start = next.checked_sub(1).map_or(0, |before| self.ends[before]);
            let Some(offset) = finder.find(&self.text.as_bytes()[start..]) else {
                break;
            };
            let found = self.ends.partition_point(|&end| end <= start + offset);
            positions.push((animals - 1 - found) as i32);
            next = found + 1;
        }
        positions
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::quick(200))]
        #[test]
        fn it_finds_what_a_look_at_each_animal_finds(
            animals in prop::collection::vec(("[a0ß ]{1,5}", prop::option::of("[aÄä0]{1,4}")), 1..30),
            part in "[aAä0s ]{0,3}",
            highest in 0..40usize,
        ) {
            let mut directory = Directory::default();
            for (id, name) in animals.iter().rev() {
                directory.push(id, name.as_deref());
            }

            let has_part = |text: &String| folded(text).contains(&*folded(&part));
            let fits = |&at: &usize| has_part(&animals[at].0) || animals[at].1.iter().any(has_part);
            let expected = (0..animals.len().min(highest + 1)).rev().filter(fits).take(5);
            let expected = Vec::from_iter(expected.map(|at| at as i32));
            prop_assert_eq!(directory.find(&part, Some(highest), 5), expected);
        }
    }
}
