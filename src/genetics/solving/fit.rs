//! What later work needs of a solution.

use super::Solution;
use crate::genetics::inputs::data::Texts;
use crate::genetics::model::relationship::{GenomicEffects, Relationships};
use crate::genetics::model::study::Study;
use crate::numerics::matrix::Matrix;
use crate::problem::{Code, Problem, Result};

/// What later work needs of a solution. Columns are the components.
pub struct Fit {
    /// The recorded animals that were added to the prepared relationships.
    pub added: Texts,
    /// A row per node.
    pub values: Matrix,
    pub effects: Option<GenomicEffects>,
    /// Where there is one component and `record-cg` solved it: H⁻¹ times the values, which
    /// deregression needs.
    pub h_inverse_u: Option<Matrix>,
}

impl Fit {
    pub fn new(study: &Study, solution: Solution) -> Result<Self> {
        let design = &study.design;
        if !solution
            .values
            .data()
            .iter()
            .chain(&solution.environment)
            .all(|value| value.is_finite())
        {
            let detail = "the solution overflowed: check the scale of the records and covariances";
            return Err(Problem::new(Code::NotConverged, detail));
        }

        let places = &design.genetic.places;
        let pick = |all: Matrix| {
            if all.cols() == places.len() {
                all
            } else {
                Matrix::from_fn(all.rows(), places.len(), |i, j| all[(i, places[j])])
            }
        };

        let effects = solution.effects.map(|effects| GenomicEffects {
            markers: pick(effects.markers),
            polygenic: pick(effects.polygenic),
        });
        let of_one_component = solution.unknowns_by_node.filter(|sums| sums.cols() == 1);
        let h_inverse_u = of_one_component.map(|sums| sums.times(&design.genetic.covariance));
        let added = study
            .relationships
            .population
            .ids
            .iter()
            .skip(study.prepared_nodes)
            .collect();

        Ok(Self {
            added,
            values: pick(solution.values),
            effects,
            h_inverse_u,
        })
    }
}

/// For each SNP and component, what one more copy of the counted allele adds to a breeding value.
pub fn snp_effects(relationships: &Relationships, fit: &Fit) -> Option<Matrix> {
    let (genomic, effects) = relationships.genomic.as_ref().zip(fit.effects.as_ref())?;
    Some(
        effects
            .markers
            .row_range(0..genomic.markers.snps())
            .scaled(genomic.markers.scale()),
    )
}
