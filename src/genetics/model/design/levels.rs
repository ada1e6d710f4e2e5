//! Levels of a class that are probably one: "North Farm" and "NORTH FARM", or 1 and 1.0.

use super::Effect;
use crate::genetics::inputs::data::Names;
use crate::genetics::inputs::identifiers::whole_number;
use crate::genetics::inputs::pedigree::NONE;

/// A blank between two digits stays, as it may part a herd from a year.
fn plain(label: &str) -> String {
    let mut plain = String::new();
    for word in label.split_whitespace() {
        let word = whole_number(word).unwrap_or(word);
        let is_number = word.bytes().all(|byte| byte.is_ascii_digit());
        if is_number && plain.ends_with(|last: char| last.is_ascii_digit()) {
            plain.push(' ');
        }
        match word.trim_start_matches('0') {
            "" => plain.push('0'),
            digits if is_number && word == label => plain += digits,
            _ => plain += &word.to_uppercase(),
        }
    }
    plain
}

/// Each level that is like an earlier one, with that one.
pub fn similar_levels(labels: &Names) -> Vec<(u32, u32)> {
    let mut plain_labels = Names::default();
    let mut first_levels = Vec::new();
    let mut similar = Vec::new();
    for (level, label) in (0..).zip(labels.iter()) {
        match first_levels.get(plain_labels.intern(&plain(label)) as usize) {
            Some(&first) => similar.push((level, first)),
            None => first_levels.push(level),
        }
    }
    similar
}

pub fn merge_similar(effect: &mut Effect, similar: &[(u32, u32)]) {
    if similar.is_empty() {
        return;
    }
    let mut spelling = Vec::from_iter(0..effect.labels.len());
    for &(level, first) in similar {
        spelling[level as usize] = first as usize;
    }

    let mut labels = Names::default();
    let new_levels = Vec::from_iter(
        spelling
            .into_iter()
            .map(|level| labels.intern(effect.labels.get(level))),
    );
    for level in effect
        .terms
        .iter_mut()
        .flat_map(|term| &mut term.level)
        .filter(|level| **level != NONE)
    {
        *level = new_levels[*level as usize];
    }
    effect.levels = labels.len();
    effect.labels = labels;
}
