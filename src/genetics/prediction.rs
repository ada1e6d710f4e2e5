//! A newly genotyped animal's values and reliabilities, from what an evaluation keeps.
//!
//! Its value is z'ĝ plus the mean of its parents' polygenic and group parts: its expectation given the genotyped
//! animals' values. Its reliability is the blend of step 3 with the parent average, calibrated on young animals.

use std::collections::HashMap;
use std::sync::Arc;

use rayon::prelude::*;
use serde::Serialize;
use utoipa::ToSchema;

use super::data::is_unknown;
use super::evaluation::Fit;
use super::genotypes::{Alignment, Genotypes};
use super::model::Component;
use super::pedigree::{Herdbook, NONE, ROLES};
use super::quality::contradicts;
use super::relationship::{Form, Genomic, GenomicEffects, Relationships};
use super::reliability::{Approximation, Errors, NewAnimalModel};
use crate::numerics::matrix::Matrix;
use crate::numerics::packed::{Likeness, MISSING, pack};
use crate::numerics::vector::{add_scaled, dot};
use crate::problem::{Details, Problem, Result, excerpt};
use crate::progress::Progress;
use crate::warning::Warning;

pub struct NewAnimal {
    pub id: String,
    /// Sire and dam. `None` for both takes them from the evaluation's pedigree, if it has the animal.
    pub parents: [Option<String>; 2],
    /// Packed calls at the evaluation's SNPs, or why there are none.
    pub calls: Result<Vec<u32>>,
}

#[derive(Serialize, ToSchema)]
pub struct Prediction {
    pub animal: String,
    /// Empty where there is an error.
    pub values: Vec<PredictedValue>,
    pub warnings: Vec<Warning>,
    /// Why this animal has no values. The others are not affected.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Details>,
}

#[derive(Serialize, ToSchema)]
pub struct PredictedValue {
    pub term: String,
    #[serde(rename = "trait")]
    pub trait_name: String,
    pub ebv: f64,
    /// Null until a reliability job has succeeded.
    pub reliability: Option<f64>,
}

pub struct Predictor {
    relationships: Arc<Relationships>,
    genomic: Arc<Genomic>,
    components: Vec<Component>,
    effects: GenomicEffects,
    /// P·t, for fixed or random groups.
    group_part: Option<Matrix>,
    rows: Vec<u32>,
    min_call_rate: f64,
}

/// What an animal passes on, by component.
#[derive(Clone)]
struct Heritage {
    polygenic: Vec<f64>,
    group: Vec<f64>,
    pedigree_reliability: Vec<f64>,
    /// A's diagonal.
    variance: f64,
}

/// What the markers say of some animals, with a row or an entry for each.
#[derive(Default)]
struct MarkerParts {
    /// z'ĝ.
    values: Matrix,
    /// z'z.
    variances: Vec<f64>,
    /// For each component; empty without reliabilities.
    errors: Vec<Errors>,
}

impl Prediction {
    fn refused(animal: &NewAnimal, problem: &Problem) -> Self {
        let error = (*problem.clone().about([&animal.id])).clone();
        Self { animal: animal.id.clone(), values: Vec::new(), warnings: Vec::new(), error: Some(error) }
    }
}

/// Animals whose rows of Z are held at once.
const BATCH: usize = 256;

impl Predictor {
    pub fn new(
        relationships: Arc<Relationships>,
        fit: Fit,
        components: Vec<Component>,
        min_call_rate: f64,
    ) -> Result<Self> {
        let no_genotypes = || Problem::data("this evaluation used no genotypes, so it cannot predict from one");
        let (genomic, mut effects) = relationships.genomic.clone().zip(fit.effects).ok_or_else(no_genotypes)?;
        let group_part = relationships.has_group_effects().then(|| relationships.group_part(&fit.values));
        if group_part.is_some() {
            effects.polygenic.data_mut()[..relationships.population.groups * components.len()].fill(0.0);
        }
        // The index of identifiers is built now, so that the first request does not wait for it.
        relationships.population.ids.find("");
        Ok(Self {
            rows: relationships.genotype_rows(),
            relationships,
            genomic,
            components,
            effects,
            group_part,
            min_call_rate,
        })
    }

    pub fn bytes(&self) -> u64 {
        (8 * self.effects.polygenic.data().len() * (1 + usize::from(self.group_part.is_some())) + 4 * self.rows.len())
            as u64
            + self.relationships.bytes()
    }

