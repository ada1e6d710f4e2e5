//! A genetic base: the animals whose mean value is made zero.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::genetics::inputs::pedigree::{Population, Sex};
use crate::numerics::matrix::Matrix;
use crate::problem::{Problem, Result, some_of};

/// A list of animals, or all those of some birth years and one sex.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Base {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub animals: Option<Vec<String>>,
    /// The first birth year that counts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub born_from: Option<i32>,
    /// The last.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub born_to: Option<i32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sex: Option<Sex>,
}

impl Base {
    /// The nodes that it means. `path` is its place in the request.
    pub fn nodes(&self, population: &Population, path: &str) -> Result<Vec<u32>> {
        let by_year = self.born_from.is_some() || self.born_to.is_some();
        let mut nodes: Vec<u32> = match &self.animals {
            Some(_) if by_year || self.sex.is_some() => {
                let detail = "give either a list of animals, or birth years and a sex";
                return Err(Problem::request(path, detail));
            }
            Some(ids) => {
                let absent: Vec<&String> = ids
                    .iter()
                    .filter(|id| population.find_animal(id).is_none())
                    .collect();
                if !absent.is_empty() {
                    let detail = format!("these are not in the evaluation: {}", some_of(&absent));
                    return Err(Problem::request(format!("{path}.animals"), detail).about(absent));
                }
                ids.iter()
                    .filter_map(|id| population.ids.find(id))
                    .collect()
            }
            None => {
                let years = self.born_from.unwrap_or(i32::MIN)..=self.born_to.unwrap_or(i32::MAX);
                let fits = |&node: &usize| {
                    (!by_year
                        || population
                            .birth_year(node)
                            .is_some_and(|year| years.contains(&year)))
                        && self.sex.is_none_or(|sex| population.sex[node] == Some(sex))
                };
                population
                    .animals()
                    .filter(fits)
                    .map(|node| node as u32)
                    .collect()
            }
        };

        nodes.sort_unstable();
        nodes.dedup();
        if nodes.is_empty() {
            Err(Problem::request(
                path,
                "no animal of the evaluation fits; check that its pedigree has birth dates and \
                 sexes",
            ))
        } else {
            Ok(nodes)
        }
    }

    /// The base animals' mean in each column.
    pub fn values(&self, population: &Population, values: &Matrix, path: &str) -> Result<Vec<f64>> {
        let nodes = self.nodes(population, path)?;
        Ok(values
            .gather(&nodes)
            .scaled((nodes.len() as f64).recip())
            .column_sums())
    }
}
