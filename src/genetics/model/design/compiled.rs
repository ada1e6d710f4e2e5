//! The effects, their covariances and the records, ready for the equations.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::cross_product::{Kept, cross_product};
use super::effect::Effect;
use super::heritability::VarianceShares;
use super::records::Records;
use super::residual::Residual;
use crate::genetics::inputs::pedigree::NONE;
use crate::genetics::inputs::request::Model;
use crate::genetics::model::relationship::Relationships;
use crate::numerics::dense::inverse;
use crate::numerics::matrix::Matrix;
use crate::numerics::sparse::independent_columns;
use crate::problem::{Code, Problem, Result};
use crate::warning::Warning;

/// One kind of breeding value: a genetic term for a trait.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Component {
    pub term: String,
    #[serde(rename = "trait")]
    pub trait_name: String,
    /// The genetic variance.
    pub variance: f64,
    /// Its share of the variance of a record of weight 1, on the usual base. Each term of a random regression has that
    /// of the whole curve, averaged over the records.
    pub heritability: f64,
}

#[derive(Clone)]
pub struct Random {
    pub effect: Effect,
    /// Whether its levels are related, by H.
    pub is_genetic: bool,
    /// The places among terms × traits that are in the model. The others have variance 1, and touch
    /// no record.
    pub places: Vec<usize>,
    pub covariance: Matrix,
    pub precision: Matrix,
}

impl Random {
    fn new(effect: Effect) -> Self {
        let applies = effect.terms.iter().flat_map(|term| &term.applies);
        let places = applies
            .enumerate()
            .filter(|(_, applies)| **applies != 0.0)
            .map(|(place, _)| place)
            .collect();
        let identity = Matrix::identity(effect.width());
        Self {
            effect,
            is_genetic: false,
            places,
            covariance: identity.clone(),
            precision: identity,
        }
    }

    fn genetic(effect: Effect) -> Self {
        Self {
            is_genetic: true,
            ..Self::new(effect)
        }
    }

    fn set_covariance(&mut self, covariance: &[Vec<f64>]) -> Option<()> {
        for (&i, row) in self.places.iter().zip(covariance) {
            for (&j, &value) in self.places.iter().zip(row) {
                self.covariance[(i, j)] = value;
            }
        }
        self.precision = inverse(&self.covariance)?;
        Some(())
    }
}

#[derive(Clone)]
pub struct Design {
    pub traits: Vec<String>,
    pub y: Matrix,
    /// Each record's line in its file.
    pub lines: Vec<u32>,
    pub residual: Residual,
    pub fixed: Vec<Effect>,
    /// For each fixed coefficient, whether it is solved for. Those that depend on the others are
    /// held at 0.
    pub estimable: Vec<bool>,
    /// The random effects that are not genetic.
    pub others: Vec<Random>,
    /// Its levels are the population's nodes.
    pub genetic: Random,
    /// For each component.
    pub heritabilities: Vec<f64>,
    pub shares: VarianceShares,
    pub warnings: Vec<Warning>,
}

impl Design {
    pub fn new(mut records: Records, model: &Model, relationships: &Relationships) -> Result<Self> {
        records.number_animals(&relationships.population);
        records.report_missing_levels(&relationships.population);
        let Records {
            y,
            residual,
            fixed,
            others,
            genetic,
            lines,
            warnings,
        } = records;

        let shares = VarianceShares::new(
            others.iter().chain([&genetic]),
            &residual,
            relationships.base_scale(),
        );

        // Dependence is judged on plain counts, which weights and covariances would only blur.
        let counts = cross_product(
            &Vec::from_iter(&fixed),
            &residual.indicators(),
            Kept::default(),
        );
        let mut design = Self {
            traits: model.traits.clone(),
            estimable: independent_columns(&counts)?,
            others: others.into_iter().map(Random::new).collect(),
            genetic: Random::genetic(genetic),
            heritabilities: Vec::new(),
            shares,
            y,
            lines,
            residual,
            fixed,
            warnings,
        };
        design.set_covariances(model)?;
        Ok(design)
    }

