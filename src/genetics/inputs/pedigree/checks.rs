//! The ways in which a pedigree contradicts itself. All are found in one go, and either refused or
//! cut.

use std::collections::HashSet;
use std::hash::BuildHasher;

use rayon::prelude::*;

use super::{Herdbook, NONE, Parents, ROLES, Repair, Sex, prefetch_ahead};
use crate::genetics::inputs::identifiers;
use crate::guess::Notes;
use crate::problem::{Code, Problem, Result, excerpt};
use crate::warning::Finding;

pub struct Checks {
    repair: Repair,
    faults: Vec<Problem>,
    cuts: Vec<Finding>,
    repeated: Vec<Finding>,
    /// Links that are already cut, as animal and role; a later row must not bring them back.
    broken: HashSet<(usize, usize)>,
}

impl Checks {
    pub fn new(repair: Repair) -> Self {
        Self {
            repair,
            faults: Vec::new(),
            cuts: Vec::new(),
            repeated: Vec::new(),
            broken: HashSet::new(),
        }
    }

    /// A fault that no cut can repair.
    pub fn refuse(&mut self, fault: Problem) {
        self.faults.push(fault);
    }

    /// The link goes either way, so that one mistake is not reported again by a later check.
    fn bad_link(
        &mut self,
        book: &mut Herdbook,
        (animal, role): (usize, usize),
        line: u32,
        why: String,
        others: &[u32],
    ) {
        let id = book.ids.get(animal);
        let parent = book.parents[animal][role];
        if self.repair == Repair::Cut {
            let cut = format!(
                "{} {} was cut: {why}",
                ROLES[role],
                book.ids.get(parent as usize)
            );
            self.cuts.push(Finding::new(id).on_line(line).noting(cut));
        } else {
            let involved = [animal as u32, parent]
                .into_iter()
                .chain(others.iter().copied());
            let problem = Problem::new(Code::InvalidPedigree, why)
                .in_file(&book.file)
                .on_line(line)
                .in_column(ROLES[role]);
            let problem =
                problem.with_value(book.ids.get(*others.first().unwrap_or(&parent) as usize));
            let mut seen = HashSet::new();

            self.faults.push(
                problem.about(
                    involved
                        .filter(|&at| seen.insert(at))
                        .map(|at| book.ids.get(at as usize)),
                ),
            );
        }

        book.parents[animal][role] = NONE;
        self.broken.insert((animal, role));
    }

    pub fn merge_repeated_row(
        &mut self,
        book: &mut Herdbook,
        animal: usize,
        parents: Parents,
        line: u32,
    ) {
        let first = book.lines[animal];
        self.repeated.push(
            Finding::new(book.ids.get(animal))
                .on_line(line)
                .noting(format!("first on line {first}")),
        );
        for (role, parent) in parents
            .into_iter()
            .enumerate()
            .filter(|(_, parent)| *parent != NONE)
        {
            let before = book.parents[animal][role];
            if before == NONE && !self.broken.contains(&(animal, role)) {
                book.parents[animal][role] = parent;
            } else if before != NONE && before != parent {
                let [id, one, other] =
                    [animal, before as usize, parent as usize].map(|at| name(book, at));
                let why = format!(
                    "{id} has two different {}s: {one} on line {first} and {other} on line {line}",
                    ROLES[role]
                );
                self.bad_link(book, (animal, role), line, why, &[parent]);
            }
        }
    }