    /// Calls in the order of the first dataset as it was uploaded, cut down to the SNPs that passed QC.
    pub fn select_calls(&self, calls: &[u8]) -> Result<Vec<u32>> {
        let (count, places) = &self.genomic.uploaded;
        if calls.len() != *count {
            return Err(Problem::data(format!(
                "the genotype has {} calls, but the evaluation's first dataset has {count} SNPs",
                calls.len()
            )));
        }
        Ok(pack(&places.iter().map(|&place| calls[place as usize]).collect::<Vec<u8>>()))
    }

    /// The animals of a genotype file, matched by SNP name and counted allele, with any parents from `pedigree`.
    pub fn animals_of(
        &self,
        genotypes: &Genotypes,
        pedigree: Option<&Herdbook>,
        progress: &Progress,
    ) -> Result<(Vec<NewAnimal>, Vec<Warning>)> {
        let by_position = !(genotypes.chip.named && self.genomic.chip.named);
        let align = || {
            Alignment::new(
                (&self.genomic.chip, &self.genomic.markers.tallies()),
                (&genotypes.chip, &genotypes.tallies()),
                &genotypes.file,
            )
        };
        let alignment = (!by_position).then(align).transpose()?;
        let animal = |row: usize| {
            let (id, calls) = (genotypes.ids.get(row), genotypes.calls.row(row));
            let listed = pedigree.and_then(|book| Some((book, book.ids.find(id)? as usize)));
            let parents = listed.map(|(book, at)| {
                book.parents[at].map(|parent| (parent != NONE).then(|| book.ids.get(parent as usize).into()))
            });
            let calls = alignment
                .as_ref()
                .map_or_else(|| self.select_calls(&calls), |alignment| Ok(pack(&alignment.apply(&calls))));
            (listed.map(|(_, at)| at), NewAnimal { id: id.into(), parents: parents.unwrap_or_default(), calls })
        };
        let animals = (0..genotypes.ids.len()).into_par_iter().map(|row| progress.check().map(|()| animal(row)));
        let mut animals = animals.collect::<Result<Vec<_>>>()?;
        // A pedigree's order puts parents before their progeny.
        animals.sort_by_key(|(place, _)| *place);
        Ok((
            animals.into_iter().map(|(_, animal)| animal).collect(),
            alignment.map(|alignment| alignment.warnings).unwrap_or_default(),
        ))
    }

    fn check_call_rate(&self, calls: Vec<u32>) -> Result<Vec<u32>> {
        let snps = self.genomic.markers.snps();
        let rate = Likeness::new(&calls, &calls, snps).compared as f64 / snps as f64;
        if rate >= self.min_call_rate && rate > 0.0 {
            return Ok(calls);
        }
        Err(Problem::data(format!(
            "only {:.1}% of the evaluation's SNPs have a call, and its limit is {}%",
            100.0 * rate,
            100.0 * self.min_call_rate
        )))
    }

    /// The products with Z of the animals that have calls, in their order. The others cost nothing.
    fn marker_parts(&self, batch: &[NewAnimal], models: Option<&[NewAnimalModel]>) -> MarkerParts {
        let markers = &self.genomic.markers;
        let snps = markers.snps();
        let accepted: Vec<&Vec<u32>> = batch.iter().filter_map(|animal| animal.calls.as_ref().ok()).collect();
        if accepted.is_empty() {
            return MarkerParts::default();
        }

        let covariates = |words: &&Vec<u32>| {
            let calls = (0..snps).map(|snp| (words[snp / 16] >> (2 * (snp % 16))) as u8 & MISSING);
            markers.covariates(&Vec::from_iter(calls))
        };
        let rows = Matrix::from_rows(&accepted.par_iter().map(covariates).collect::<Vec<_>>());
        let variance = |at: usize| dot(&rows.row(at)[..snps], &rows.row(at)[..snps]) + markers.constant();
        let variances: Vec<f64> = (0..rows.rows()).map(variance).collect();
        let errors = models.into_iter().flatten().map(|model| model.errors.errors_of(&rows, &variances)).collect();
        MarkerParts { values: rows.times(&self.effects.markers), variances, errors }
    }

