//! The columns that a model uses, read from a table and checked. Animals are still only names here.

use super::columns::{Columns, TermColumns};
use super::incomplete::Gaps;
use super::levels::{merge_similar, similar_levels};
use super::{Effect, Residual, Term, doubts};
use crate::genetics::inputs::data::{Names, Table, is_unknown};
use crate::genetics::inputs::identifiers;
use crate::genetics::inputs::pedigree::NONE;
use crate::genetics::inputs::request::{
    FixedEffect, IncompleteRecords, Model, RandomEffect, SimilarLevels,
};
use crate::numerics::matrix::Matrix;
use crate::problem::{Problem, Result, excerpt};
use crate::warning::{Finding, Warning};

/// Reading stops after so many faults.
const MOST_FAULTS: usize = 1000;

#[derive(Clone)]
pub struct Records {
    pub y: Matrix,
    pub residual: Residual,
    pub fixed: Vec<Effect>,
    pub others: Vec<Effect>,
    /// Where the model has none, one that bears on no record.
    pub genetic: Effect,
    /// Each record's line in its file.
    pub lines: Vec<u32>,
    pub warnings: Vec<Warning>,
}

struct Reader<'a> {
    columns: Columns<'a>,
    model: &'a Model,
    /// Each record's row of the table.
    rows: Vec<u32>,
    /// The rows that have none of the traits.
    unrecorded: Vec<usize>,
    residual: Residual,
    warnings: Vec<Warning>,
}

impl Records {
    pub fn read(table: &Table, model: &Model) -> Result<Self> {
        Self::read_where(table, model, |_| true)
    }

    /// Reads only the rows that `wanted` accepts.
    pub fn read_where(
        table: &Table,
        model: &Model,
        wanted: impl Fn(usize) -> bool,
    ) -> Result<Self> {
        let mut reader = Reader {
            columns: Columns::new(table, model)?,
            model,
            rows: Vec::new(),
            unrecorded: Vec::new(),
            residual: Residual::new(model.traits.len()),
            warnings: Vec::new(),
        };
        let y = reader.read_traits(wanted)?;
        let fixed = reader.fixed_effects()?;

        let mut others = Vec::new();
        for (at, effect) in model.random.iter().enumerate() {
            others.push(reader.random_effect(effect, at)?);
        }
        let genetic = match model.genetic_index() {
            Some(at) => others.remove(at),
            None => reader.no_genetic_effect(),
        };

        let lines = reader
            .rows
            .iter()
            .map(|&row| table.lines[row as usize])
            .collect();
        Ok(Self {
            y,
            residual: reader.residual,
            fixed,
            others,
            genetic,
            lines,
            warnings: reader.warnings,
        })
    }

    /// Adds the warnings that take a pass over the table and change no result.
    pub fn add_doubts(&mut self, table: &Table, model: &Model) -> Result<()> {
        let found = doubts::about(self, &Columns::new(table, model)?, model);
        self.warnings.extend(found);
        Ok(())
    }

    /// The animals of the first genetic term.
    pub fn recorded(&self) -> Names {
        let mut names = Names::default();
        for &level in self.genetic.terms[0]
            .level
            .iter()
            .filter(|&&level| level != NONE)
        {
            names.intern(self.genetic.labels.get(level as usize));
        }
        names
    }
}