    /// Returns the animals in an order where parents come first.
    pub fn run(mut self, book: &mut Herdbook, notes: &mut Notes) -> Result<Vec<u32>> {
        self.check_ages(book);
        let order = self.order(book);
        if !book.monoecious {
            self.check_roles(book);
        }
        let wrong_sex = fill_in_sexes(book);
        self.check_identifiers(book);
        Problem::all(self.faults)?;

        let finding = |at: usize| Finding::new(book.ids.get(at)).on_line(book.lines[at]);
        let animals = (0..book.ids.len()).filter(|&at| !book.is_unknown_code(at));
        let without_row = animals.clone().filter(|&at| book.lines[at] == 0);
        let formulas = animals.filter(|&at| identifiers::looks_like_formula(book.ids.get(at)));

        notes.list("link_cut", "Links to parents that were cut", self.cuts);
        notes.list(
            "repeated_row",
            "Rows for an animal that already had one, merged with it",
            self.repeated,
        );
        notes.list(
            "parent_without_row",
            "Parents without a row, added as founders",
            without_row.map(finding),
        );

        notes.list(
            "sex_contradicts_role",
            "Female sires or male dams",
            wrong_sex.into_iter().map(finding),
        );

        let what = "Identifiers that differ from another only in case or blanks, kept apart";
        notes.list("similar_identifiers", what, similar(book));
        let what = "Identifiers that a spreadsheet would run; download with format=spreadsheet";
        notes.list("formula_identifiers", what, formulas.map(finding));
        Ok(order)
    }

    fn check_identifiers(&mut self, book: &Herdbook) {
        for (at, id) in book.ids.iter().enumerate() {
            let Some(problem) = identifiers::damage(id) else {
                continue;
            };
            let first_progeny = || {
                book.parents
                    .iter()
                    .position(|parents| parents.contains(&(at as u32)))
            };
            let named_by = if book.lines[at] > 0 {
                at
            } else {
                first_progeny().unwrap_or(at)
            };
            self.faults
                .push(problem.in_file(&book.file).on_line(book.lines[named_by]));

            // Finding a parent's line takes a pass over the pedigree, and the first faults show the
            // damage.
            if self.faults.len() > 1000 {
                break;
            }
        }
    }

    fn check_ages(&mut self, book: &mut Herdbook) {
        for (animal, role) in links(book) {
            if role == 0 {
                prefetch_ahead(&book.parents, animal, &book.born, 1);
            }
            let parent = book.parents[animal][role] as usize;
            if let (Some(born), Some(Some(parent_born))) =
                (book.born[animal], book.born.get(parent))
                && parent_born.is_surely_not_before(born)
            {
                let id = name(book, animal);
                let parent_id = name(book, parent);
                let why = format!(
                    "{} {parent_id}, born {parent_born}, is not older than {id}, born {born}",
                    ROLES[role]
                );
                self.bad_link(book, (animal, role), book.lines[animal], why, &[]);
            }
        }
    }

    /// A walk up from each animal in turn, which keeps the file's order where it can and meets
    /// every loop.
    fn order(&mut self, book: &mut Herdbook) -> Vec<u32> {
        const DONE: u32 = NONE - 1;
        let count = book.parents.len();
        // NONE before an animal is met, then its position on the path, then DONE.
        let mut state = vec![NONE; count];
        let mut order = Vec::with_capacity(count);
        let mut path = Vec::<u32>::new();
        for start in 0..count {
            prefetch_ahead(&book.parents, start, &state, 1);
            if state[start] == NONE {
                state[start] = 0;
                path.push(start as u32);
            }

            while let Some(&animal) = path.last() {
                let parents = book.parents[animal as usize];
                let Some(role) = parents
                    .iter()
                    .position(|&parent| parent != NONE && state[parent as usize] != DONE)
                else {
                    state[animal as usize] = DONE;
                    order.extend(path.pop());
                    continue;
                };

                let parent = parents[role] as usize;
                if state[parent] == NONE {
                    state[parent] = path.len() as u32;
                    path.push(parents[role]);
                    continue;
                }

                let circle = &path[state[parent] as usize..];
                let shown = &circle[..circle.len().min(50)];
                let mut names: Vec<String> =
                    shown.iter().map(|&at| name(book, at as usize)).collect();
                if shown.len() < circle.len() {
                    names.push("…".to_string());
                }

                let why = format!(
                    "a loop makes {0} its own ancestor: {1} → {0}",
                    name(book, parent),
                    names.join(" → ")
                );
                self.bad_link(
                    book,
                    (animal as usize, role),
                    book.lines[animal as usize],
                    why,
                    shown,
                );
            }
        }

        order
    }

