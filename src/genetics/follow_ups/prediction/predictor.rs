//! The resident model, and the arithmetic of a prediction.

use std::collections::HashMap;
use std::sync::Arc;

use rayon::prelude::*;

use super::calls::call_at;
use super::parents::{Ancestry, Earlier, ParentAverage, Transmitted};
use super::{Inquiry, NewAnimal, PredictedValue, Prediction};
use crate::genetics::follow_ups::reliability::{
    Approximation, ComponentModel, Errors, GenomicError, NewAnimalModel, PedigreeReliability,
};
use crate::genetics::inputs::genotypes::{Autosomes, SAME_ANIMAL, Tally};
use crate::genetics::inputs::imputation::Relatives;
use crate::genetics::inputs::pedigree::NONE;
use crate::genetics::model::design::Component;
use crate::genetics::model::relationship::{Form, Genomic, GenomicEffects, Relationships};
use crate::genetics::solving::Fit;
use crate::numerics::matrix::Matrix;
use crate::numerics::vector::{add_scaled, dot};
use crate::problem::{Problem, Result};
use crate::progress::Progress;
use crate::warning::Warning;

/// Animals whose rows of Z are held at once.
const BATCH: usize = 256;

pub struct Predictor {
    pub(super) relationships: Arc<Relationships>,
    pub(super) genomic: Arc<Genomic>,
    pub(super) components: Vec<Component>,
    pub(super) effects: GenomicEffects,
    /// P·t, for fixed or random groups.
    pub(super) group_part: Option<Matrix>,
    pub(super) tallies: Vec<Tally>,
    pub(super) autosomes: Autosomes,
    pub(super) min_call_rate: f64,
    /// Where the evaluation's genotypes were imputed.
    pub(super) relatives: Option<Relatives>,
    /// Each node's position among the genotyped animals.
    genotype_rows: Vec<u32>,
    /// What the J factor adds to each component; empty without it.
    genotyped_mean: Vec<f64>,
    /// Under APY: the genotyped animals' own values.
    evaluated: Option<Matrix>,
}

/// What the markers say of some animals, with a row or an entry for each.
#[derive(Default)]
struct MarkerParts {
    /// z'ĝ.
    values: Matrix,
    /// z'z.
    variances: Vec<f64>,
    /// For each direction; empty without reliabilities.
    errors: Vec<Errors>,
}

/// One animal among those.
#[derive(Clone, Copy)]
struct MarkerRow<'a> {
    parts: &'a MarkerParts,
    row: usize,
}

impl Predictor {
    pub fn new(
        relationships: Arc<Relationships>,
        fit: Fit,
        components: Vec<Component>,
        min_call_rate: f64,
    ) -> Result<Self> {
        let Some((genomic, mut effects)) = relationships.genomic.clone().zip(fit.effects) else {
            return Err(Problem::data(
                "this evaluation used no genotypes, so it cannot predict from one",
            ));
        };
        let group_part = relationships
            .has_group_effects()
            .then(|| relationships.group_part(&fit.values));
        if group_part.is_some() {
            effects.polygenic.data_mut()[..relationships.population.groups * components.len()]
                .fill(0.0);
        }

        // The index of identifiers is built now, so that the first request does not wait for it.
        relationships.population.ids.find("");
        Ok(Self {
            genotype_rows: relationships.genotype_rows(),
            evaluated: matches!(genomic.form, Form::Apy(_))
                .then(|| fit.values.gather(&genomic.nodes)),
            genotyped_mean: fit.genotyped_mean,
            tallies: genomic.markers.tallies(),
            autosomes: Autosomes::of(&genomic.chip),
            relationships,
            genomic,
            components,
            effects,
            group_part,
            min_call_rate,
            relatives: None,
        })
    }

    pub fn bytes(&self) -> u64 {
        let matrices = self
            .group_part
            .iter()
            .chain(&self.evaluated)
            .chain([&self.effects.polygenic]);
        let numbers: usize = matrices.map(|matrix| matrix.data().len()).sum();
        let reference = self
            .relatives
            .as_ref()
            .map_or(0, |relatives| relatives.reference.bytes());
        (8 * numbers + 4 * self.genotype_rows.len()) as u64 + self.relationships.bytes() + reference
    }

    pub(super) fn calls_of(&self, node: usize) -> Option<Vec<u32>> {
        let row = self.genotype_rows[node];
        (row != NONE).then(|| self.genomic.markers.calls.words(row as usize))
    }

