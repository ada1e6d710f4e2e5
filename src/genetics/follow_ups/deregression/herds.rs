//! The herd of each record, for counting the herds in which a sire has daughters.

use crate::genetics::inputs::data::{Names, Table, is_missing};
use crate::genetics::inputs::pedigree::NONE;
use crate::genetics::model::design::Design;
use crate::problem::{Result, excerpt};
use crate::warning::Warning;

pub struct Herds {
    pub column: String,
    /// `NONE` where the cell is empty.
    pub of_record: Vec<u32>,
}

impl Herds {
    /// From the column that is named, or else one called "herd", or else the fixed class with the
    /// most levels.
    pub fn new(
        table: &Table,
        design: &Design,
        name: Option<&str>,
        warnings: &mut Vec<Warning>,
    ) -> Result<Option<Self>> {
        let column = match name {
            Some(name) => Some(table.column(name, "herd")?),
            None => Self::guess_column(table, design, warnings),
        };
        let Some(column) = column else {
            return Ok(None);
        };

        let mut herds = Names::default();
        let herd_on_line = |&line: &u32| match table.columns[column].get(table.row_on_line(line)) {
            cell if is_missing(cell) => NONE,
            cell => herds.intern(cell),
        };
        Ok(Some(Self {
            column: table.header[column].clone(),
            of_record: design.lines.iter().map(herd_on_line).collect(),
        }))
    }

    fn guess_column(table: &Table, design: &Design, warnings: &mut Vec<Warning>) -> Option<usize> {
        let classes = design
            .fixed
            .iter()
            .filter(|effect| effect.labels.len() > 0 && effect.terms[0].covariate.is_none());
        let largest_class = classes
            .max_by_key(|effect| effect.levels)
            .and_then(|effect| table.find(&effect.terms[0].column));

        let taken = match (table.find("herd"), largest_class) {
            (Some(column), _) => format!(
                "herds are counted in the column {}",
                excerpt(&table.header[column])
            ),
            (None, Some(column)) => format!(
                "each level of {} counts as a herd, which overstates the herds if those are \
                 contemporary groups",
                excerpt(&table.header[column])
            ),
            (None, None) => "no herds are counted".into(),
        };

        let detail = format!(
            "No column of the records is named as the herd, so {taken}; the setting herd names \
             any column"
        );
        warnings.push(Warning::new("herd_not_named", detail));
        table.find("herd").or(largest_class)
    }
}
