//! Where a table has the columns that a model names.

use crate::genetics::inputs::data::Table;
use crate::genetics::inputs::request::{Model, RandomEffect};
use crate::problem::{Problem, Result, excerpt};
use crate::warning::Finding;

/// No measurement is this large. Some programs write such a number for a missing value.
const ABSURD: f64 = 1e30;

pub struct TermColumns {
    pub class: Option<usize>,
    pub covariate: Option<usize>,
    /// A bit for each trait that the term applies to.
    pub traits: u64,
}

pub struct Columns<'a> {
    pub table: &'a Table,
    pub traits: Vec<usize>,
    pub weight: Option<usize>,
    pub fixed: Vec<TermColumns>,
    /// For each random effect, its terms.
    pub random: Vec<Vec<TermColumns>>,
    genetic: Option<usize>,
}

fn term_path(effect: &RandomEffect, at: usize, term: usize) -> String {
    match effect.column {
        Some(_) => format!("model.random[{at}]"),
        None => format!("model.random[{at}].terms[{term}]"),
    }
}

impl<'a> Columns<'a> {
    pub fn new(table: &'a Table, model: &Model) -> Result<Self> {
        let trait_column =
            |(at, name): (usize, &String)| table.column(name, &format!("model.traits[{at}]"));
        let mut columns = Self {
            table,
            traits: model
                .traits
                .iter()
                .enumerate()
                .map(trait_column)
                .collect::<Result<_>>()?,
            weight: model
                .weight
                .as_ref()
                .map(|name| table.column(name, "model.weight"))
                .transpose()?,
            fixed: Vec::new(),
            random: Vec::new(),
            genetic: model.genetic_index(),
        };

        for (at, effect) in model.fixed.iter().enumerate() {
            let applies = model.applies(&effect.traits);
            columns.fixed.push(TermColumns {
                class: columns.find(&effect.class, &applies, format!("model.fixed[{at}].class"))?,
                covariate: columns.find(
                    &effect.covariate,
                    &applies,
                    format!("model.fixed[{at}].covariate"),
                )?,
                traits: as_bits(&applies),
            });
        }

        for (at, effect) in model.random.iter().enumerate() {
            let mut terms = Vec::new();
            for (number, term) in effect.all_terms().into_iter().enumerate() {
                let applies = model.applies(&term.traits);
                let path = term_path(effect, at, number);
                terms.push(TermColumns {
                    class: columns.find(&Some(term.column), &applies, format!("{path}.column"))?,
                    covariate: columns.find(
                        &term.covariate,
                        &applies,
                        format!("{path}.covariate"),
                    )?,
                    traits: as_bits(&applies),
                });
            }
            columns.random.push(terms);
        }

        Ok(columns)
    }

    /// A trait that explains itself leaves nothing for the breeding values.
    fn find(&self, name: &Option<String>, applies: &[bool], path: String) -> Result<Option<usize>> {
        let Some(name) = name else { return Ok(None) };
        let column = self.table.column(name, &path)?;
        let mut own_traits = self
            .traits
            .iter()
            .zip(applies)
            .filter(|(_, applies)| **applies);

        if let Some((&trait_column, _)) = own_traits.find(|(trait_column, _)| {
            self.table.columns[**trait_column] == self.table.columns[column]
        }) {
            let detail = format!(
                "{} holds the trait {} itself, and would explain all of it; limit this effect to \
                 the other traits",
                excerpt(name),
                excerpt(&self.table.header[trait_column])
            );
            return Err(Problem::request(path, detail));
        }
        Ok(Some(column))
    }

    pub fn genetic_terms(&self) -> &[TermColumns] {
        self.genetic.map_or(&[], |at| &self.random[at])
    }

    pub fn is_genetic(&self, column: Option<usize>) -> bool {
        self.genetic_terms().iter().any(|term| term.class == column)
    }

    pub fn all_terms(&self) -> impl Iterator<Item = &TermColumns> {
        self.fixed.iter().chain(self.random.iter().flatten())
    }

    /// What a row is called in messages: its animal, or else its first cell.
    fn name(&self, row: usize) -> &str {
        let column = self.genetic_terms().first().and_then(|term| term.class);
        self.table.columns[column.unwrap_or(0)].get(row)
    }

    pub fn blame(&self, problem: Problem, row: usize, column: usize) -> Problem {
        self.table
            .locate(problem, row, column)
            .about([self.name(row)])
    }

    pub fn finding(&self, row: usize) -> Finding {
        Finding::new(self.name(row)).on_line(self.table.lines[row])
    }

    pub fn number(&self, row: usize, column: usize) -> Result<Option<f64>> {
        let value = self
            .table
            .number(row, column)
            .map_err(|problem| self.blame(problem, row, column))?;
        if value.is_some_and(|value| value.abs() >= ABSURD) {
            let text = excerpt(self.table.columns[column].get(row));
            let detail = format!(
                "\"{text}\" cannot be a measurement; write a missing value as NA or as an empty \
                 cell"
            );
            return Err(self.blame(Problem::data(detail), row, column));
        }
        Ok(value)
    }
}

fn as_bits(applies: &[bool]) -> u64 {
    applies
        .iter()
        .enumerate()
        .map(|(j, &applies)| u64::from(applies) << j)
        .sum()
}