    /// `base` is subtracted from each component's values.
    pub fn predict(
        &self,
        animals: Vec<NewAnimal>,
        models: Option<&[NewAnimalModel]>,
        base: &[f64],
        progress: &Progress,
    ) -> Result<Vec<Prediction>> {
        let checked = |animal: NewAnimal| NewAnimal {
            calls: animal.calls.and_then(|calls| self.check_call_rate(calls)),
            ..animal
        };
        let animals: Vec<NewAnimal> = animals.into_iter().map(checked).collect();

        let mut earlier = HashMap::new();
        let mut predictions = Vec::new();
        for batch in animals.chunks(BATCH) {
            progress.check()?;
            let parts = self.marker_parts(batch, models);
            let mut row = 0;
            for animal in batch {
                let mut warnings = Vec::new();
                let (average, sampling) = self.parent_average(animal, &earlier, models, &mut warnings);
                let calls = match &animal.calls {
                    Ok(calls) => calls.as_slice(),
                    Err(problem) => {
                        // It still links its own parents to its progeny in the batch.
                        earlier.insert(animal.id.as_str(), (average, None));
                        predictions.push(Prediction::refused(animal, problem));
                        continue;
                    }
                };

                let (own, values) = self.combine((average, sampling), parts.values.row(row));
                let reliability = |j: usize, models: &[NewAnimalModel]| {
                    let genomic = (parts.errors[j].own[row], parts.errors[j].mean[row], parts.variances[row]);
                    let pedigree = (own.pedigree_reliability[j], own.variance);
                    models[j].correction.reliability(Approximation::blended(self.genomic.weight, genomic, pedigree))
                };
                let value = |(j, component): (usize, &Component)| PredictedValue {
                    term: component.term.clone(),
                    trait_name: component.trait_name.clone(),
                    ebv: values[j] - base[j],
                    reliability: models.map(|models| reliability(j, models)),
                };
                let values = self.components.iter().enumerate().map(value).collect();

                if models.is_none() {
                    warnings.push(Warning::new(
                        "no_reliabilities",
                        "no reliability job has succeeded for this evaluation yet",
                    ));
                }
                predictions.push(Prediction { animal: animal.id.clone(), values, warnings, error: None });
                earlier.insert(animal.id.as_str(), (own, Some(calls)));
                row += 1;
            }
        }
        Ok(predictions)
    }

    fn of_node(&self, node: usize, models: Option<&[NewAnimalModel]>) -> Heritage {
        let (width, additive) = (self.components.len(), &self.relationships.additive);
        let is_plain_group = node < self.relationships.population.groups && self.group_part.is_some();
        Heritage {
            polygenic: self.effects.polygenic.row(node).to_vec(),
            group: self.group_part.as_ref().map_or(vec![0.0; width], |part| part.row(node).to_vec()),
            pedigree_reliability: models
                .map_or(vec![0.0; width], |models| models.iter().map(|model| model.pedigree[node].into()).collect()),
            variance: if is_plain_group { 0.0 } else { additive.variance[node] },
        }
    }

    /// The parents' mean parts, and the new animal's Mendelian sampling variance.
    fn parent_average(
        &self,
        animal: &NewAnimal,
        earlier: &HashMap<&str, (Heritage, Option<&[u32]>)>,
        models: Option<&[NewAnimalModel]>,
        warnings: &mut Vec<Warning>,
    ) -> (Heritage, f64) {
        let (population, zeros) = (&self.relationships.population, vec![0.0; self.components.len()]);
        let own = population.find_animal(&animal.id);
        if own.is_some() {
            warnings.push(Warning::new(
                "already_evaluated",
                "this animal is in the evaluation; the prediction leaves out its own records and progeny",
            ));
        }
        let (mut mean, mut sampling) = (
            Heritage { polygenic: zeros.clone(), group: zeros.clone(), pedigree_reliability: zeros, variance: 0.0 },
            1.0,
        );
        for (role, name) in ROLES.into_iter().enumerate() {
            let listed =
                own.filter(|_| animal.parents == [None, None]).and_then(|node| population.parent_id(node, role));
            let given = animal.parents[role].as_deref().or(listed).filter(|id| !is_unknown(id));
            let node = given.and_then(|id| population.ids.find(id)).map(|node| node as usize);
            let from_batch = given.and_then(|id| earlier.get(id));
            if let (Some(id), None, None) = (given, node, from_batch) {
                warnings.push(Warning::new(
                    "unknown_parent",
                    format!("the {name} {} is not in the evaluation, and counts as unknown", excerpt(id)),
                ));
            }
            let node = node.or_else(|| from_batch.is_none().then(|| self.group_for(role, warnings)).flatten());
            let genotype = node
                .map(|node| self.rows[node])
                .filter(|&row| row != NONE && animal.calls.is_ok())
                .map(|row| self.genomic.markers.calls.words(row as usize));
            let genotype = genotype.as_deref().or(from_batch.and_then(|(_, calls)| *calls));
            let likeness = genotype
                .zip(animal.calls.as_ref().ok())
                .map(|(parent, own)| Likeness::new(parent, own, self.genomic.markers.snps()));
            if let Some(evidence) = likeness.as_ref().and_then(contradicts) {
                warnings.push(Warning::new(
                    "parent_conflict",
                    format!("the genotype contradicts the {name} {}: {evidence}", excerpt(given.unwrap_or_default())),
                ));
            }
            let parent = node
                .map(|node| self.of_node(node, models))
                .or_else(|| from_batch.map(|(heritage, _)| heritage.clone()));
            // The parents' own inbreeding stands in for their progeny's, which enters only through the polygenic weight.
            mean.variance += parent.as_ref().map_or(1.0, |parent| parent.variance.max(1.0)) / 2.0;
            let Some(parent) = parent else { continue };
            add_scaled(&mut mean.polygenic, 0.5, &parent.polygenic);
            add_scaled(&mut mean.group, 0.5, &parent.group);
            add_scaled(&mut mean.pedigree_reliability, 0.25, &parent.pedigree_reliability);
            sampling -= parent.variance / 4.0;
        }
        (mean, sampling)
    }

