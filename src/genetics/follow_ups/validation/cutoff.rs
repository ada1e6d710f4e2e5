//! Which records are the later ones, and the job's other options.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::genetics::follow_ups::base::Base;
use crate::genetics::inputs::data::{Date, DateOrder, Table};
use crate::genetics::inputs::request::Choices;
use crate::problem::{Problem, Result, excerpt};

/// Records whose value in `column` is greater than `after` are the later ones.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Cutoff {
    pub column: String,
    pub after: Moment,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(untagged, expecting = "expected a number, or a date as 2020-04-03")]
pub enum Moment {
    Number(f64),
    Date(chrono::NaiveDate),
}

impl Cutoff {
    /// For each row of the table, whether it is a later one.
    pub fn later_rows(&self, table: &Table) -> Result<Vec<bool>> {
        let column = table.column(&self.column, "cutoff.column")?;
        let is_later = |row: usize| {
            let text = table.columns[column].get(row);
            let later = match self.after {
                Moment::Number(last) => table.number(row, column)?.map(|value| value > last),
                Moment::Date(last) => {
                    let date = Date::parse(text, DateOrder::Dmy).filter(|date| {
                        Date::parse(text, DateOrder::Mdy).is_none_or(|other| other == *date)
                    });
                    date.zip(Date::parse(&last.to_string(), DateOrder::Dmy))
                        .map(|(date, last)| date > last)
                }
            };

            later.ok_or_else(|| {
                table.locate(
                    Problem::data(format!(
                        "\"{}\" cannot be placed before or after the cut-off",
                        excerpt(text)
                    )),
                    row,
                    column,
                )
            })
        };

        let later = (0..table.rows())
            .map(is_later)
            .collect::<Result<Vec<bool>>>()?;
        if later.contains(&true) && later.contains(&false) {
            Ok(later)
        } else {
            Err(Problem::request(
                "cutoff.after",
                "there must be records on both sides of the cut-off",
            ))
        }
    }
}

pub struct Options<'a> {
    pub cutoff: &'a Cutoff,
    pub focal: Option<&'a Base>,
    pub choose: &'a Choices,
    pub seed: u64,
    /// Deregressed proofs by node, for each component; without them, adjusted records are
    /// predicted.
    pub proofs: Option<Vec<Vec<Option<f64>>>>,
}