    /// One trait with a mean and the genetic effect. Each record is a node, a value and a weight.
    pub fn for_proofs(
        records: impl Iterator<Item = (u32, f64, f64)>,
        nodes: usize,
        genetic: f64,
        residual: f64,
    ) -> Result<Self> {
        let (level, y, weights): (Vec<u32>, Vec<f64>, Vec<f64>) = records.collect();
        let mut errors = Residual::new(1);
        for weight in weights {
            errors.add_record(1, Some(weight));
        }

        let mut design = Self {
            traits: vec!["proof".into()],
            lines: vec![0; y.len()],
            residual: errors,
            fixed: vec![Effect::plain("mean", vec![0; y.len()], 1, vec![1.0])],
            estimable: vec![true],
            others: Vec::new(),
            genetic: Random::genetic(Effect::plain("animal", level, nodes, vec![1.0])),
            heritabilities: vec![genetic / (genetic + residual)],
            shares: VarianceShares::without_regressions(1.0),
            y: Matrix::from_column(y),
            warnings: Vec::new(),
        };

        let definite = design.genetic.set_covariance(&[vec![genetic]]).and(
            design
                .residual
                .set_covariance(&Matrix::from_column(vec![residual])),
        );
        definite.map(|()| design).ok_or_else(|| {
            Problem::new(
                Code::NotPositiveDefinite,
                "a variance of the model is not positive",
            )
        })
    }

    pub fn set_covariances(&mut self, model: &Model) -> Result<()> {
        self.heritabilities = self.shares.heritabilities(model);
        let mut others = self.others.iter_mut();
        let mut definite = self
            .residual
            .set_covariance(&Matrix::from_rows(&model.residual));
        for effect in &model.random {
            let target = if effect.genetic {
                Some(&mut self.genetic)
            } else {
                others.next()
            };
            definite =
                definite.and(target.and_then(|target| target.set_covariance(&effect.covariance)));
        }

        definite.ok_or_else(|| {
            Problem::new(
                Code::NotPositiveDefinite,
                "a covariance of the model is not positive definite",
            )
        })
    }

    pub fn records(&self) -> usize {
        self.y.rows()
    }

    /// The trait values that are not missing.
    pub fn observations(&self) -> usize {
        (0..self.records())
            .map(|record| self.residual.traits_of(record).len())
            .sum()
    }

    pub fn zeros(&self) -> Matrix {
        Matrix::zeros(self.records(), self.traits.len())
    }

    /// The genetic terms × traits that are in the model, in the order of `genetic.places`.
    pub fn components(&self) -> Vec<Component> {
        let component = |(&place, &heritability): (&usize, &f64)| Component {
            heritability,
            term: self.genetic.effect.terms[place / self.traits.len()]
                .name
                .clone(),
            trait_name: self.traits[place % self.traits.len()].clone(),
            variance: self.genetic.covariance[(place, place)],
        };
        self.genetic
            .places
            .iter()
            .zip(&self.heritabilities)
            .map(component)
            .collect()
    }

    /// The fixed effects, then the other random ones: the order of their equations.
    pub fn environment(&self) -> Vec<&Effect> {
        self.fixed
            .iter()
            .chain(self.others.iter().map(|other| &other.effect))
            .collect()
    }

    /// The genetic one last.
    pub fn random_effects(&self) -> impl Iterator<Item = &Random> {
        self.others.iter().chain([&self.genetic])
    }

    pub fn environment_size(&self) -> usize {
        self.environment().iter().map(|effect| effect.size()).sum()
    }

    /// W·u.
    pub fn genetic_records(&self, values: &Matrix) -> Matrix {
        let mut records = self.zeros();
        self.genetic
            .effect
            .add_to_records(values.data(), &mut records);
        records
    }

    /// The number of records of each node in the first genetic term.
    pub fn record_counts(&self) -> Vec<u32> {
        let mut counts = vec![0; self.genetic.effect.levels];
        for &node in self.genetic.effect.terms[0]
            .level
            .iter()
            .filter(|&&node| node != NONE)
        {
            counts[node as usize] += 1;
        }
        counts
    }
}
