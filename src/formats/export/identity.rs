//! Interbull's identifiers: breed (3), country (3), sex (1) and number (12, filled with zeros on the left).

use std::collections::HashMap;

use super::Export;
use crate::genetics::data::{Texts, is_missing};
use crate::genetics::pedigree::{NONE, Sex};
use crate::problem::{Problem, Result, some_of};

pub const UNKNOWN: &str = "UUUUUUUUUUUUUUUUUUU";

/// A column of the pedigree, read by node.
pub struct Column<'a>(Option<&'a Texts>, &'a [u32]);

impl<'a> Column<'a> {
    pub fn new(export: &'a Export, name: &Option<String>, path: &str) -> Result<Self> {
        let find = |name: &String| {
            export.herdbook.ok_or_else(|| Problem::request(path, "the evaluation has no pedigree"))?.column(name, path)
        };
        Ok(Self(name.as_ref().map(find).transpose()?, &export.population.source))
    }

    pub fn get(&self, node: usize) -> Option<&'a str> {
        self.0
            .filter(|_| self.1[node] != NONE)
            .map(|texts| texts.get(self.1[node] as usize))
            .filter(|text| !is_missing(text))
    }
}

fn letter(sex: Sex) -> char {
    if sex == Sex::Male { 'M' } else { 'F' }
}

fn is_valid(id: &str, sex: Option<Sex>) -> bool {
    let plain = id.len() == 19 && id.bytes().all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit());
    plain && sex.map_or(id[6..].starts_with(['M', 'F']), |sex| id[6..].starts_with(letter(sex)))
}

/// Fails with the animals, where there are any.
pub fn refuse(animals: Vec<&str>, what: &str, path: &str) -> Result<()> {
    if animals.is_empty() {
        return Ok(());
    }
    Err(Problem::data(format!("{} animals {what}: {}", animals.len(), some_of(&animals))).at(path).about(animals))
}

/// The identifiers of the given nodes: every one valid, and no two alike.
pub fn identifiers(export: &Export, nodes: &[usize]) -> Result<HashMap<usize, String>> {
    const PATH: &str = "settings.identifiers";
    let (settings, population) = (&export.settings.identifiers, export.population);
    let column = Column::new(export, &settings.column, &format!("{PATH}.column"))?;
    let identifier = |node: usize| {
        let (own, sex) = (population.ids.get(node), population.sex[node]);
        let by_rule = || {
            let rule = settings
                .rule
                .as_ref()
                .filter(|rule| rule.breed.len() == 3 && rule.country.len() == 3 && !is_valid(own, sex))?;
            Some(format!(
                "{}{}{}{:0>12}",
                rule.breed,
                rule.country,
                letter(sex?),
                own.strip_prefix(&rule.strip_prefix).unwrap_or(own)
            ))
        };
        Some(column.get(node).map(String::from).or_else(by_rule).unwrap_or_else(|| own.into()))
            .filter(|id| is_valid(id, sex))
    };
    let found: HashMap<usize, String> = nodes.iter().filter_map(|&node| Some((node, identifier(node)?))).collect();
    let named = |wanted: &dyn Fn(usize) -> bool| {
        nodes.iter().filter(|&&node| wanted(node)).map(|&node| population.ids.get(node)).collect()
    };
    let what = "have no identifier of 19 capitals and digits that fits their sex; give a pedigree column or a rule (which needs the sex)";
    refuse(named(&|node| !found.contains_key(&node)), what, PATH)?;
    let mut uses = HashMap::<&String, usize>::new();
    found.values().for_each(|id| *uses.entry(id).or_default() += 1);
    refuse(named(&|node| uses[&found[&node]] > 1), "would share their identifier with another", PATH)?;
    Ok(found)
}
