//! Interbull's identifiers: breed (3), country (3), sex (1) and number (12, filled with zeros on
//! the left).

use std::collections::HashMap;

use super::{Export, IdentifierRule};
use crate::genetics::inputs::data::{Texts, is_missing};
use crate::genetics::inputs::pedigree::{NONE, Population, Sex};
use crate::problem::{Problem, Result, some_of};

pub const UNKNOWN: &str = "UUUUUUUUUUUUUUUUUUU";
const PATH: &str = "settings.identifiers";

/// A column of the pedigree, read by node.
pub struct Column<'a> {
    cells: Option<&'a Texts>,
    population: &'a Population,
}

impl<'a> Column<'a> {
    pub fn new(
        export: &'a Export,
        population: &'a Population,
        name: &Option<String>,
        path: &str,
    ) -> Result<Self> {
        let find = |name: &String| match export.herdbook {
            Some(book) => book.column(name, path),
            None => Err(Problem::request(path, "the evaluation has no pedigree")),
        };
        Ok(Self {
            cells: name.as_ref().map(find).transpose()?,
            population,
        })
    }

    pub fn get(&self, node: usize) -> Option<&'a str> {
        let position = Some(self.population.source[node]).filter(|&position| position != NONE)?;
        Some(self.cells?.get(position as usize)).filter(|text| !is_missing(text))
    }
}

fn letter(sex: Sex) -> char {
    if sex == Sex::Male { 'M' } else { 'F' }
}

fn is_valid(id: &str, sex: Option<Sex>) -> bool {
    let is_allowed = |letter: char| !matches!(letter, ';' | '~') && !letter.is_control();
    let fits_sex =
        |written: char| sex.map_or(matches!(written, 'M' | 'F'), |sex| written == letter(sex));
    id.chars().count() == 19
        && id.chars().all(is_allowed)
        && id.chars().nth(6).is_some_and(fits_sex)
}

impl IdentifierRule {
    fn apply(&self, id: &str, sex: Option<Sex>) -> Option<String> {
        if self.breed.len() != 3 || self.country.len() != 3 || is_valid(id, sex) {
            return None;
        }
        let number = id.strip_prefix(&self.strip_prefix).unwrap_or(id);
        Some(format!(
            "{}{}{}{number:0>12}",
            self.breed,
            self.country,
            letter(sex?)
        ))
    }
}

/// Fails with the animals, where there are any.
pub fn refuse(animals: Vec<&str>, what: &str, path: &str) -> Result<()> {
    if animals.is_empty() {
        return Ok(());
    }
    Err(Problem::data(format!(
        "{} animals {what}: {}",
        animals.len(),
        some_of(&animals)
    ))
    .at(path)
    .about(animals))
}

/// The identifiers of the given nodes: every one valid, and no two alike.
pub fn identifiers(
    export: &Export,
    population: &Population,
    nodes: &[usize],
) -> Result<HashMap<usize, String>> {
    let settings = &export.settings.identifiers;
    let column = Column::new(
        export,
        population,
        &settings.column,
        &format!("{PATH}.column"),
    )?;

    let mut found = HashMap::new();
    let mut invalid = Vec::new();
    for &node in nodes {
        let local_id = population.ids.get(node);
        let by_rule = || {
            settings
                .rule
                .as_ref()?
                .apply(local_id, population.sex[node])
        };
        let id = column
            .get(node)
            .map(String::from)
            .or_else(by_rule)
            .unwrap_or_else(|| local_id.into());

        if is_valid(&id, population.sex[node]) {
            found.insert(node, id);
        } else {
            invalid.push(local_id);
        }
    }

    let what = "have no identifier of 19 characters, without ; or ~, that fits their sex; give a \
        pedigree column or a rule (which needs the sex)";
    refuse(invalid, what, PATH)?;

    let mut uses = HashMap::<&String, usize>::new();
    for id in found.values() {
        *uses.entry(id).or_default() += 1;
    }
    let shared = nodes
        .iter()
        .filter(|node| uses[&found[node]] > 1)
        .map(|&node| population.ids.get(node));
    refuse(
        shared.collect(),
        "would share their identifier with another",
        PATH,
    )?;
    Ok(found)
}