impl Reader<'_> {
    /// Settles which rows are records, and returns their traits.
    fn read_traits(&mut self, wanted: impl Fn(usize) -> bool) -> Result<Matrix> {
        let table = self.columns.table;
        let traits = self.columns.traits.len();
        let skips_incomplete = self.model.incomplete_records == Some(IncompleteRecords::Skip);
        let mut gaps = Gaps::new(&self.columns, self.model);

        let mut y = Vec::new();
        let mut values = vec![0.0; traits];
        let mut faults = Vec::new();
        let mut weightless = Vec::new();
        for row in (0..table.rows()).filter(|&row| wanted(row)) {
            let observed = self.read_row(row, &mut values, &mut faults);
            if faults.len() > MOST_FAULTS {
                break;
            }

            if observed == 0 {
                self.unrecorded.push(row);
                continue;
            }

            let weight = self.weight(row)?;
            if weight == Some(0.0) {
                weightless.push(self.columns.finding(row));
                continue;
            }

            let pattern = gaps.usable_traits(&self.columns, row, observed);
            if pattern == 0 {
                continue;
            }

            let is_observed = |&j: &usize| pattern >> j & 1 == 1;
            y.extend((0..traits).map(|j| if is_observed(&j) { values[j] } else { 0.0 }));
            self.residual.add_record(pattern, weight);
            self.rows.push(row as u32);
        }

        Problem::all(faults)?;
        self.warnings
            .extend(gaps.settle(&self.columns, skips_incomplete)?);
        self.check_every_trait_has_records()?;
        let unrecorded = self.unrecorded.iter().map(|&row| self.columns.finding(row));
        let what = "Rows without any of the model's traits, skipped";
        self.warnings
            .extend(Warning::listing("row_without_traits", what, unrecorded));
        self.warnings.extend(Warning::listing(
            "zero_weight",
            "Records with a weight of zero, skipped",
            weightless,
        ));
        Ok(Matrix::new(self.rows.len(), traits, y))
    }

    /// Returns a bit for each trait that the row has.
    fn read_row(&self, row: usize, values: &mut [f64], faults: &mut Vec<Problem>) -> u64 {
        let mut observed = 0;
        for (j, &column) in self.columns.traits.iter().enumerate() {
            match self.columns.number(row, column) {
                Ok(Some(value)) if Some(value) != self.model.missing => {
                    values[j] = value;
                    observed |= 1 << j;
                }
                Ok(_) => {}
                Err(fault) => faults.push(fault),
            }
        }
        observed
    }

    fn weight(&self, row: usize) -> Result<Option<f64>> {
        let Some(column) = self.columns.weight else {
            return Ok(None);
        };
        match self.columns.number(row, column)? {
            Some(weight) if weight >= 0.0 => Ok(Some(weight)),
            _ => Err(self.columns.blame(
                Problem::data("a record needs a weight that is not negative"),
                row,
                column,
            )),
        }
    }

    fn check_every_trait_has_records(&self) -> Result<()> {
        let has_records = |&j: &usize| self.residual.has_together(j, j);
        let Some(j) = (0..self.model.traits.len()).find(|j| !has_records(j)) else {
            return Ok(());
        };
        let problem = Problem::data(format!(
            "the trait {} has no records",
            excerpt(&self.model.traits[j])
        ));
        Err(problem
            .at(format!("model.traits[{j}]"))
            .in_file(&self.columns.table.file))
    }

    /// A term with each record's level from `level_of`, which sees only the rows that the term
    /// bears on.
    fn term(
        &self,
        columns: &TermColumns,
        mut level_of: impl FnMut(usize) -> Result<u32>,
    ) -> Result<Term> {
        let mut term = Term {
            name: String::new(),
            column: columns.class.map_or(String::new(), |column| {
                self.columns.table.header[column].clone()
            }),
            level: Vec::with_capacity(self.rows.len()),
            covariate: columns
                .covariate
                .map(|_| Vec::with_capacity(self.rows.len())),
            applies: (0..self.model.traits.len())
                .map(|j| f64::from(columns.traits >> j & 1 == 1))
                .collect(),
        };

        for (record, row) in self.rows.iter().map(|&row| row as usize).enumerate() {
            let bears = term.applies_to_any(self.residual.traits_of(record));
            term.level.push(if bears { level_of(row)? } else { NONE });
            if let (Some(values), Some(column)) = (&mut term.covariate, columns.covariate) {
                let value = if bears {
                    self.columns.number(row, column)?
                } else {
                    None
                };
                values.push(value.unwrap_or(0.0));
            }
        }

        Ok(term)
    }

    /// With a mean first, for the traits that have no class.
    fn fixed_effects(&mut self) -> Result<Vec<Effect>> {
        let model = self.model;
        let has_class = |j: usize| {
            model
                .fixed
                .iter()
                .any(|effect| effect.covariate.is_none() && model.applies(&effect.traits)[j])
        };
        let needs_mean: Vec<f64> = (0..model.traits.len())
            .map(|j| f64::from(!has_class(j)))
            .collect();

        let mut effects = Vec::new();
        if needs_mean.contains(&1.0) {
            effects.push(Effect::plain(
                "mean",
                vec![0; self.rows.len()],
                1,
                needs_mean,
            ));
        }
        for (at, effect) in model.fixed.iter().enumerate() {
            let mut effect = self.fixed_effect(effect, &self.columns.fixed[at])?;
            self.settle_similar_levels(&mut effect);
            effects.push(effect);
        }
        Ok(effects)
    }

    fn fixed_effect(&self, effect: &FixedEffect, columns: &TermColumns) -> Result<Effect> {
        let cells = columns
            .class
            .map(|column| &self.columns.table.columns[column]);
        let mut labels = Names::default();
        let mut term = self.term(columns, |row| {
            Ok(cells.map_or(0, |cells| labels.intern(cells.get(row))))
        })?;
        let centre = if cells.is_none() {
            centre_covariate(&mut term)
        } else {
            0.0
        };

        let parts: Vec<&str> = [&effect.covariate, &effect.class]
            .into_iter()
            .flatten()
            .map(String::as_str)
            .collect();
        Ok(Effect {
            name: parts.join(" within "),
            terms: vec![term],
            levels: labels.len().max(1),
            labels,
            centre,
        })
    }

    fn random_effect(&mut self, effect: &RandomEffect, at: usize) -> Result<Effect> {
        let table = self.columns.table;
        let mut labels = Names::default();
        let mut level_of = |row: usize, column: usize| {
            let text = table.columns[column].get(row);
            match identifiers::damage(text) {
                Some(problem) => Err(table.locate(problem, row, column)),
                None => Ok(if is_unknown(text) {
                    NONE
                } else {
                    labels.intern(text)
                }),
            }
        };

        let mut terms = Vec::new();
        for (given, columns) in effect.all_terms().into_iter().zip(&self.columns.random[at]) {
            let column = columns.class.expect("a random term has a column");
            terms.push(Term {
                name: given.name,
                ..self.term(columns, |row| level_of(row, column))?
            });
            if effect.genetic && self.model.keep_unrecorded {
                for &row in self.unrecorded.iter() {
                    level_of(row, column).map(drop)?;
                }
            }
        }

        let mut compiled = Effect {
            name: effect.name.clone(),
            terms,
            levels: labels.len(),
            labels,
            centre: 0.0,
        };
        // Identifiers of animals are matched with the pedigree, and never merged.
        let names_animals = |term: &TermColumns| self.columns.is_genetic(term.class);
        if !self.columns.random[at].iter().any(names_animals) {
            self.settle_similar_levels(&mut compiled);
        }
        Ok(compiled)
    }

    fn no_genetic_effect(&self) -> Effect {
        let mut effect = Effect::plain(
            "",
            vec![NONE; self.rows.len()],
            1,
            vec![1.0; self.model.traits.len()],
        );
        effect.labels.intern("no animal");
        effect
    }

    fn settle_similar_levels(&mut self, effect: &mut Effect) {
        let similar = similar_levels(&effect.labels);
        let finding = |&(level, first): &(u32, u32)| {
            let record = effect.terms[0]
                .level
                .iter()
                .position(|&other| other == level);
            let line = record.map_or(0, |record| {
                self.columns.table.lines[self.rows[record] as usize]
            });
            let note = format!(
                "like \"{}\" of {}",
                effect.labels.get(first as usize),
                effect.name
            );
            Finding::new(effect.labels.get(level as usize))
                .on_line(line)
                .noting(note)
        };
        let findings = Vec::from_iter(similar.iter().map(finding));

        let mut what = format!(
            "Levels of {} that differ from another only in case, blanks or the spelling of a \
             number, ",
            effect.name
        );
        if self.model.similar_levels == Some(SimilarLevels::Merge) {
            merge_similar(effect, &similar);
            what += "merged with it";
        } else {
            what += "kept apart unless model.similar_levels is merge";
        }
        self.warnings
            .extend(Warning::listing("similar_levels", &what, findings));
    }
}

/// Keeps a plain covariate apart from the mean. Returns what was subtracted.
fn centre_covariate(term: &mut Term) -> f64 {
    let Some(values) = &mut term.covariate else {
        return 0.0;
    };
    let used = values
        .iter()
        .zip(&term.level)
        .filter(|(_, level)| **level != NONE)
        .map(|(value, _)| *value);

    // Counting from the first value makes the centred values of a constant exactly zero.
    let first = used.clone().next().unwrap_or(0.0);
    let centre =
        first + used.clone().map(|value| value - first).sum::<f64>() / used.count().max(1) as f64;
    for value in values {
        *value -= centre;
    }
    centre
}