    /// Where a rule made the groups, an unknown parent belongs to the latest that fits.
    fn group_for(&self, role: usize, warnings: &mut Vec<Warning>) -> Option<usize> {
        let population = &self.relationships.population;
        let fits =
            |&group: &usize| population.source[group] == NONE && !population.ids.get(group).contains(ROLES[1 - role]);
        let group = (0..population.groups).rev().find(fits);
        let taken = group.map_or("has no group, and counts as 0; give a group's code instead".into(), |group| {
            format!("is taken from the group \"{}\"", population.ids.get(group))
        });
        warnings.extend(
            (population.groups > 0)
                .then(|| Warning::new("unknown_parent_group", format!("the unknown {} {taken}", ROLES[role]))),
        );
        group
    }

    /// What the new animal passes on, and its values.
    fn combine(&self, (mut own, sampling): (Heritage, f64), by_markers: &[f64]) -> (Heritage, Vec<f64>) {
        let mut values = own.group.clone();
        if let Form::Equations { scale, genotyped_scale, .. } = self.genomic.form {
            // Under meBLUP its pedigree equation and its genomic equation are averaged by their precisions.
            let (pedigree, genomic) = (
                genotyped_scale.map_or(0.0, |factor| (factor * sampling).recip()),
                (scale * self.genomic.weight).recip(),
            );
            own.polygenic
                .iter_mut()
                .zip(by_markers)
                .for_each(|(mean, markers)| *mean = (pedigree * *mean + genomic * markers) / (pedigree + genomic));
        } else {
            add_scaled(&mut values, 1.0, by_markers);
        }
        add_scaled(&mut values, 1.0, &own.polygenic);
        (own, values)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::genetics::dense_reference::{Dense, genomic_relationships};
    use crate::genetics::fixtures::{ANIMALS, Case, genotypes, id};
    use crate::numerics::dense::inverse;

    /// Takes the genotypes of the youngest animals out of a case, to come back as new ones under other names.
    fn split(case: Case) -> (Case, Vec<(usize, Vec<u8>)>) {
        let (mut new, kept): (Vec<_>, Vec<_>) =
            case.calls.iter().cloned().partition(|(animal, _)| *animal >= ANIMALS - 6);
        new.sort();
        let mut case = Case { calls: kept, ..case };
        case.inputs.genotypes = vec![genotypes(&case.calls)];
        (case, new)
    }

    fn predictor(case: &Case) -> (Predictor, Matrix) {
        let study = case.study().unwrap();
        let fit = Fit::new(&study, case.solve(&study).unwrap()).unwrap();
        let nodes: Vec<u32> =
            (0..ANIMALS).map(|animal| study.relationships.population.ids.find(&id(animal)).unwrap()).collect();
        let values = fit.values.gather(&nodes);
        (Predictor::new(study.relationships, fit, study.design.components(), 0.8).unwrap(), values)
    }

    fn as_new(case: &Case, predictor: &Predictor, new: &[(usize, Vec<u8>)]) -> Vec<NewAnimal> {
        let name = |animal: usize| {
            if new.iter().any(|(own, _)| *own == animal) { format!("new-{animal}") } else { id(animal) }
        };
        let parent = |parent: Result<usize, usize>| Some(parent.map_or_else(|group| format!("-{}", group + 1), name));
        new.iter()
            .map(|(animal, calls)| NewAnimal {
                id: name(*animal),
                parents: case.parents[*animal].map(parent),
                calls: predictor.select_calls(calls),
            })
            .collect()
    }

    #[test]
    fn a_new_animal_gets_its_expectation_under_every_method_and_group_model() {
        let methods = ["auto", "ssgblup", "apy", "ssgtblup", "sssnpblup", "sspcblup", "auto", "apy", "auto"];
        for (seed, name) in methods.into_iter().enumerate() {
            let (case, new) = split(Case::random(seed as u64, 50).with_model(1).with_groups([0, 2, 3, 4][seed % 4]));
            let core = (name == "apy").then(|| json!({"animals": case.genotyped()[..12]}));
            let solver = if seed >= 6 { "direct" } else { "auto" };
            let case = case.with(json!({"method": {"name": name, "core": core, "variance_explained": (name == "sspcblup").then_some(1)}, "solver": {"name": solver}}));
            let ((predictor, values), fractions, count) =
                (predictor(&case), Dense::new(&case).fractions, case.calls.len());
            let groups = predictor.group_part.as_ref().map_or(Matrix::zeros(3, 2), |part| part.row_range(0..3));
            let rows = |calls: &[(usize, Vec<u8>)]| Vec::from_iter(calls.iter().map(|(animal, _)| *animal as u32));
            let (g, old) = (genomic_relationships(&case, &case.request(), &new), Vec::from_iter(0..count));
            let own = values.plus(-1.0, &fractions.times(&groups)).gather(&rows(&case.calls));
            let expected = g
                .submatrix(&Vec::from_iter(count..g.rows()), &old)
                .times(&inverse(&g.submatrix(&old, &old)).unwrap())
                .times(&own);
            let predictions =
                predictor.predict(as_new(&case, &predictor, &new), None, &[0.0; 2], &Progress::default()).unwrap();
            let found = Matrix::from_fn(new.len(), 2, |at, j| predictions[at].values[j].ebv);
            found.assert_close(&expected.plus(1.0, &fractions.times(&groups).gather(&rows(&new))), 2e-3);
        }
    }

    #[test]
    fn under_meblup_the_prediction_is_near_what_the_whole_model_gives() {
        let whole = Case::random(11, 60).with(json!({"method": {"name": "meblup", "allele_frequencies": "half"}}));
        let ((case, new), (_, values)) = (split(whole.clone()), predictor(&whole));
        let (predictor, _) = predictor(&case);
        let found: Vec<f64> = predictor
            .predict(as_new(&case, &predictor, &new), None, &[0.0], &Progress::default())
            .unwrap()
            .iter()
            .map(|one| one.values[0].ebv)
            .collect();
        let expected = values.gather(&Vec::from_iter(new.iter().map(|(animal, _)| *animal as u32)));
        Matrix::from_column(found).assert_close(&expected, 0.15);
    }

    #[test]
    fn one_animal_s_error_leaves_the_others_and_doubts_become_warnings() {
        let case = Case::random(1, 400);
        let ((predictor, _), (stranger, calls)) = (predictor(&case), case.calls[0].clone());
        let opposite: Vec<u8> = calls.iter().map(|&call| if call == MISSING { call } else { 2 - call }).collect();
        let animal = |calls: &[u8], sire: &str| NewAnimal {
            id: "calf".into(),
            parents: [Some(sire.into()), None],
            calls: predictor.select_calls(calls),
        };
        let batch = vec![
            animal(&calls[1..], "0"),
            animal(&[MISSING; 400], "0"),
            animal(&calls, "nobody"),
            animal(&opposite, &id(stranger)),
        ];
        let found = predictor.predict(batch, None, &[0.0], &Progress::default()).unwrap();
        assert!(
            found[0].error.as_ref().unwrap().detail.contains("399 calls")
                && found[1].error.as_ref().unwrap().detail.contains("0.0%")
        );
        let codes = |at: usize| Vec::from_iter(found[at].warnings.iter().map(|warning| warning.code.as_str()));
        assert_eq!(
            (codes(2), codes(3)),
            (vec!["unknown_parent", "no_reliabilities"], vec!["parent_conflict", "no_reliabilities"])
        );
        assert!(found[2].values[0].ebv.is_finite() && found[2].values[0].reliability.is_none());
    }
}
