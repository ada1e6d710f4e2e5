//! The animals of one evaluation: the herd book with its groups settled, and with every genotyped or recorded
//! animal that had no row. Groups come first, so that they are parents like any other.

use std::collections::BTreeMap;

use super::{Herdbook, NONE, Parents, ROLES, Sex, known, renumbered, renumbering};
use crate::genetics::data::{Date, Names};
use crate::genetics::identifiers::{is_negative_integer, is_word_for_unknown, whole_number};
use crate::genetics::request::{GroupRule, GroupSplit, UnknownParents};
use crate::problem::{Code, Problem, Result, excerpt};
use crate::warning::{Finding, Warning};

#[derive(Clone, Default)]
pub struct Population {
    /// Groups, then animals. A position in this list is called a node.
    pub ids: Names,
    pub groups: usize,
    pub parents: Vec<Parents>,
    pub sex: Vec<Option<Sex>>,
    pub born: Vec<Option<Date>>,
    /// Each node's place in the herd book, or `NONE`.
    pub source: Vec<u32>,
    /// What the herd book writes for an unknown parent, where that is no group of this model.
    pub unknown_codes: Vec<String>,
}

impl Population {
    /// With `kept`, the other animals of the herd book are left out and count as unknown parents.
    pub fn new(
        book: &Herdbook,
        unknown_parents: Option<&UnknownParents>,
        kept: Option<&[bool]>,
    ) -> Result<(Self, Vec<Warning>)> {
        let count = book.ids.len();
        let codes = group_codes(book, unknown_parents)?;
        let mut is_animal = kept.map_or_else(|| vec![true; count], <[bool]>::to_vec);
        for &code in &codes {
            is_animal[code as usize] = false;
        }
        let is_ignored =
            |&at: &usize| (is_stray_code(book, at) || book.is_unknown_code(at)) && !codes.contains(&(at as u32));
        let ignored: Vec<usize> = (0..count).filter(is_ignored).collect();
        let strays = ignored.iter().filter(|&&at| is_animal[at] && !book.is_unknown_code(at));
        let what = "Negative parent codes that are not groups of this model, taken as unknown parents";
        let strays = Warning::listing("group_code_ignored", what, strays.map(|&at| Finding::new(book.ids.get(at))));
        let mut warnings = Vec::from_iter(strays);
        for &at in &ignored {
            is_animal[at] = false;
        }

        book.check_dominant_parents(&is_animal)?;
        if !book.monoecious {
            check_roles(book, &is_animal)?;
        }

        let animals: Vec<u32> = (0..count as u32).filter(|&at| is_animal[at as usize]).collect();
        let rule = unknown_parents.and_then(|unknown| unknown.rule.as_ref());
        let by_rule =
            rule.map(|rule| assign_by_rule(book, &is_animal, rule, &mut warnings)).transpose()?.unwrap_or_default();
        let source: Vec<u32> = codes.iter().copied().chain(by_rule.values().map(|_| NONE)).chain(animals).collect();
        let groups = codes.len() + by_rule.len();
        let mut numbers = renumbering(&codes, count);
        (groups..source.len()).for_each(|node| numbers[source[node] as usize] = node as u32);
        let mut rule_names = by_rule.keys().map(|(_, name)| name.as_str());
        let name =
            |&at: &u32| if at == NONE { rule_names.next().unwrap_or_default() } else { book.ids.get(at as usize) };
        let parents =
            |&at: &u32| book.parents.get(at as usize).map_or([NONE; 2], |&parents| renumbered(parents, &numbers));
        let mut population = Self {
            ids: Names::from_distinct(source.iter().map(name).collect()),
            groups,
            parents: source.iter().map(parents).collect(),
            sex: source.iter().map(|&at| *book.sex.get(at as usize)?).collect(),
            born: source.iter().map(|&at| *book.born.get(at as usize)?).collect(),
            source,
            unknown_codes: ignored.iter().map(|&at| book.ids.get(at).into()).collect(),
        };
        for (group, ((_, name), links)) in by_rule.iter().enumerate() {
            if book.ids.find(name).is_some() {
                let detail = format!("the rule makes a group \"{name}\", which is also an animal's identifier");
                return Err(Problem::request("model.unknown_parents.rule", detail));
            }
            links.iter().for_each(|&(animal, role)| population.parents[numbers[animal] as usize][role] = group as u32);
        }
        Ok((population, warnings))
    }

