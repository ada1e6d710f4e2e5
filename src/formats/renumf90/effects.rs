//! RENUMF90's effects as ours. There a column is given per trait, and 0 leaves the trait out.

use super::parameters::Entry;
use crate::genetics::request::{FixedEffect, RandomEffect, RandomTerm};
use crate::problem::Result;

/// The column that is added to the records, from the pedigree, for maternal effects.
pub const DAM: &str = "dam";

pub fn column_name(position: usize) -> String {
    format!("column_{position}")
}

/// An EFFECT with the keywords that follow it.
pub struct Block<'a>(pub &'a [Entry]);

impl<'a> Block<'a> {
    pub fn get(&self, keyword: &str) -> Option<&'a Entry> {
        self.0.iter().find(|entry| entry.keyword == keyword)
    }

    pub fn need(&self, keyword: &str) -> Result<&'a Entry> {
        self.get(keyword).ok_or_else(|| self.0[0].fault(format!("{keyword} is missing after this")))
    }

    pub fn is_animal(&self) -> bool {
        self.get("RANDOM").is_some_and(|kind| kind.word(0).is_ok_and(|kind| kind.starts_with("anim")))
    }

    pub fn has_optional(&self, name: &str) -> bool {
        self.get("OPTIONAL").is_some_and(|optional| optional.words.iter().any(|word| word == name))
    }

    /// For each trait that has the effect: its class and its covariate.
    pub fn columns(&self, traits: usize) -> Result<Vec<Option<[Option<String>; 2]>>> {
        let (own, nested): (Vec<usize>, Option<Vec<usize>>) =
            (self.0[0].numbers(..traits)?, self.get("NESTED").map(|nested| nested.numbers(..traits)).transpose()?);
        let is_covariate = match self.0[0].word(traits)? {
            "cov" => true,
            "cross" => false,
            _ => return Err(self.0[0].fault("after a column for each trait comes cross or cov")),
        };
        let name = |position: usize| (position > 0).then(|| column_name(position));
        let pair = |j: usize| {
            name(own[j]).map(|own| {
                if is_covariate {
                    [nested.as_ref().and_then(|nested| name(nested[j])), Some(own)]
                } else {
                    [Some(own), None]
                }
            })
        };
        Ok((0..traits).map(pair).collect())
    }

    pub fn fixed(&self, traits: &[String]) -> Result<Vec<FixedEffect>> {
        let by_columns = gather(self.columns(traits.len())?.into_iter());
        Ok(by_columns
            .into_iter()
            .map(|([class, covariate], own)| FixedEffect { class, covariate, traits: limit(traits, &own) })
            .collect())
    }

    /// The effect itself, and any permanent environments that OPTIONAL adds.
    pub fn random(&self, number: usize, traits: &[String]) -> Result<Vec<RandomEffect>> {
        let (kind, columns) = (self.need("RANDOM")?, self.columns(traits.len())?);
        if !self.is_animal() && !kind.word(0)?.starts_with("diag") {
            return Err(kind.fault("only animal and diagonal effects have an equal in Herdstep"));
        }
        if let Some(optional) = self
            .get("OPTIONAL")
            .filter(|optional| !optional.words.iter().all(|word| ["pe", "mat", "mpe"].contains(&word.as_str())))
        {
            return Err(optional.fault("only pe, mat and mpe have an equal in Herdstep"));
        }
        let regressions: Vec<Option<String>> = match self.get("RANDOM_REGRESSION") {
            None => vec![None],
            Some(source) if source.word(0)? == "data" => {
                self.need("RR_POSITION")?.numbers(..)?.into_iter().map(|position| Some(column_name(position))).collect()
            }
            Some(source) => {
                return Err(source
                    .fault("only covariates from the data have an equal in Herdstep; add the polynomials as columns"));
            }
        };
        let effect = |name: String, paths: &[&str], keyword: &str| {
            let entry = self.need(keyword)?;
            let blocks: Vec<(&str, &Option<String>)> =
                paths.iter().flat_map(|path| regressions.iter().map(move |covariate| (*path, covariate))).collect();
            let (given, mut terms, mut places) = (entry.matrix(blocks.len() * traits.len())?, Vec::new(), Vec::new());
            for (block, (path, regression)) in blocks.into_iter().enumerate() {
                let place = |j: usize| block * traits.len() + j;
                let by_columns = gather(
                    columns
                        .iter()
                        .enumerate()
                        .map(|(j, pair)| pair.clone().filter(|_| given[place(j)][place(j)] != 0.0)),
                );
                for (part, ([class, covariate], own)) in by_columns.into_iter().enumerate() {
                    let class = class.ok_or_else(|| self.0[0].fault("a random covariate must be nested in a class"))?;
                    let suffixes = [regression.clone(), (part > 0).then(|| traits[own[0]].clone())];
                    let name = suffixes
                        .into_iter()
                        .flatten()
                        .fold(path.to_string(), |name, suffix| format!("{name}:{suffix}"));
                    places.extend(own.iter().map(|&j| place(j)));
                    let column = if path == "maternal" { DAM.into() } else { class };
                    terms.push(RandomTerm {
                        name,
                        column,
                        covariate: regression.clone().or(covariate),
                        traits: limit(traits, &own),
                    });
                }
            }
            let covariance: Vec<Vec<f64>> =
                places.iter().map(|&i| places.iter().map(|&j| given[i][j]).collect()).collect();
            crate::genetics::plan::check_covariance(&covariance, places.len(), "terms × traits", keyword)
                .map_err(|problem| problem.on_line(entry.line))?;
            Ok(RandomEffect { genetic: name == "animal", name, column: None, terms: Some(terms), covariance })
        };
        let name = if self.is_animal() { "animal".into() } else { format!("effect_{number}") };
        let own = effect(name, &["direct", "maternal"][..1 + usize::from(self.has_optional("mat"))], "(CO)VARIANCES");
        let pe = self.has_optional("pe").then(|| effect("pe".into(), &["direct"], "(CO)VARIANCES_PE"));
        let mpe = self.has_optional("mpe").then(|| effect("mpe".into(), &["maternal"], "(CO)VARIANCES_MPE"));
        [Some(own), pe, mpe].into_iter().flatten().collect()
    }
}

/// The different values, each with the traits that have it.
fn gather<T: PartialEq>(by_trait: impl Iterator<Item = Option<T>>) -> Vec<(T, Vec<usize>)> {
    let mut found: Vec<(T, Vec<usize>)> = Vec::new();
    for (j, value) in by_trait.enumerate().filter_map(|(j, value)| Some((j, value?))) {
        match found.iter_mut().find(|(own, _)| *own == value) {
            Some((_, traits)) => traits.push(j),
            None => found.push((value, vec![j])),
        }
    }
    found
}

fn limit(traits: &[String], own: &[usize]) -> Option<Vec<String>> {
    (own.len() < traits.len()).then(|| own.iter().map(|&j| traits[j].clone()).collect())
}
