//! Values from outside, to deregress in place of an evaluation's.

use crate::genetics::inputs::data::Table;
use crate::genetics::inputs::pedigree::Population;
use crate::problem::{Problem, Result, some_of};

/// One trait's values, by node.
#[derive(Clone)]
pub struct Uploaded {
    pub values: Vec<Option<f64>>,
    /// Where the table has that column.
    pub weights: Option<Vec<f64>>,
}

/// For each of the traits.
pub fn read_values(
    table: &Table,
    population: &Population,
    traits: &[&str],
) -> Result<Vec<Uploaded>> {
    let find = |names: &[&str]| names.iter().find_map(|name| table.find(name));
    let weight_column = find(&["weight", "erc"]);
    let trait_column = find(&["trait"]);
    let needed = find(&["animal", "id"]).zip(find(&["ebv", "gebv", "value"]));
    let Some((animal_column, value_column)) =
        needed.filter(|_| trait_column.is_some() || traits.len() == 1)
    else {
        let detail = format!(
            "values need the columns animal and ebv, and trait where there are several; the \
             columns are {}",
            some_of(&table.header)
        );
        return Err(Problem::request("values", detail).in_file(&table.file));
    };

    let empty = Uploaded {
        values: vec![None; population.len()],
        weights: weight_column.map(|_| vec![0.0; population.len()]),
    };
    let mut uploaded = vec![empty; traits.len()];
    for row in 0..table.rows() {
        let id = table.columns[animal_column].get(row);
        let refuse =
            |column: usize, why: &str| table.locate(Problem::data(why), row, column).about([id]);
        let node = population
            .find_animal(id)
            .ok_or_else(|| refuse(animal_column, "this animal is not in the evaluation"))?;
        let trait_in = |column: usize| {
            let found = traits
                .iter()
                .position(|name| *name == table.columns[column].get(row));
            found.ok_or_else(|| refuse(column, "this is not a trait of the model"))
        };
        let Uploaded { values, weights } = &mut uploaded[trait_column.map_or(Ok(0), trait_in)?];

        let value = table.number(row, value_column)?;
        if values[node].is_some() {
            return Err(refuse(animal_column, "this animal has a value already"));
        }
        values[node] = value;
        if let Some((column, weights)) = weight_column.zip(weights.as_mut()) {
            weights[node] = table.number(row, column)?.unwrap_or(0.0);
            if weights[node] < 0.0 {
                return Err(refuse(column, "a weight cannot be negative"));
            }
        }
    }

    if uploaded
        .iter()
        .flat_map(|of_trait| &of_trait.values)
        .all(Option::is_none)
    {
        return Err(Problem::data("the table has no values").in_file(&table.file));
    }
    Ok(uploaded)
}
