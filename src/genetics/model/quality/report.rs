//! The checks that need all the data together.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::parentage::Parentage;
use super::pedigree::{YearSummary, by_birth_year};
use super::records::{self, TraitSummary};
use super::relationships::RelationshipComparison;
use crate::genetics::model::study::Study;
use crate::problem::Result;
use crate::progress::Progress;
use crate::warning::Warning;

/// The checks that need the pedigree, the records and the genotypes together.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Quality {
    pub traits: Vec<TraitSummary>,
    pub mean_inbreeding: f64,
    pub largest_inbreeding: f64,
    /// Empty without birth dates.
    pub by_birth_year: Vec<YearSummary>,
    /// Null without genotypes.
    pub genomic_against_pedigree: Option<RelationshipComparison>,
}

impl Quality {
    pub fn new(study: &Study, progress: &Progress) -> Result<(Self, Vec<Warning>)> {
        progress.step("quality report")?;
        let relationships = &*study.relationships;
        let mut warnings = Vec::new();
        let population = &relationships.population;
        let has_pedigree = study.plan.request.pedigree.is_some();
        let inbreeding = &relationships.inbreeding[population.animals()];
        let genomic = relationships.genomic.as_deref();
        if let Some(genomic) = genomic {
            let parentage = Parentage::new(genomic, population);
            warnings.extend(parentage.duplicates(progress)?);
            warnings.extend(parentage.conflicts(progress)?);
        }

        let comparison = genomic
            .filter(|_| has_pedigree)
            .map(|genomic| RelationshipComparison::new(genomic, &mut warnings, progress));
        let quality = Self {
            traits: records::check(study, &mut warnings),
            mean_inbreeding: crate::numerics::statistics::mean(inbreeding),
            largest_inbreeding: inbreeding.iter().copied().fold(0.0, f64::max),
            by_birth_year: by_birth_year(
                &population.animal_parents(),
                &population.born,
                Some(&relationships.inbreeding),
            ),
            genomic_against_pedigree: comparison.transpose()?,
        };
        Ok((quality, warnings))
    }
}