    /// A parent without a row may stand in both roles, because it may be a group.
    fn check_roles(&mut self, book: &mut Herdbook) {
        let uses = book.uses();
        for (animal, role) in links(book) {
            if role == 0 {
                prefetch_ahead(&book.parents, animal, &uses, 1);
            }
            let parent = book.parents[animal][role] as usize;
            let Some(&[sired, mothered]) = uses.get(parent) else {
                continue;
            };
            if sired == 0
                || mothered == 0
                || book.lines[parent] == 0
                || could_be_group(book, parent)
            {
                continue;
            }

            let likely = book.sex[parent].unwrap_or(Sex::OF_ROLE[usize::from(mothered > sired)]);
            if likely != Sex::OF_ROLE[role] {
                let why = format!(
                    "{} is both a sire ({sired} times) and a dam ({mothered}), here the {} of {}; \
                     if the species allows that, give the option monoecious=true",
                    name(book, parent),
                    ROLES[role],
                    name(book, animal)
                );
                self.bad_link(book, (animal, role), book.lines[animal], why, &[]);
            }
        }
    }
}

/// Gives parents the sex of their role, and returns those whose recorded sex does not fit it.
fn fill_in_sexes(book: &mut Herdbook) -> Vec<usize> {
    let mut wrong = Vec::new();
    for (animal, [sired, mothered]) in book.uses().into_iter().enumerate() {
        if book.monoecious || (sired > 0) == (mothered > 0) {
            continue;
        }
        let sex = Sex::OF_ROLE[usize::from(mothered > 0)];
        if *book.sex[animal].get_or_insert(sex) != sex {
            wrong.push(animal);
        }
    }
    wrong
}

/// Some programs give groups rows of their own.
fn could_be_group(book: &Herdbook, at: usize) -> bool {
    book.is_unknown_code(at)
        || (book.parents[at] == [NONE; 2] && identifiers::is_negative_integer(book.ids.get(at)))
}

fn name(book: &Herdbook, at: usize) -> String {
    excerpt(book.ids.get(at))
}

/// Every animal with each of the two roles.
fn links(book: &Herdbook) -> impl Iterator<Item = (usize, usize)> + use<> {
    (0..book.parents.len()).flat_map(|animal| [(animal, 0), (animal, 1)])
}

fn similar(book: &Herdbook) -> Vec<Finding> {
    // Sorting by a hash reads the memory in order, which a table of millions would not.
    let hasher = hashbrown::DefaultHashBuilder::default();
    let folded = |at: usize| identifiers::folded(book.ids.get(at));
    let animals = (0..book.ids.len()).into_par_iter();
    let mut hashes: Vec<(u64, usize)> = animals
        .map(|at| (hasher.hash_one(folded(at)), at))
        .collect();
    hashes.par_sort_unstable();

    let mut twins = Vec::new();
    for alike in hashes
        .chunk_by(|a, b| a.0 == b.0)
        .filter(|alike| alike.len() > 1)
    {
        let is_plain = |at: &usize| folded(*at) == book.ids.get(*at);
        let (plain, mut others): (Vec<usize>, Vec<usize>) =
            alike.iter().map(|&(_, at)| at).partition(is_plain);
        others.retain(|&at| !book.is_unknown_code(at));
        for (rank, &at) in others.iter().enumerate() {
            let twin = others[..rank]
                .iter()
                .chain(&plain)
                .find(|&&other| folded(other) == folded(at));
            twins.extend(twin.map(|&twin| (at, twin)));
        }
    }

    twins.sort_unstable();
    let finding = |(at, twin): (usize, usize)| {
        Finding::new(book.ids.get(at))
            .on_line(book.lines[at])
            .noting(format!("like {}", book.ids.get(twin)))
    };
    twins.into_iter().map(finding).collect()
}
