//! The model of a request: traits, effects and unknown parents.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Model {
    /// Columns of the phenotypes.
    pub traits: Vec<String>,
    #[serde(default)]
    pub fixed: Vec<FixedEffect>,
    pub random: Vec<RandomEffect>,
    #[serde(default)]
    pub residual: Vec<Vec<f64>>,
    /// A column; each record's residual covariance is divided by it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub weight: Option<String>,
    /// False builds the relationships as if no animal were inbred.
    #[serde(default = "yes")]
    pub inbreeding: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unknown_parents: Option<UnknownParents>,
    /// A number that stands for a missing trait or covariate, besides `NA` and an empty cell.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub missing: Option<f64>,
    /// Keeps only this many generations of ancestors of the recorded and genotyped animals.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pedigree_depth: Option<u32>,
    /// True evaluates the animals of rows without any trait too, and counts `pedigree_depth` from them.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub keep_unrecorded: bool,
    /// What to do with records that lack a class or a covariate; `refuse` by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub incomplete_records: Option<IncompleteRecords>,
    /// What to do with levels that differ only in case, blanks or the spelling of a number; `keep` by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub similar_levels: Option<SimilarLevels>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum IncompleteRecords {
    /// With the list of them.
    Refuse,
    /// Leaves out the traits that need the value, and lists the records.
    Skip,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum SimilarLevels {
    /// Apart, with a warning.
    Keep,
    /// Under the first spelling.
    Merge,
}

pub fn yes() -> bool {
    true
}

/// A class, a covariate, or both: a regression within class.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct FixedEffect {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub class: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub covariate: Option<String>,
    /// The traits that it applies to; all by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub traits: Option<Vec<String>>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RandomEffect {
    pub name: String,
    /// Exactly one random effect is genetic. Variance estimates may do without.
    #[serde(default)]
    pub genetic: bool,
    /// Short for one term, `direct`, on this column.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub column: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub terms: Option<Vec<RandomTerm>>,
    /// Ordered by term, then by the term's traits.
    #[serde(default)]
    pub covariance: Vec<Vec<f64>>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RandomTerm {
    pub name: String,
    pub column: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub covariate: Option<String>,
    /// The traits that it applies to; all by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub traits: Option<Vec<String>>,
}

impl RandomEffect {
    /// Whether a term is part of a random regression: it has a covariate, or shares its column with
    /// one that has.
    pub fn is_regression(&self, term: &str) -> bool {
        let terms = self.all_terms();
        let column = terms
            .iter()
            .find(|named| named.name == term)
            .map(|named| &named.column);
        terms
            .iter()
            .any(|other| Some(&other.column) == column && other.covariate.is_some())
    }

    /// Its terms, with the short form written out.
    pub fn all_terms(&self) -> Vec<RandomTerm> {
        let direct = |column: &String| RandomTerm {
            name: "direct".into(),
            column: column.clone(),
            ..Default::default()
        };
        self.column
            .iter()
            .map(direct)
            .chain(self.terms.iter().flatten().cloned())
            .collect()
    }
}

impl Model {
    pub fn new(
        traits: Vec<String>,
        fixed: Vec<FixedEffect>,
        random: Vec<RandomEffect>,
        residual: Vec<Vec<f64>>,
    ) -> Self {
        Self {
            traits,
            fixed,
            random,
            residual,
            weight: None,
            inbreeding: true,
            unknown_parents: None,
            missing: None,
            pedigree_depth: None,
            keep_unrecorded: false,
            incomplete_records: None,
            similar_levels: None,
        }
    }

    /// For each of the model's traits, whether it is among `limit`.
    pub fn applies(&self, limit: &Option<Vec<String>>) -> Vec<bool> {
        self.traits
            .iter()
            .map(|name| limit.as_ref().is_none_or(|limit| limit.contains(name)))
            .collect()
    }

    /// The places, among terms × traits, of the rows of an effect's covariance.
    pub fn covariance_places(&self, effect: &RandomEffect) -> Vec<usize> {
        let applies = effect
            .all_terms()
            .into_iter()
            .flat_map(|term| self.applies(&term.traits));
        applies
            .enumerate()
            .filter_map(|(place, applies)| applies.then_some(place))
            .collect()
    }

    /// Its index among the random effects.
    pub fn genetic_index(&self) -> Option<usize> {
        self.random.iter().position(|effect| effect.genetic)
    }

    pub fn genetic(&self) -> &RandomEffect {
        &self.random[self
            .genetic_index()
            .expect("an evaluation's model has a genetic effect")]
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct UnknownParents {
    pub model: GroupModel,
    /// Codes in the parent columns. Without them or a rule, negative integers are the groups.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub groups: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rule: Option<GroupRule>,
    /// In units of the genetic covariance. The identity by default, except that metafounders' is estimated.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub covariance: Option<Vec<Vec<f64>>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum GroupModel {
    Fixed,
    Random,
    Encapsulated,
    Metafounders,
}

/// Puts each unknown parent in a group by its progeny's birth year.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct GroupRule {
    /// The first year of each period after the earliest, rising.
    pub birth_years: Vec<i32>,
    pub by: GroupSplit,
    /// Years between an animal without a birth date and its oldest progeny.
    pub generation_interval: u8,
}

impl Default for GroupRule {
    fn default() -> Self {
        Self {
            birth_years: Vec::new(),
            by: GroupSplit::Parent,
            generation_interval: 3,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum GroupSplit {
    /// One group per period.
    None,
    /// Sires and dams apart.
    Parent,
    /// Apart by the progeny's sex too.
    Path,
}
