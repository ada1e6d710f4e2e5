//! A design together with its animals' relationships.

use super::compiled::Design;
use crate::genetics::model::relationship::Relationships;
use crate::numerics::matrix::Matrix;

/// A design with the relationships of its animals: all that the equations need.
#[derive(Clone, Copy)]
pub struct MixedModel<'a> {
    pub design: &'a Design,
    pub relationships: &'a Relationships,
}

impl MixedModel<'_> {
    /// Values per node: genetic terms × traits.
    pub fn width(self) -> usize {
        self.design.genetic.effect.width()
    }

    /// The equations of fixed or random groups, by group and then by place.
    pub fn group_equations(self) -> usize {
        if self.relationships.has_group_effects() {
            self.relationships.population.groups * self.width()
        } else {
            0
        }
    }

    /// A column of W·P.
    pub fn group_column(self, equation: usize) -> Matrix {
        let mut unit = Matrix::zeros(self.relationships.population.groups, self.width());
        unit.data_mut()[equation] = 1.0;
        self.design
            .genetic_records(&self.relationships.group_part(&unit))
    }

    /// P'W'R⁻¹·records.
    pub fn group_sums(self, records: &[f64]) -> Vec<f64> {
        let by_animal = self
            .design
            .genetic
            .effect
            .sum_records(self.design.residual.inverse_times(records));
        self.relationships.group_sums(by_animal).into_data()
    }
}
