//! Planned matings: each one's expected progeny, or the best sires for each dam.

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::genetics::follow_ups::matings::ProgenyInbreeding;
use crate::genetics::follow_ups::presentation::{ShownTrait, find_component};
use crate::genetics::inputs::pedigree::Sex;
use crate::problem::{Code, Problem, Result, some_of};
use crate::service::App;
use crate::service::store::lookups::Animal;
use crate::service::store::releases::Target;
use crate::service::store::resources::role::{PEDIGREE, RELATIONSHIPS};
use crate::warning::{Finding, Warning};

/// Of one request. An answer's matings count once for each value, and twice for the rest.
const MOST_PARENTS: usize = 20_000;
const MOST_PAIRS: usize = 5_000_000;
const MOST_NUMBERS: usize = 5_000_000;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct MatingRequest {
    pub sires: Vec<String>,
    pub dams: Vec<String>,
    /// Leaves out the matings above it, by the pedigree or by the genotypes.
    #[serde(default)]
    pub max_inbreeding: Option<f64>,
    /// Gives only each dam's best sires, the best first.
    #[serde(default)]
    pub best: Option<BestSires>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct BestSires {
    /// How many for each dam.
    pub sires: usize,
    /// The first by default.
    #[serde(default, rename = "trait")]
    pub trait_name: Option<String>,
    #[serde(default)]
    pub term: Option<String>,
}

/// An answer may have a million of these, so their texts are borrowed as it is written.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct ExpectedValue<'a> {
    #[schema(value_type = String)]
    pub term: Text<'a>,
    #[serde(rename = "trait")]
    #[schema(value_type = String)]
    pub trait_name: Text<'a>,
    /// The parents' average.
    pub ebv: f64,
    pub shown: f64,
}

type Text<'a> = std::borrow::Cow<'a, str>;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Mating<'a> {
    #[schema(value_type = String)]
    pub sire: Text<'a>,
    #[schema(value_type = String)]
    pub dam: Text<'a>,
    /// The progeny's, by the pedigree.
    pub inbreeding: f64,
    /// Half of the parents' genomic relationship; null unless both are genotyped.
    pub genomic_inbreeding: Option<f64>,
    pub values: Vec<ExpectedValue<'a>>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Matings<'a> {
    /// Sire by sire; with `best`, dam by dam.
    pub matings: Vec<Mating<'a>>,
    pub warnings: Vec<Warning>,
}

impl MatingRequest {
    fn check(&self, components: usize) -> Result<()> {
        for (path, ids) in [("sires", &self.sires), ("dams", &self.dams)] {
            if !(1..=MOST_PARENTS).contains(&ids.len()) {
                return Err(Problem::request(path, "name 1 to 20,000 animals"));
            }
            let mut seen = HashSet::new();
            if let Some(at) = ids.iter().position(|id| !seen.insert(id)) {
                return Err(Problem::request(
                    format!("{path}[{at}]"),
                    "this animal is named twice",
                ));
            }
        }
        if self
            .max_inbreeding
            .is_some_and(|limit| !(0.0..=1.0).contains(&limit))
        {
            let detail = "inbreeding is a fraction, from 0 to 1";
            return Err(Problem::request("max_inbreeding", detail));
        }

        let each_dam = self.best.as_ref().map_or(usize::MAX, |best| best.sires);
        if each_dam == 0 {
            return Err(Problem::request("best.sires", "this is at least 1"));
        }
        let matings = each_dam.min(self.sires.len()) * self.dams.len();
        if self.sires.len() * self.dams.len() > MOST_PAIRS
            || matings * (components + 2) > MOST_NUMBERS
        {
            let detail = "these are too many matings for one request; send the dams in parts, or \
                ask only for the best sires";
            return Err(Problem::new(Code::TooLarge, detail).at("dams"));
        }
        Ok(())
    }
}

struct Plan<'a> {
    request: &'a MatingRequest,
    sires: &'a [Animal],
    dams: &'a [Animal],
    traits: &'a [ShownTrait],
    inbreeding: ProgenyInbreeding<'a>,
}

impl<'a> Plan<'a> {
    fn is_allowed(&self, sire: usize, dam: usize) -> bool {
        self.request.max_inbreeding.is_none_or(|limit| {
            // Half sibs' 0.125 must pass a limit of 0.125.
            let is_within = |inbreeding: f64| inbreeding <= limit + 1e-12;
            is_within(self.inbreeding.by_pedigree(sire, dam))
                && self
                    .inbreeding
                    .by_genotypes(sire, dam)
                    .is_none_or(is_within)
        })
    }