    /// For several requests at once, which share each reading of the resident matrices and nothing
    /// else.
    pub fn predict_together(
        &self,
        mut inquiries: Vec<Inquiry>,
        models: Option<&NewAnimalModel>,
        progress: &Progress,
    ) -> Result<Vec<Vec<Prediction>>> {
        let animals = Vec::from_iter(
            inquiries
                .iter_mut()
                .flat_map(|inquiry| &mut inquiry.animals),
        );
        let checked = animals
            .into_par_iter()
            .map(|animal| progress.check().map(|()| self.refuse_or_doubt(animal)));
        let mut doubts = checked.collect::<Result<Vec<_>>>()?.into_iter();

        let mut ancestries = Vec::from_iter(inquiries.iter().map(|_| Ancestry {
            predictor: self,
            models,
            earlier: HashMap::new(),
        }));
        let mut predictions = Vec::from_iter(inquiries.iter().map(|_| Vec::new()));
        let mut all = Vec::new();
        for (at, inquiry) in inquiries.iter().enumerate() {
            all.extend(inquiry.animals.iter().map(|animal| (at, animal)));
        }

        for batch in all.chunks(BATCH) {
            progress.check()?;
            let accepted = Vec::from_iter(
                batch
                    .iter()
                    .filter_map(|(_, animal)| animal.calls.as_deref().ok()),
            );
            let parts = self.marker_parts(&accepted, models)?;
            let mut row = 0;
            for (&(at, animal), doubt) in batch.iter().zip(&mut doubts) {
                let markers = MarkerRow { parts: &parts, row };
                predictions[at].push(self.predict_one(
                    animal,
                    doubt,
                    markers,
                    &mut ancestries[at],
                    &inquiries[at].base,
                ));
                row += usize::from(animal.calls.is_ok());
            }
        }
        Ok(predictions)
    }

    pub fn predict(
        &self,
        animals: Vec<NewAnimal>,
        models: Option<&NewAnimalModel>,
        base: &[f64],
        progress: &Progress,
    ) -> Result<Vec<Prediction>> {
        let inquiry = Inquiry {
            animals,
            base: base.to_vec(),
        };
        Ok(self
            .predict_together(vec![inquiry], models, progress)?
            .remove(0))
    }

