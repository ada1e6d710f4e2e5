//! The inbreeding of progeny that are not born yet: half of their parents' relationship.

use crate::genetics::inputs::pedigree::{NONE, inbreeding, known};
use crate::genetics::model::relationship::{Genomic, Relationships};
use crate::numerics::matrix::Matrix;
use crate::problem::Result;

/// Some of a list of animals.
struct Among {
    /// Their nodes, or their rows among the genotyped.
    numbers: Vec<u32>,
    /// For each animal of the list, its place among them.
    places: Vec<Option<usize>>,
}

impl Among {
    fn new(ids: &[String], number: impl Fn(&str) -> Option<u32>) -> Self {
        let mut numbers = Vec::new();
        let mut places = Vec::new();
        for number in ids.iter().map(|id| number(id)) {
            places.push(number.map(|_| numbers.len()));
            numbers.extend(number);
        }
        Self { numbers, places }
    }
}

/// Relationships between those sires and dams that have them.
struct Block {
    sires: Among,
    dams: Among,
    relationships: Matrix,
}

impl Block {
    /// `None` where no pair has.
    fn new(
        [sires, dams]: [Among; 2],
        relationships: impl FnOnce(&[u32], &[u32]) -> Result<Matrix>,
    ) -> Result<Option<Self>> {
        if sires.numbers.is_empty() || dams.numbers.is_empty() {
            return Ok(None);
        }
        Ok(Some(Self {
            relationships: relationships(&sires.numbers, &dams.numbers)?,
            sires,
            dams,
        }))
    }

    fn inbreeding(&self, sire: usize, dam: usize) -> Option<f64> {
        let place = (self.sires.places[sire]?, self.dams.places[dam]?);
        Some(self.relationships[place] / 2.0)
    }
}

pub struct ProgenyInbreeding<'a> {
    sires: &'a [String],
    dams: &'a [String],
    pedigree: Option<Block>,
    genomic: Option<Block>,
}

/// With unknown parents unrelated, as every animal's own inbreeding has them.
fn by_pedigree(relationships: &Relationships, sires: &[u32], dams: &[u32]) -> Matrix {
    let population = &relationships.population;
    let sampling = |node: usize| {
        if node < population.groups {
            return 0.0;
        }
        let animals = known(population.parents[node]).filter(|&parent| parent >= population.groups);
        let inherited = animals.map(|parent| (1.0 + relationships.inbreeding[parent]) / 4.0);
        1.0 - inherited.sum::<f64>()
    };
    inbreeding::between(&population.parents, &sampling, sires, dams)
}

fn by_genotypes(genomic: &Genomic, sires: &[u32], dams: &[u32]) -> Result<Matrix> {
    let sires = genomic.markers.select(sires);
    sires.relationships_with(&genomic.markers.select(dams))
}

impl<'a> ProgenyInbreeding<'a> {
    /// An animal that the relationships lack is a founder that only the records have.
    pub fn new(
        relationships: &Relationships,
        sires: &'a [String],
        dams: &'a [String],
    ) -> Result<Self> {
        let node = |id: &str| Some(relationships.population.find_animal(id)? as u32);
        let nodes = [sires, dams].map(|ids| Among::new(ids, node));
        let pedigree = Block::new(nodes, |sires, dams| {
            Ok(by_pedigree(relationships, sires, dams))
        })?;

        let mut of_genotyped = None;
        if let Some(genomic) = &relationships.genomic {
            let rows = relationships.genotype_rows();
            let row = |id: &str| Some(rows[node(id)? as usize]).filter(|&row| row != NONE);
            let rows = [sires, dams].map(|ids| Among::new(ids, row));
            of_genotyped = Block::new(rows, |sires, dams| by_genotypes(genomic, sires, dams))?;
        }

        Ok(Self {
            sires,
            dams,
            pedigree,
            genomic: of_genotyped,
        })
    }

    /// The parents are given by their places in the lists.
    pub fn by_pedigree(&self, sire: usize, dam: usize) -> f64 {
        let block = self.pedigree.as_ref();
        let found = block.and_then(|block| block.inbreeding(sire, dam));
        let is_selfing = || self.sires[sire] == self.dams[dam];
        found.unwrap_or_else(|| if is_selfing() { 0.5 } else { 0.0 })
    }

    /// From G as the evaluation tuned it, before it is blended with the pedigree.
    pub fn by_genotypes(&self, sire: usize, dam: usize) -> Option<f64> {
        self.genomic.as_ref()?.inbreeding(sire, dam)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::genetics::simulation::{Recording, Simulation};

    #[test]
    fn inbreeding_is_half_of_the_dense_relationships_also_among_groups() {
        let simulation = Simulation {
            animals: 300,
            genotyped: 120,
            snps: 200,
            sire_family: 6,
            unknown_parents: 0.1,
            recording: Recording::Beef,
            ..Simulation::default()
        };
        let study = simulation.run().unwrap().study(|_| {}).unwrap();
        let relationships = &study.relationships;
        let population = &relationships.population;
        assert!(population.groups > 0);

        // The tabular method.
        let count = population.len();
        let mut dense = Matrix::zeros(count, count);
        for (i, parents) in population.animal_parents().into_iter().enumerate() {
            for j in 0..i {
                dense[(i, j)] = known(parents).map(|parent| dense[(parent, j)] / 2.0).sum();
                dense[(j, i)] = dense[(i, j)];
            }
            let both = Vec::from_iter(known(parents));
            dense[(i, i)] = match both[..] {
                [sire, dam] => 1.0 + dense[(sire, dam)] / 2.0,
                _ => 1.0,
            };
        }

        let sires = Vec::from_iter(population.animals().rev().step_by(7));
        let dams = Vec::from_iter(population.animals().step_by(2));
        let ids = |nodes: &[usize]| {
            Vec::from_iter(
                nodes
                    .iter()
                    .map(|&node| population.ids.get(node).to_string()),
            )
        };
        let (sire_ids, dam_ids) = (ids(&sires), ids(&dams));
        let found = ProgenyInbreeding::new(relationships, &sire_ids, &dam_ids).unwrap();

        let markers = &relationships.genomic.as_ref().unwrap().markers;
        let genomic = markers.relationships().unwrap();
        let rows = relationships.genotype_rows();
        let mut genotyped_pairs = 0;
        for (i, &sire) in sires.iter().enumerate() {
            for (j, &dam) in dams.iter().enumerate() {
                assert!((found.by_pedigree(i, j) - dense[(sire, dam)] / 2.0).abs() < 1e-12);
                if rows[sire] == NONE || rows[dam] == NONE {
                    assert_eq!(found.by_genotypes(i, j), None);
                    continue;
                }
                let expected = genomic[(rows[sire] as usize, rows[dam] as usize)] / 2.0;
                assert!((found.by_genotypes(i, j).unwrap() - expected).abs() < 1e-9);
                genotyped_pairs += 1;
            }
        }
        assert!(genotyped_pairs > 100);
    }
}
