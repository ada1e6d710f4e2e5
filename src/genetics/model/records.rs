//! The columns that a model uses, read from a table and checked. Animals are still only names here.

use std::collections::HashMap;

use super::{Effect, Residual, Term};
use crate::genetics::data::{Names, Table, is_missing, is_unknown};
use crate::genetics::identifiers;
use crate::genetics::pedigree::NONE;
use crate::genetics::request::{FixedEffect, Model, RandomEffect};
use crate::numerics::matrix::Matrix;
use crate::problem::{Problem, Result, excerpt};
use crate::warning::{Finding, Warning};

#[derive(Clone)]
pub struct Records {
    pub y: Matrix,
    pub residual: Residual,
    pub fixed: Vec<Effect>,
    pub others: Vec<Effect>,
    pub genetic: Effect,
    /// Each record's line in its file.
    pub lines: Vec<u32>,
    pub warnings: Vec<Warning>,
}

struct Reader<'a> {
    table: &'a Table,
    model: &'a Model,
    /// The column of the first genetic term, which names the animal in errors.
    animal: usize,
    rows: Vec<u32>,
    residual: Residual,
    warnings: Vec<Warning>,
}

impl Records {
    pub fn read(table: &Table, model: &Model) -> Result<Self> {
        Self::read_where(table, model, |_| true)
    }

    /// Reads only the rows that `wanted` accepts.
    pub fn read_where(table: &Table, model: &Model, wanted: impl Fn(usize) -> bool) -> Result<Self> {
        let genetic_at = model.random.iter().position(|effect| effect.genetic).unwrap_or_default();
        let animal = table
            .column(&model.genetic().all_terms()[0].column, &term_path(model.genetic(), genetic_at, 0, "column"))?;
        let residual = Residual { traits: model.traits.len(), ..Residual::default() };
        let mut reader = Reader { table, model, animal, rows: Vec::new(), residual, warnings: Vec::new() };
        let y = reader.traits(wanted)?;
        let mut fixed = Vec::new();
        let has_class =
            |j: usize| model.fixed.iter().any(|effect| effect.covariate.is_none() && model.applies(&effect.traits)[j]);
        let applies: Vec<f64> = (0..model.traits.len()).map(|j| f64::from(!has_class(j))).collect();
        if applies.contains(&1.0) {
            fixed.push(Effect::plain("mean", vec![0; y.rows()], 1, applies));
        }
        for (at, effect) in model.fixed.iter().enumerate() {
            fixed.push(reader.fixed(effect, &format!("model.fixed[{at}]"))?);
        }
        let mut others = model
            .random
            .iter()
            .enumerate()
            .map(|(at, effect)| reader.random(effect, at))
            .collect::<Result<Vec<_>>>()?;
        let genetic = others.remove(genetic_at);
        let lines = reader.rows.iter().map(|&row| table.lines[row as usize]).collect();
        Ok(Self { y, residual: reader.residual, fixed, others, genetic, lines, warnings: reader.warnings })
    }

    /// The animals of the first genetic term.
    pub fn recorded(&self) -> Names {
        let mut names = Names::default();
        let levels = self.genetic.terms[0].level.iter().filter(|&&level| level != NONE);
        levels.for_each(|&level| _ = names.intern(self.genetic.labels.get(level as usize)));
        names
    }
}

fn term_path(effect: &RandomEffect, at: usize, term: usize, field: &str) -> String {
    match effect.column {
        Some(_) => format!("model.random[{at}].{field}"),
        None => format!("model.random[{at}].terms[{term}].{field}"),
    }
}

