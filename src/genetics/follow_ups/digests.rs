//! Checksums of what an animal's value rests on. Two evaluations' show that a record was corrected,
//! which the counts do not. They are stored, so what goes into them must stay as it is.

use crate::genetics::inputs::data::Names;
use crate::genetics::inputs::identifiers::find_respelt;
use crate::genetics::inputs::pedigree::{NONE, Population};
use crate::genetics::model::design::Records;

/// For each recorded animal: of its traits, classes and covariates, in any order of the records.
#[derive(Default)]
pub struct RecordDigests {
    animals: Names,
    digests: Vec<u32>,
}

fn of_record(records: &Records, record: usize, bytes: &mut Vec<u8>) -> u32 {
    bytes.clear();
    for (j, value) in records.y.row(record).iter().enumerate() {
        bytes.push(records.residual.has(record, j).into());
        bytes.extend(value.to_le_bytes());
    }

    for effect in records.fixed.iter().chain(&records.others) {
        let Some((level, covariate)) = effect.terms.last().and_then(|term| term.at(record)) else {
            continue;
        };
        if level < effect.labels.len() {
            bytes.extend(effect.labels.get(level).bytes());
        }
        // The centre moves with the other records, and so do the last digits of this sum.
        bytes.extend((((covariate + effect.centre) * 1e4 + 0.31).floor() as i64).to_le_bytes());
    }
    crc32fast::hash(bytes)
}

impl RecordDigests {
    pub fn new(records: &Records) -> Self {
        let animals = records.genetic.labels.clone();
        let mut digests = vec![0u32; animals.len()];
        let mut bytes = Vec::new();
        for (record, &animal) in records.genetic.terms[0].level.iter().enumerate() {
            if animal != NONE {
                let digest = &mut digests[animal as usize];
                *digest = digest.wrapping_add(of_record(records, record, &mut bytes));
            }
        }
        Self { animals, digests }
    }

    /// 0 for a node without records.
    pub fn by_node(self, population: &Population) -> Vec<u32> {
        let mut by_node = vec![0u32; population.len()];
        for (id, digest) in self.animals.iter().zip(self.digests) {
            if let Some(node) = find_respelt(&population.ids, id) {
                by_node[node as usize] = by_node[node as usize].wrapping_add(digest);
            }
        }
        by_node
    }
}

/// One progeny's share in its parents' digests, which are the sums of these.
pub fn of_progeny(id: &str, records_digest: u32, is_genotyped: bool) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(records_digest);
    hasher.update(id.as_bytes());
    hasher.update(&[is_genotyped.into()]);
    hasher.finalize()
}
