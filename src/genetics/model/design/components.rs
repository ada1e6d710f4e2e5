//! The kinds of value that an evaluation reports: each genetic term for each trait, and then the
//! indexes.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Chance, Design, ProgenyChances};
use crate::genetics::inputs::request::{INDEX, Model};
use crate::numerics::matrix::Matrix;
use crate::numerics::small::quadratic_form;

/// One kind of breeding value: a genetic term for a trait, or an index.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Component {
    pub term: String,
    #[serde(rename = "trait")]
    pub trait_name: String,
    /// The genetic variance.
    pub variance: f64,
    /// Its share of the variance of a record of weight 1, on the usual base. Each term of a random regression has that
    /// of the whole curve, averaged over the records. An index has its share of the same sum of records.
    pub heritability: f64,
    /// For a threshold trait: how a value becomes the chances of the categories.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub chances: Option<ProgenyChances>,
}

impl Component {
    /// Those that a model will have, for checking names before it is compiled. They have no
    /// variances.
    pub fn unscaled(model: &Model) -> Vec<Self> {
        let named = |term: &str, trait_name: &str| Self {
            term: term.into(),
            trait_name: trait_name.into(),
            variance: f64::NAN,
            heritability: f64::NAN,
            chances: None,
        };
        let terms = model.genetic().all_terms();
        let traits = &model.traits;
        let places = model.covariance_places(model.genetic()).into_iter();
        places
            .map(|place| {
                named(
                    &terms[place / traits.len()].name,
                    &traits[place % traits.len()],
                )
            })
            .chain(model.indexes.iter().map(|index| named(INDEX, &index.name)))
            .collect()
    }

    /// Empty unless it is a threshold trait's.
    pub fn chances_of(&self, value: f64) -> Vec<Chance> {
        self.chances
            .as_ref()
            .map_or(Vec::new(), |chances| chances.of(value))
    }

    /// For values from which a genetic base has been subtracted.
    pub fn shift(&mut self, base: f64) {
        if let Some(chances) = &mut self.chances {
            chances.average -= base;
        }
    }
}

impl Design {
    pub(super) fn set_components(&mut self, model: &Model) {
        let traits = self.traits.len();
        let genetic = &self.genetic;
        let mut columns =
            Matrix::unit_columns(genetic.effect.width(), genetic.places.iter().copied())
                .transposed()
                .to_rows();

        self.components.clear();
        for (&place, heritability) in genetic.places.iter().zip(self.shares.heritabilities(model)) {
            self.components.push(Component {
                term: genetic.effect.terms[place / traits].name.clone(),
                trait_name: self.traits[place % traits].clone(),
                variance: genetic.covariance[(place, place)],
                heritability,
                chances: None,
            });
        }

        for index in &model.indexes {
            let weights = index.weights(model);
            self.components.push(Component {
                term: INDEX.into(),
                trait_name: index.name.clone(),
                variance: quadratic_form(genetic.covariance.data(), &weights),
                heritability: self.shares.index_heritability(model, index),
                chances: None,
            });
            columns.push(weights);
        }

        self.combinations = Matrix::from_rows(&columns);
    }

    pub fn components(&self) -> Vec<Component> {
        self.components.clone()
    }

    /// A component's weight on each of the genetic terms × traits.
    pub fn weights_of(&self, component: usize) -> &[f64] {
        self.combinations.row(component)
    }

    /// The genetic terms × traits that a component is made of.
    pub fn places_of(&self, component: usize) -> Vec<usize> {
        let weights = self.weights_of(component);
        (0..weights.len())
            .filter(|&place| weights[place] != 0.0)
            .collect()
    }

    pub fn is_index(&self, component: usize) -> bool {
        component >= self.genetic.places.len()
    }

    /// From a column for each of the genetic terms × traits to one for each component.
    pub fn in_components(&self, values: Matrix) -> Matrix {
        if self.combinations == Matrix::identity(values.cols()) {
            values
        } else {
            values.times_transposed(&self.combinations)
        }
    }

    /// The residual variance of a record of weight 1. An index has no records, so it gets the one
    /// that gives its heritability.
    pub fn unit_variance(&self, component: usize) -> f64 {
        if !self.is_index(component) {
            return self
                .residual
                .variance(self.genetic.places[component] % self.traits.len());
        }

        let Component {
            variance,
            heritability,
            ..
        } = self.components[component];
        self.shares.base_scale * variance * (heritability.recip() - 1.0)
    }
}
