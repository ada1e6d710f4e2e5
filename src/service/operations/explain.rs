//! Why an animal moved: what its value rests on, in two evaluations.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::problem::Result;
use crate::service::App;
use crate::service::store::grounds::{Grounds, Sample};
use crate::service::store::lookups::{Animal, Identity};
use crate::service::store::releases::Target;

/// A parent average that moves by less than this, in genetic standard deviations, is no cause.
const NOTABLE_MOVE: f64 = 0.02;

#[derive(Clone, Copy, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum CauseKind {
    /// The earlier evaluation did not have the animal.
    New,
    Records,
    /// Their number, or their records or genotypes.
    Progeny,
    Genotype,
    Parents,
    ParentValues,
    /// What the release subtracts from every animal.
    Base,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Cause {
    pub cause: CauseKind,
    pub detail: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct MovedValue {
    pub term: String,
    #[serde(rename = "trait")]
    pub trait_name: String,
    /// Its `ebv` on the earlier base; null for a new animal or trait.
    pub before: Option<f64>,
    pub after: f64,
    /// Of the mean of its parents' values, with an unknown parent counting as unmoved.
    pub parent_average_change: Option<f64>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Explanation {
    pub animal: String,
    /// Of a release: the version that it is compared with; null for the first.
    pub earlier_version: Option<i32>,
    pub values: Vec<MovedValue>,
    /// Where there is none, it moved with more distant relatives, or with the SNP effects.
    pub causes: Vec<Cause>,
}

/// An animal in one evaluation.
struct State {
    animal: Animal,
    parents: [Option<Animal>; 2],
    grounds: Grounds,
    samples: Vec<Sample>,
}

impl App {
    async fn find_shown(&self, target: &Target, id: Option<&String>) -> Result<Option<Animal>> {
        let ids = Vec::from_iter(id.cloned());
        let found = self.store.animals(target, &ids).await?.pop();
        Ok(found.map(|found| found.shown(target, &target.showing())))
    }

    async fn state(&self, target: &Target, id: &String) -> Result<Option<State>> {
        let animal = self.find_shown(target, Some(id)).await?;
        let grounds = self.store.grounds(&target.evaluation, id).await?;
        let Some((animal, grounds)) = animal.zip(grounds) else {
            return Ok(None);
        };
        let parents = [
            self.find_shown(target, animal.identity.sire.as_ref())
                .await?,
            self.find_shown(target, animal.identity.dam.as_ref())
                .await?,
        ];
        Ok(Some(State {
            samples: self.store.samples(&target.evaluation, id).await?,
            animal,
            parents,
            grounds,
        }))
    }

    pub async fn explain(
        &self,
        earlier: Option<&Target>,
        later: &Target,
        id: &String,
    ) -> Result<Explanation> {
        let animal = self
            .store
            .animal(later, id)
            .await?
            .shown(later, &later.showing());
        let moved = animal.values.iter().map(|value| MovedValue {
            term: value.term.clone(),
            trait_name: value.trait_name.clone(),
            before: None,
            after: value.ebv,
            parent_average_change: None,
        });
        let mut explanation = Explanation {
            animal: id.clone(),
            earlier_version: None,
            values: moved.collect(),
            causes: Vec::new(),
        };

        let mut before = None;
        if let Some(earlier) = earlier {
            before = self.state(earlier, id).await?.map(|state| (earlier, state));
        }
        match before.zip(self.state(later, id).await?) {
            None => explanation.add(CauseKind::New, Some("it is new".into())),
            Some(((earlier, before), now)) => {
                explanation.add(CauseKind::Records, records(&before, &now));
                explanation.add(CauseKind::Progeny, progeny(&before, &now));
                explanation.add(CauseKind::Genotype, genotype(&before, &now));
                let identities = [&before, &now].map(|state| &state.animal.identity);
                explanation.add(CauseKind::Parents, parents(identities));
                explanation.add_values([earlier, later], [&before, &now]);
            }
        }
        Ok(explanation)
    }
}

impl Explanation {
    fn add(&mut self, cause: CauseKind, detail: Option<String>) {
        self.causes
            .extend(detail.map(|detail| Cause { cause, detail }));
    }

    fn add_values(&mut self, [earlier, later]: [&Target; 2], [before, now]: [&State; 2]) {
        let bases = [earlier.base(), later.base()];
        let mut parent_moves = Vec::new();
        let mut base_moves = Vec::new();
        for (j, shown) in later.shown_traits().iter().enumerate() {
            let mut earlier_values = before.animal.values.iter();
            let Some(i) = earlier_values
                .position(|value| value.term == shown.term && value.trait_name == shown.trait_name)
            else {
                continue;
            };

            let parent_change = |role: usize| {
                let ebv = |state: &State, at: usize| {
                    state.parents[role]
                        .as_ref()
                        .map(|parent| parent.values[at].ebv)
                };
                // An unknown parent is as good as the evaluation's founders, before any base.
                match (ebv(before, i), ebv(now, j)) {
                    (None, None) => 0.0,
                    (old, new) => new.unwrap_or(-bases[1][j]) - old.unwrap_or(-bases[0][i]),
                }
            };
            let change = (parent_change(0) + parent_change(1)) / 2.0;
            self.values[j].before = Some(before.animal.values[i].ebv);
            self.values[j].parent_average_change = Some(change);

            let notable = |change: f64| {
                let change = shown.factor * change;
                let decimals = usize::from(shown.decimals.unwrap_or(2)) + 1;
                (change.abs() >= NOTABLE_MOVE * shown.genetic_sd)
                    .then(|| format!("{change:+.decimals$} in {}", shown.label))
            };
            parent_moves.extend(notable(change));
            base_moves.extend(notable(bases[0][i] - bases[1][j]));
        }

        let sentence = |start: &str, moves: Vec<String>| {
            (!moves.is_empty()).then(|| format!("{start} {}", moves.join(", ")))
        };
        self.add(
            CauseKind::ParentValues,
            sentence("its parent average moved by", parent_moves),
        );
        self.add(
            CauseKind::Base,
            sentence("the base moved all animals by", base_moves),
        );
    }
}

fn went(what: &str, before: i32, now: i32) -> Option<String> {
    (before != now).then(|| format!("{what} went from {before} to {now}"))
}

/// An evaluation without digests shows no correction.
fn differ(before: Option<i32>, now: Option<i32>) -> bool {
    before.zip(now).is_some_and(|(before, now)| before != now)
}

fn records(before: &State, now: &State) -> Option<String> {
    let [old, new] = [before, now].map(|state| state.animal.identity.records);
    let is_corrected = differ(before.grounds.records_digest, now.grounds.records_digest);
    went("its records", old, new).or(is_corrected.then(|| "its records were changed".into()))
}

fn progeny(before: &State, now: &State) -> Option<String> {
    let [old, new] = [before, now].map(|state| state.animal.identity.progeny);
    let records = before
        .grounds
        .progeny_records
        .zip(now.grounds.progeny_records);
    let counts = [
        went("its progeny", old, new),
        records.and_then(|(old, new)| went("its progeny's records", old, new)),
    ];
    let counts = Vec::from_iter(counts.into_iter().flatten());
    if !counts.is_empty() {
        return Some(counts.join(", and "));
    }
    differ(before.grounds.progeny_digest, now.grounds.progeny_digest)
        .then(|| "some of its progeny were corrected or genotyped".into())
}

fn genotype(before: &State, now: &State) -> Option<String> {
    let is_same = |(a, b): (&Sample, &Sample)| {
        let heterozygosity = a.heterozygosity.unwrap_or(0.0) - b.heterozygosity.unwrap_or(0.0);
        (a.call_rate - b.call_rate).abs() < 1e-9 && heterozygosity.abs() < 1e-9
    };
    let has_same_samples = before.samples.len() == now.samples.len()
        && before.samples.iter().zip(&now.samples).all(is_same);
    let detail = match [before, now].map(|state| state.animal.identity.genotyped) {
        [false, true] => "it is now genotyped",
        [true, false] => "its genotype is no longer used",
        [true, true] if !has_same_samples => "it has a new sample",
        _ => return None,
    };
    Some(detail.into())
}

fn parents([before, now]: [&Identity; 2]) -> Option<String> {
    let roles = [
        ("sire", &before.sire, &now.sire),
        ("dam", &before.dam, &now.dam),
    ];
    let mut changes = Vec::new();
    for (role, old, new) in roles.into_iter().filter(|(_, old, new)| old != new) {
        let [old, new] = [old, new].map(|id| id.as_deref().unwrap_or("unknown"));
        changes.push(format!("its {role} is now {new}, and was {old}"));
    }
    (!changes.is_empty()).then(|| changes.join("; "))
}