    fn mating(&self, sire: usize, dam: usize) -> Mating<'a> {
        let parents = [&self.sires[sire], &self.dams[dam]];
        let value = |(j, shown): (usize, &'a ShownTrait)| {
            let ebv = (parents[0].values[j].ebv + parents[1].values[j].ebv) / 2.0;
            ExpectedValue {
                term: Text::from(&shown.term),
                trait_name: Text::from(&shown.trait_name),
                ebv,
                shown: shown.shown(ebv),
            }
        };
        Mating {
            sire: Text::from(&self.request.sires[sire]),
            dam: Text::from(&self.request.dams[dam]),
            inbreeding: self.inbreeding.by_pedigree(sire, dam),
            genomic_inbreeding: self.inbreeding.by_genotypes(sire, dam),
            values: self.traits.iter().enumerate().map(value).collect(),
        }
    }

    fn all(&self) -> Vec<Mating<'a>> {
        let mut matings = Vec::new();
        for sire in 0..self.sires.len() {
            let allowed = (0..self.dams.len()).filter(|&dam| self.is_allowed(sire, dam));
            matings.extend(allowed.map(|dam| self.mating(sire, dam)));
        }
        matings
    }

    fn best(&self, component: usize, each_dam: usize) -> Vec<Mating<'a>> {
        let sign = if self.traits[component].lower_is_better {
            -1.0
        } else {
            1.0
        };
        let merit = |&sire: &usize| sign * self.sires[sire].values[component].ebv;
        let mut best_first = Vec::from_iter(0..self.sires.len());
        best_first.sort_by(|a, b| merit(b).total_cmp(&merit(a)));

        let mut matings = Vec::new();
        for dam in 0..self.dams.len() {
            let allowed = best_first
                .iter()
                .filter(|&&sire| self.is_allowed(sire, dam));
            matings.extend(allowed.take(each_dam).map(|&sire| self.mating(sire, dam)));
        }
        matings
    }

    fn warnings(&self) -> Vec<Warning> {
        let with_sex = |animals: &'a [Animal], sex| {
            let identities = animals.iter().map(|animal| &animal.identity);
            identities
                .filter(move |identity| identity.sex == Some(sex))
                .map(|identity| Finding::new(&identity.animal))
        };
        let miscast = with_sex(self.sires, Sex::Female).chain(with_sex(self.dams, Sex::Male));
        let has_no_sire =
            |&dam: &usize| !(0..self.sires.len()).any(|sire| self.is_allowed(sire, dam));
        let unmated = (0..self.dams.len()).filter(has_no_sire);

        let warnings = [
            Warning::listing("sex_contradicts_role", "Female sires or male dams", miscast),
            Warning::listing(
                "no_sire_allowed",
                "Dams with whom every sire passes the limit on inbreeding",
                unmated.map(|dam| Finding::new(&self.request.dams[dam])),
            ),
        ];
        warnings.into_iter().flatten().collect()
    }
}

impl App {
    /// In the order of the list, which the request has at `path`.
    async fn listed_animals(
        &self,
        target: &Target,
        ids: &[String],
        path: &str,
    ) -> Result<Vec<Animal>> {
        let found = self.store.animals(target, ids).await?.into_iter();
        let mut by_id =
            HashMap::<_, _>::from_iter(found.map(|found| (found.id().to_string(), found)));
        let absent = Vec::from_iter(ids.iter().filter(|id| !by_id.contains_key(*id)));
        if !absent.is_empty() {
            let detail = format!("these are not in the evaluation: {}", some_of(&absent));
            return Err(Problem::request(path, detail).about(absent));
        }

        let showing = target.showing();
        let in_order = ids.iter().filter_map(|id| by_id.remove(id));
        Ok(in_order
            .map(|found| found.shown(target, &showing))
            .collect())
    }

    /// Returns [`Matings`] as JSON.
    pub async fn matings(&self, target: &Target, request: MatingRequest) -> Result<Vec<u8>> {
        let components = &target.evaluation.metadata.components;
        request.check(components.len())?;
        let mut best = None;
        if let Some(wanted) = &request.best {
            let found = find_component(
                components,
                wanted.trait_name.as_deref(),
                wanted.term.as_deref(),
            );
            let absent =
                || Problem::request("best.trait", "the evaluation has no such trait and term");
            best = Some((found.ok_or_else(absent)?, wanted.sires));
        }

        let sires = self.listed_animals(target, &request.sires, "sires").await?;
        let dams = self.listed_animals(target, &request.dams, "dams").await?;
        let roles = [RELATIONSHIPS, PEDIGREE];
        let relationships = self.relationships_of(&target.evaluation, roles).await?;
        let traits = target.shown_traits();

        let lane = self.predictions.for_animals(sires.len() * dams.len());
        lane.run(move || {
            let plan = Plan {
                request: &request,
                sires: &sires,
                dams: &dams,
                traits: &traits,
                inbreeding: ProgenyInbreeding::new(&relationships, &request.sires, &request.dams)?,
            };
            let mut warnings = plan.warnings();
            if relationships.genomic.is_none() && sires.iter().any(|sire| sire.identity.genotyped) {
                let detail = "This older evaluation has kept no genotypes, so inbreeding is by the \
                    pedigree alone";
                warnings.push(Warning::new("genotypes_cleared", detail));
            }
            let matings = match best {
                Some((component, each_dam)) => plan.best(component, each_dam),
                None => plan.all(),
            };
            serde_json::to_vec(&Matings { matings, warnings }).map_err(Problem::internal)
        })
        .await
    }
}