    fn predict_one<'a>(
        &self,
        animal: &'a NewAnimal,
        doubt: Option<Warning>,
        markers: MarkerRow,
        ancestry: &mut Ancestry<'a>,
        base: &[f64],
    ) -> Prediction {
        let mut warnings = Vec::from_iter(doubt.into_iter().chain(animal.imputation_warning()));
        let average = ancestry.parent_average(animal, &mut warnings);
        if let Some(problem) = animal.calls.as_ref().err().or(average.refusal.as_ref()) {
            let refused = Prediction::refused(&animal.id, problem);
            // It still links its own parents to its progeny in the batch.
            ancestry.earlier.insert(
                &animal.id,
                Earlier {
                    parts: average.parts,
                    calls: None,
                },
            );
            return refused;
        }

        let (parts, predicted) = self.combine(average, markers.parts.values.row(markers.row));
        let values = self
            .evaluated_values(animal, &mut warnings)
            .unwrap_or(&predicted);
        let mut reliabilities = ancestry
            .models
            .map(|models| self.reliabilities(models, &parts, markers.parts, markers.row));
        for reliability in reliabilities.iter_mut().flatten() {
            *reliability *= animal.imputation.map_or(1.0, |note| note.expected_r2);
        }
        if reliabilities.is_none() {
            warnings.push(Warning::new(
                "no_reliabilities",
                "no reliability job has succeeded for this evaluation yet",
            ));
        }

        let values = self.shown(values, reliabilities, base);
        ancestry.earlier.insert(
            &animal.id,
            Earlier {
                parts,
                calls: animal.calls.as_deref().ok(),
            },
        );
        Prediction {
            animal: animal.id.clone(),
            values,
            imputation: animal.imputation,
            warnings,
            error: None,
        }
    }

    fn refuse_or_doubt(&self, animal: &mut NewAnimal) -> Option<Warning> {
        match self.check_calls(animal.calls.as_ref().ok()?, animal.alleles) {
            Ok(doubt) => doubt,
            Err(problem) => {
                animal.calls = Err(problem);
                None
            }
        }
    }

    /// The products with Z of some animals' calls.
    fn marker_parts(
        &self,
        accepted: &[&[u32]],
        models: Option<&NewAnimalModel>,
    ) -> Result<MarkerParts> {
        let markers = &self.genomic.markers;
        let snps = markers.snps();
        if accepted.is_empty() {
            return Ok(MarkerParts::default());
        }

        let covariates = |words: &&[u32]| {
            markers.covariates(&Vec::from_iter((0..snps).map(|snp| call_at(words, snp))))
        };
        let rows = Matrix::from_rows(&accepted.par_iter().map(covariates).collect::<Vec<_>>());
        let variance =
            |at: usize| dot(&rows.row(at)[..snps], &rows.row(at)[..snps]) + markers.constant();
        let variances: Vec<f64> = (0..rows.rows()).map(variance).collect();
        let errors = models
            .into_iter()
            .flat_map(|models| &models.directions)
            .map(|direction| direction.errors.errors_of(&rows, &variances))
            .collect::<Result<_>>()?;

        Ok(MarkerParts {
            values: rows.times(&self.effects.markers),
            variances,
            errors,
        })
    }

    /// What the new animal passes on, and its values.
    fn combine(&self, average: ParentAverage, by_markers: &[f64]) -> (Transmitted, Vec<f64>) {
        let mut parts = average.parts;
        let mut values = parts.group.clone();
        add_scaled(&mut values, 1.0, &self.genotyped_mean);
        if let Form::Equations {
            scale,
            genotyped_scale,
            ..
        } = self.genomic.form
        {
            // Under meBLUP its pedigree equation and its genomic equation are averaged by their
            // precisions.
            let pedigree =
                genotyped_scale.map_or(0.0, |factor| (factor * average.mendelian_variance).recip());
            let genomic = (scale * self.genomic.weight).recip();
            for (mean, markers) in parts.polygenic.iter_mut().zip(by_markers) {
                *mean = (pedigree * *mean + genomic * markers) / (pedigree + genomic);
            }
        } else {
            add_scaled(&mut values, 1.0, by_markers);
        }

        add_scaled(&mut values, 1.0, &parts.polygenic);
        (parts, values)
    }

    fn reliabilities(
        &self,
        model: &NewAnimalModel,
        parts: &Transmitted,
        markers: &MarkerParts,
        row: usize,
    ) -> Vec<f64> {
        let of_direction = |direction: usize| {
            let errors = &markers.errors[direction];
            let genomic = GenomicError {
                given_mean: errors.given_mean[row],
                mean: errors.mean[row],
                variance: markers.variances[row],
            };
            let pedigree = PedigreeReliability {
                reliability: parts.pedigree_reliability[direction],
                variance: parts.variance,
            };
            Approximation::blended(self.genomic.weight, genomic, pedigree)
                .less_groups(parts.base_variance)
        };

        let reliability = |component: &ComponentModel| {
            component
                .correction
                .reliability(Approximation::mixed(&component.shares, of_direction))
        };
        model.components.iter().map(reliability).collect()
    }

    fn shown(
        &self,
        values: &[f64],
        reliabilities: Option<Vec<f64>>,
        base: &[f64],
    ) -> Vec<PredictedValue> {
        let value = |(j, component): (usize, &Component)| PredictedValue {
            term: component.term.clone(),
            trait_name: component.trait_name.clone(),
            ebv: values[j] - base[j],
            reliability: reliabilities.as_ref().map(|reliabilities| reliabilities[j]),
            reading: Default::default(),
            chances: component.chances_of(values[j]),
        };
        self.components.iter().enumerate().map(value).collect()
    }

    /// APY predicts a new animal through the core alone, which for a core animal leaves out much of
    /// its own value. So an animal that comes back with the genotype that it was evaluated with
    /// gets its evaluated values.
    fn evaluated_values(&self, animal: &NewAnimal, warnings: &mut Vec<Warning>) -> Option<&[f64]> {
        let node = self.relationships.population.find_animal(&animal.id)?;
        let has_same_genotype = || {
            let concordance = self
                .autosomes
                .concordance(&self.calls_of(node)?, animal.calls.as_ref().ok()?);
            Some(concordance.different as f64 <= SAME_ANIMAL * concordance.compared as f64)
        };
        let evaluated = self
            .evaluated
            .as_ref()
            .filter(|_| has_same_genotype() == Some(true));

        let detail = match evaluated {
            Some(_) => {
                "this animal is in the evaluation with this genotype, and gets its evaluated \
                 values; the reliabilities are those of a new animal"
            }
            None => {
                "this animal is in the evaluation; the prediction leaves out its own records and \
                 progeny"
            }
        };
        warnings.insert(0, Warning::new("already_evaluated", detail));
        evaluated.map(|values| values.row(self.genotype_rows[node] as usize))
    }
}
