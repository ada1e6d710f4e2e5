//! Lists of parents, and walking and renumbering them.

use crate::numerics::vector::{AHEAD, prefetch_row};

/// An unknown parent, or a record without a level.
pub const NONE: u32 = u32::MAX;

/// Sire and dam. Lists of these are in an order where parents come before their progeny.
pub type Parents = [u32; 2];

pub const ROLES: [&str; 2] = ["sire", "dam"];

#[inline]
pub fn known(parents: Parents) -> impl Iterator<Item = usize> {
    parents
        .into_iter()
        .filter(|&parent| parent != NONE)
        .map(|parent| parent as usize)
}

/// The same, but the one parent of a selfed animal comes once.
#[inline]
pub fn distinct([sire, dam]: Parents) -> impl Iterator<Item = usize> {
    known([sire, if dam == sire { NONE } else { dam }])
}

/// Asks for the rows that a somewhat later animal's parents have in `by_animal`. In a national
/// pedigree, waiting for them would take more than half of a pass.
#[inline(always)]
pub fn prefetch_ahead<T>(parents: &[Parents], animal: usize, by_animal: &[T], width: usize) {
    prefetch_parents(parents.get(animal + AHEAD), by_animal, width);
}

/// The same for any parents.
#[inline(always)]
pub fn prefetch_parents<T>(parents: Option<&Parents>, by_animal: &[T], width: usize) {
    if let Some(&[sire, dam]) = parents {
        prefetch_row(by_animal, width, sire);
        prefetch_row(by_animal, width, dam);
    }
}

pub fn progeny_counts(parents: &[Parents]) -> Vec<u32> {
    let mut counts = vec![0; parents.len()];
    for parent in parents.iter().copied().flat_map(distinct) {
        counts[parent] += 1;
    }
    counts
}

/// Marks the ancestors of every marked animal, up to `depth` generations back.
pub fn with_ancestors(
    parents: &[Parents],
    animals: impl IntoIterator<Item = u32>,
    depth: u32,
) -> Vec<bool> {
    let mut distance = vec![u32::MAX; parents.len()];
    for animal in animals {
        distance[animal as usize] = 0;
    }
    for animal in (0..parents.len()).rev() {
        let next = distance[animal].saturating_add(1);
        for parent in known(parents[animal]) {
            distance[parent] = distance[parent].min(next);
        }
    }
    distance
        .into_iter()
        .map(|distance| distance != u32::MAX && distance <= depth)
        .collect()
}

/// The new number of each old one, given the old ones in their new order.
pub fn renumbering(kept: &[u32], length: usize) -> Vec<u32> {
    let mut numbers = vec![NONE; length];
    for (new, &old) in kept.iter().enumerate() {
        numbers[old as usize] = new as u32;
    }
    numbers
}

#[inline]
pub fn renumbered(parents: Parents, numbers: &[u32]) -> Parents {
    parents.map(|parent| {
        if parent == NONE {
            NONE
        } else {
            numbers[parent as usize]
        }
    })
}