    pub fn len(&self) -> usize {
        self.parents.len()
    }

    pub fn animals(&self) -> std::ops::Range<usize> {
        self.groups..self.len()
    }

    pub fn find_animal(&self, id: &str) -> Option<usize> {
        self.ids.find(id).map(|node| node as usize).filter(|&node| node >= self.groups)
    }

    /// Whether an identifier of the records means that the animal is unknown.
    pub fn means_unknown(&self, id: &str) -> bool {
        let code = whole_number(id).unwrap_or(id);
        self.ids.find(id).is_none() && (is_word_for_unknown(id) || self.unknown_codes.iter().any(|own| own == code))
    }

    /// Adds an animal without parents, unless it is there already.
    pub fn add_founder(&mut self, id: &str) -> u32 {
        let node = self.ids.intern(id);
        self.parents.resize(self.ids.len(), [NONE; 2]);
        self.sex.resize(self.ids.len(), None);
        self.born.resize(self.ids.len(), None);
        self.source.resize(self.ids.len(), NONE);
        node
    }

    /// The parents that are animals.
    pub fn animal_parents(&self) -> Vec<Parents> {
        let animal = |parent: u32| if (parent as usize) < self.groups { NONE } else { parent };
        self.parents.iter().map(|parents| parents.map(animal)).collect()
    }

    pub fn parent_id(&self, node: usize, role: usize) -> Option<&str> {
        Some(self.parents[node][role]).filter(|&parent| parent != NONE).map(|parent| self.ids.get(parent as usize))
    }

    pub fn birth_year(&self, node: usize) -> Option<i32> {
        self.born[node].map(|date| date.year.into())
    }
}

fn is_stray_code(book: &Herdbook, at: usize) -> bool {
    book.lines[at] == 0 && is_negative_integer(book.ids.get(at))
}

/// The places in the herd book of the codes that are groups.
fn group_codes(book: &Herdbook, unknown_parents: Option<&UnknownParents>) -> Result<Vec<u32>> {
    const PATH: &str = "model.unknown_parents.groups";
    let Some(unknown_parents) = unknown_parents.filter(|unknown| unknown.rule.is_none()) else { return Ok(Vec::new()) };
    let codes: Vec<u32> = match &unknown_parents.groups {
        Some(codes) => {
            let find = |(i, code): (usize, &String)| {
                let absent = format!("no animal has the group \"{}\" as a parent", excerpt(code));
                book.ids.find(code).ok_or_else(|| Problem::request(format!("{PATH}[{i}]"), absent))
            };
            codes.iter().enumerate().map(find).collect::<Result<_>>()?
        }
        None => {
            let mut codes: Vec<u32> =
                (0..book.ids.len() as u32).filter(|&at| is_negative_integer(book.ids.get(at as usize))).collect();
            codes.sort_by_key(|&at| std::cmp::Reverse(book.ids.get(at as usize).parse::<i64>().ok()));
            codes
        }
    };
    if codes.is_empty() {
        return Err(Problem::request(
            PATH,
            "the pedigree has no groups: list their codes, use negative integers, or give a rule",
        ));
    }
    match codes.iter().map(|&at| at as usize).find(|&at| book.parents[at] != [NONE; 2]) {
        Some(at) => {
            let problem =
                Problem::request(PATH, format!("{} has parents, so it cannot be a group", excerpt(book.ids.get(at))));
            Err(problem.in_file(&book.file).on_line(book.lines[at]).about([book.ids.get(at)]))
        }
        None => Ok(codes),
    }
}