impl Reader<'_> {
    fn blame(&self, problem: Problem, row: usize, column: usize) -> Problem {
        self.table.place(problem, row, column).about([self.table.columns[self.animal].get(row)])
    }

    fn number(&self, row: usize, column: usize) -> Result<Option<f64>> {
        self.table.number(row, column).map_err(|problem| self.blame(problem, row, column))
    }

    fn finding(&self, row: usize) -> Finding {
        Finding::new(self.table.columns[self.animal].get(row)).on_line(self.table.lines[row])
    }

    fn traits(&mut self, wanted: impl Fn(usize) -> bool) -> Result<Matrix> {
        let (table, model) = (self.table, self.model);
        let column = |(at, name): (usize, &String)| table.column(name, &format!("model.traits[{at}]"));
        let columns = model.traits.iter().enumerate().map(column).collect::<Result<Vec<_>>>()?;
        let weight = model.weight.as_ref().map(|name| table.column(name, "model.weight")).transpose()?;
        let (mut y, mut patterns, mut faults) = (Vec::new(), HashMap::new(), Vec::new());
        let (mut empty, mut weightless) = (Vec::new(), Vec::new());
        for row in (0..table.rows()).filter(|&row| wanted(row)) {
            let (start, mut pattern) = (y.len(), 0u64);
            for (j, &column) in columns.iter().enumerate() {
                let value = self.number(row, column).map_err(|fault| faults.push(fault)).unwrap_or_default();
                let value = value.filter(|value| Some(*value) != model.missing);
                pattern |= u64::from(value.is_some()) << j;
                y.push(value.unwrap_or(0.0));
            }
            if faults.len() > 1000 {
                break;
            }
            let weight = match weight.filter(|_| pattern != 0) {
                None => None,
                Some(column) => Some(self.number(row, column)?.filter(|weight| *weight >= 0.0).ok_or_else(|| {
                    self.blame(Problem::data("a record needs a weight that is not negative"), row, column)
                })?),
            };
            if pattern == 0 || weight == Some(0.0) {
                if pattern == 0 {
                    empty.push(self.finding(row))
                } else {
                    weightless.push(self.finding(row))
                }
                y.truncate(start);
                continue;
            }
            let next = patterns.len() as u32;
            let number = *patterns.entry(pattern).or_insert(next);
            if number == next {
                self.residual.observed.push((0..columns.len()).filter(|j| pattern >> j & 1 == 1).collect());
            }
            self.residual.patterns.push(number);
            self.residual.weights.extend(weight);
            self.rows.push(row as u32);
        }
        Problem::all(faults)?;
        if let Some(j) =
            (0..columns.len()).find(|j| !self.residual.observed.iter().any(|observed| observed.contains(j)))
        {
            let problem = Problem::data(format!("the trait {} has no records", excerpt(&model.traits[j])));
            return Err(problem.at(format!("model.traits[{j}]")).in_file(&table.file));
        }
        self.warnings.extend(Warning::listing(
            "row_without_traits",
            "Rows without any of the model's traits, skipped",
            empty,
        ));
        self.warnings.extend(Warning::listing("zero_weight", "Records with a weight of zero, skipped", weightless));
        Ok(Matrix::new(self.rows.len(), columns.len(), y))
    }

    /// A term with each record's level from `level`, which sees only the records that the term bears on.
    fn term(
        &self,
        traits: &Option<Vec<String>>,
        covariate: Option<usize>,
        mut level: impl FnMut(usize) -> Result<u32>,
    ) -> Result<Term> {
        let applies = self.model.applies(traits);
        let bears: Vec<bool> =
            self.residual.observed.iter().map(|observed| observed.iter().any(|&j| applies[j])).collect();
        let level = |(record, &row): (usize, &u32)| {
            if bears[self.residual.pattern(record)] { level(row as usize) } else { Ok(NONE) }
        };
        let level = self.rows.iter().enumerate().map(level).collect::<Result<Vec<u32>>>()?;
        let value = |column: usize, row: usize| {
            self.number(row, column)?
                .ok_or_else(|| self.blame(Problem::data("this record has no value for a covariate"), row, column))
        };
        let values = |column| {
            self.rows
                .iter()
                .zip(&level)
                .map(|(&row, &level)| if level == NONE { Ok(0.0) } else { value(column, row as usize) })
                .collect()
        };
        let covariate = covariate.map(values).transpose()?;
        Ok(Term {
            name: String::new(),
            column: String::new(),
            level,
            covariate,
            applies: applies.into_iter().map(f64::from).collect(),
        })
    }

    fn fixed(&self, effect: &FixedEffect, path: &str) -> Result<Effect> {
        let column = |name: &Option<String>, field| {
            name.as_ref().map(|name| self.table.column(name, &format!("{path}.{field}"))).transpose()
        };
        let (class, covariate, mut labels) =
            (column(&effect.class, "class")?, column(&effect.covariate, "covariate")?, Names::default());
        let mut term = self.term(&effect.traits, covariate, |row| {
            match class.map(|column| (column, self.table.columns[column].get(row))) {
                None => Ok(0),
                Some((column, text)) if is_missing(text) => {
                    Err(self.blame(Problem::data("this record has no level of a fixed effect"), row, column))
                }
                Some((_, text)) => Ok(labels.intern(text)),
            }
        })?;
        term.column = class.map_or(String::new(), |column| self.table.header[column].clone());
        let mut centre = 0.0;
        if let (None, Some(values)) = (class, &mut term.covariate) {
            let used = || values.iter().zip(&term.level).filter(|(_, level)| **level != NONE).map(|(value, _)| *value);
            // Counting from the first value makes the centred values of a constant exactly zero.
            let first = used().next().unwrap_or(0.0);
            centre = first + used().map(|value| value - first).sum::<f64>() / used().count().max(1) as f64;
            values.iter_mut().for_each(|value| *value -= centre);
        }
        let name =
            [&effect.covariate, &effect.class].into_iter().flatten().cloned().collect::<Vec<_>>().join(" within ");
        Ok(Effect { name, terms: vec![term], levels: labels.len().max(1), labels, centre })
    }

    fn random(&mut self, effect: &RandomEffect, at: usize) -> Result<Effect> {
        let (mut labels, mut terms) = (Names::default(), Vec::new());
        for (number, term) in effect.all_terms().into_iter().enumerate() {
            let column = self.table.column(&term.column, &term_path(effect, at, number, "column"))?;
            let covariate = term
                .covariate
                .as_ref()
                .map(|name| self.table.column(name, &term_path(effect, at, number, "covariate")));
            let mut without = Vec::new();
            let built = self.term(&term.traits, covariate.transpose()?, |row| {
                let text = self.table.columns[column].get(row);
                if let Some(problem) = identifiers::damage(text) {
                    return Err(self.table.place(problem, row, column));
                }
                without.extend(is_unknown(text).then(|| self.finding(row)));
                Ok(if is_unknown(text) { NONE } else { labels.intern(text) })
            })?;
            let what = format!("Records without a level of {} ({}), which get nothing from it", effect.name, term.name);
            self.warnings.extend(Warning::listing("record_without_level", &what, without));
            terms.push(Term { name: term.name, column: self.table.header[column].clone(), ..built });
        }
        Ok(Effect { name: effect.name.clone(), terms, levels: labels.len(), labels, centre: 0.0 })
    }
}