/// Only a group may be both a sire and a dam.
fn check_roles(book: &Herdbook, is_animal: &[bool]) -> Result<()> {
    let mut first = vec![[NONE; 2]; is_animal.len()];
    for (animal, parents) in book.parents.iter().enumerate().rev() {
        (0..2)
            .filter(|&role| parents[role] != NONE)
            .for_each(|role| first[parents[role] as usize][role] = animal as u32);
    }
    let both = (0..first.len()).filter(|&at| is_animal[at] && !first[at].contains(&NONE));
    let fault = |at: usize| {
        let [id, sired, mothered] =
            [at, first[at][0] as usize, first[at][1] as usize].map(|at| excerpt(book.ids.get(at)));
        let detail = format!(
            "{id} is the sire of {sired} and the dam of {mothered}; if it is a group, name it in model.unknown_parents, \
             and else read the pedigree again with unknown_codes={id} or, for a species with selfing, monoecious=true"
        );
        let line = book.lines[first[at][1] as usize];
        Problem::new(Code::InvalidPedigree, detail).in_file(&book.file).on_line(line).about([id, sired, mothered])
    };
    Problem::all(both.map(fault).collect())
}

/// For each group, by period and name, the animals and roles that it stands in for.
type Assignment = BTreeMap<(usize, String), Vec<(usize, usize)>>;

fn assign_by_rule(
    book: &Herdbook,
    is_animal: &[bool],
    rule: &GroupRule,
    warnings: &mut Vec<Warning>,
) -> Result<Assignment> {
    const PATH: &str = "model.unknown_parents.rule";
    let mut years: Vec<Option<i32>> = book.born.iter().map(|born| born.map(|date| date.year.into())).collect();
    if !rule.birth_years.is_empty() && years.iter().all(Option::is_none) {
        return Err(Problem::request(PATH, "the pedigree has no birth dates").in_file(&book.file));
    }
    for animal in (0..years.len()).rev() {
        let Some(year) = years[animal].map(|year| year - i32::from(rule.generation_interval)) else { continue };
        for parent in known(book.parents[animal]).filter(|&parent| book.born[parent].is_none()) {
            years[parent] = Some(years[parent].map_or(year, |before| before.min(year)));
        }
    }
    let (mut assignment, mut guessed) = (Assignment::new(), Vec::new());
    for animal in (0..years.len()).filter(|&animal| is_animal[animal]) {
        let open =
            (0..2).filter(|&role| !is_animal.get(book.parents[animal][role] as usize).is_some_and(|&known| known));
        let period = rule.birth_years.partition_point(|&first| years[animal].is_none_or(|year| first <= year));
        if open.clone().next().is_some() && book.born[animal].is_none() && !rule.birth_years.is_empty() {
            let note =
                years[animal].map_or("put in the last period".into(), |year| format!("{year}, from its progeny"));
            guessed.push(Finding::new(book.ids.get(animal)).on_line(book.lines[animal]).noting(note));
        }
        for role in open {
            let kind = match (rule.by, book.sex[animal]) {
                (GroupSplit::None, _) => "parents".into(),
                (GroupSplit::Path, Some(sex)) => format!("{}s of {}s", ROLES[role], sex.name()),
                _ => format!("{}s", ROLES[role]),
            };
            let years = match (period.checked_sub(1).map(|at| rule.birth_years[at]), rule.birth_years.get(period)) {
                (None, None) => String::new(),
                (None, Some(end)) => format!(" before {end}"),
                (Some(start), None) => format!(" from {start}"),
                (Some(start), Some(end)) => format!(" {start}-{}", end - 1),
            };
            assignment.entry((period, format!("unknown {kind}{years}"))).or_default().push((animal, role));
        }
    }
    warnings.extend(Warning::listing(
        "birth_year_guessed",
        "Animals with an unknown parent whose birth year was guessed",
        guessed,
    ));
    Ok(assignment)
}
