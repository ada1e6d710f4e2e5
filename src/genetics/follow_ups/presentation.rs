//! Breeding values as breeders read them: under a label, on a scale, and rounded.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::percentiles::Percentiles;
use crate::genetics::inputs::request::INDEX;
use crate::genetics::model::design::Component;
use crate::problem::{Problem, Result, excerpt};

const MOST_DECIMALS: u8 = 10;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TraitDescription {
    /// A trait or an index of the model.
    #[serde(rename = "trait")]
    pub trait_name: String,
    /// The trait's first by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub term: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unit: Option<String>,
    /// What `shown` is rounded to; it is not rounded by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub decimals: Option<u8>,
    /// Turns percentiles, rankings and a standardised scale round.
    #[serde(default)]
    pub lower_is_better: bool,
    #[serde(default)]
    pub scale: Scale,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(
    untagged,
    expecting = "a scale is \"breeding_value\", \"epd\", \"pta\", or an object with mean and sd"
)]
pub enum Scale {
    Named(NamedScale),
    Standardised(Standardised),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum NamedScale {
    BreedingValue,
    /// Expected progeny difference: half of the breeding value.
    Epd,
    /// Predicted transmitting ability, which is the same.
    Pta,
}

/// The genetic base lies at `mean`, and high is always good.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Standardised {
    pub mean: f64,
    pub sd: f64,
    /// The units of the trait that make one `sd`; its genetic standard deviation by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub per: Option<f64>,
}

impl Default for Scale {
    fn default() -> Self {
        Self::Named(NamedScale::BreedingValue)
    }
}

/// The first component of a trait, or of a term, or with both.
pub fn find_component(
    components: &[Component],
    trait_name: Option<&str>,
    term: Option<&str>,
) -> Option<usize> {
    components.iter().position(|component| {
        trait_name.is_none_or(|name| name == component.trait_name)
            && term.is_none_or(|term| term == component.term)
    })
}

impl TraitDescription {
    pub fn component(&self, components: &[Component]) -> Option<usize> {
        find_component(components, Some(&self.trait_name), self.term.as_deref())
    }

    fn check(&self, path: &str) -> Result<()> {
        let refuse = |field: &str, why: &str| Err(Problem::request(format!("{path}.{field}"), why));
        for (field, text) in [("label", &self.label), ("unit", &self.unit)] {
            let is_odd = |text: &String| text.len() > 200 || text.contains(char::is_control);
            if text.as_ref().is_some_and(is_odd) {
                return refuse(field, "this has up to 200 bytes, on one line");
            }
        }
        if self.decimals > Some(MOST_DECIMALS) {
            return refuse("decimals", "there are at most 10 decimals");
        }

        let is_size = |size: f64| (1e-30..1e30).contains(&size);
        match self.scale {
            Scale::Standardised(Standardised { mean, sd, per })
                if mean.abs() > 1e30 || !is_size(sd) || !per.is_none_or(is_size) =>
            {
                refuse("scale", "sd and per are above 0, and no number passes 1e30")
            }
            _ => Ok(()),
        }
    }
}

/// `path` is the list's place in the request.
pub fn check_descriptions(
    descriptions: &[TraitDescription],
    components: &[Component],
    path: &str,
) -> Result<()> {
    let mut described = Vec::new();
    for (at, description) in descriptions.iter().enumerate() {
        let path = format!("{path}[{at}]");
        description.check(&path)?;
        let name = excerpt(&description.trait_name);
        let detail = match description.component(components) {
            None => format!("the evaluation has no trait or index {name} with such a term"),
            Some(component) if described.contains(&component) => {
                format!("{name} is described twice")
            }
            Some(component) => {
                described.push(component);
                continue;
            }
        };
        return Err(Problem::request(format!("{path}.trait"), detail));
    }
    Ok(())
}

/// A trait, with its term unless that is the usual one; or an index.
pub fn usual_label(trait_name: &str, term: &str) -> String {
    match term {
        "direct" | INDEX => trait_name.into(),
        term => format!("{trait_name} ({term})"),
    }
}

/// How one component is shown: `offset` + `factor` × `ebv`, rounded.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct ShownTrait {
    pub term: String,
    #[serde(rename = "trait")]
    pub trait_name: String,
    pub label: String,
    pub unit: Option<String>,
    pub decimals: Option<u8>,
    pub lower_is_better: bool,
    pub scale: Scale,
    pub offset: f64,
    pub factor: f64,
    /// On the shown scale.
    pub genetic_sd: f64,
}

/// What breeders read beside a breeding value.
#[derive(Clone, Copy, Default, Serialize, Deserialize, ToSchema)]
pub struct Reading {
    /// On the release's scale, with its decimals; `ebv` itself where the trait is not described.
    pub shown: f64,
    /// In the cohort, from 0 to 100; high is good. Null in an animal's history.
    pub percentile: Option<f64>,
    /// 1 − √(1 − reliability), as the Beef Improvement Federation defines it.
    pub bif_accuracy: Option<f64>,
}

impl ShownTrait {
    pub fn all(components: &[Component], descriptions: &[TraitDescription]) -> Vec<Self> {
        let plain = TraitDescription::default();
        let mut chosen = vec![&plain; components.len()];
        for description in descriptions {
            if let Some(component) = description.component(components) {
                chosen[component] = description;
            }
        }
        let pairs = components.iter().zip(chosen);
        Vec::from_iter(pairs.map(|(component, description)| Self::new(component, description)))
    }

    fn new(component: &Component, description: &TraitDescription) -> Self {
        let genetic_sd = component.variance.sqrt();
        let mut offset = 0.0;
        let factor = match description.scale {
            Scale::Named(NamedScale::BreedingValue) => 1.0,
            Scale::Named(NamedScale::Epd | NamedScale::Pta) => 0.5,
            Scale::Standardised(Standardised { mean, sd, per }) => {
                offset = mean;
                let sign = if description.lower_is_better {
                    -1.0
                } else {
                    1.0
                };
                sign * sd / per.unwrap_or(genetic_sd)
            }
        };

        let label = description.label.clone();
        Self {
            term: component.term.clone(),
            trait_name: component.trait_name.clone(),
            label: label.unwrap_or_else(|| usual_label(&component.trait_name, &component.term)),
            unit: description.unit.clone(),
            decimals: description.decimals,
            lower_is_better: description.lower_is_better,
            scale: description.scale,
            offset,
            factor,
            genetic_sd: factor.abs() * genetic_sd,
        }
    }

    fn steps_per_unit(&self) -> Option<f64> {
        self.decimals.map(|decimals| 10f64.powi(decimals.into()))
    }

    pub fn shown(&self, ebv: f64) -> f64 {
        let value = self.offset + self.factor * ebv;
        // Adding 0 turns −0 into 0.
        self.steps_per_unit()
            .map_or(value, |steps| (value * steps).round() / steps + 0.0)
    }

    /// The least and the greatest breeding value that is shown within these limits.
    pub fn values_within(&self, least: f64, greatest: f64) -> [f64; 2] {
        let limits = match self.steps_per_unit() {
            // A limit such as 0.07 is a little more than 7 steps.
            Some(steps) => [
                ((least * steps - 1e-6).ceil() - 0.5) / steps,
                ((greatest * steps + 1e-6).floor() + 0.5) / steps,
            ],
            None => [least, greatest],
        };
        let mut values = limits.map(|limit| (limit - self.offset) / self.factor);
        if self.factor < 0.0 {
            values.reverse();
        }
        values
    }

    /// From a percentile of the values to one of merit, and back.
    pub fn turned(&self, percentile: f64) -> f64 {
        if self.lower_is_better {
            100.0 - percentile
        } else {
            percentile
        }
    }
}

/// All that turns a release's values into what breeders read.
pub struct Showing {
    pub traits: Vec<ShownTrait>,
    pub base: Vec<f64>,
    pub percentiles: Option<std::sync::Arc<Percentiles>>,
}

impl Showing {
    /// `ebv` is on the base.
    pub fn reading(&self, component: usize, ebv: f64, reliability: Option<f64>) -> Reading {
        let shown = &self.traits[component];
        let percentile = |cohort: &Percentiles| cohort.of(component, ebv, self.base[component]);
        Reading {
            shown: shown.shown(ebv),
            percentile: self
                .percentiles
                .as_deref()
                .map(|cohort| shown.turned(percentile(cohort))),
            bif_accuracy: reliability.map(|reliability| 1.0 - (1.0 - reliability).max(0.0).sqrt()),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn described(description: serde_json::Value) -> ShownTrait {
        let component = Component {
            term: "direct".into(),
            trait_name: "scs".into(),
            variance: 0.25,
            heritability: 0.1,
            chances: None,
        };
        ShownTrait::new(&component, &serde_json::from_value(description).unwrap())
    }

    #[test]
    fn each_scale_shows_a_value_as_its_breeders_do() {
        let half = described(json!({"trait": "scs", "scale": "pta", "decimals": 2}));
        assert_eq!(half.shown(0.333), 0.17);
        assert!(half.shown(-0.001).is_sign_positive());

        let scale = json!({"mean": 100, "sd": 12});
        let relative = described(json!({"trait": "scs", "scale": scale, "lower_is_better": true}));
        assert_eq!([0.0, -0.5].map(|ebv| relative.shown(ebv)), [100.0, 112.0]);
    }

    #[test]
    fn limits_on_shown_values_admit_exactly_those_that_are_shown_within_them() {
        let scales = [json!("epd"), json!({"mean": 1, "sd": 0.5})];
        for scale in scales {
            let shown = described(
                json!({"trait": "scs", "scale": scale, "lower_is_better": true, "decimals": 2}),
            );
            let [least, greatest] = shown.values_within(0.07, 1.123);
            for ebv in (-3000..3000).map(|step| f64::from(step) / 1000.0 + 1e-7) {
                assert_eq!(
                    (least..=greatest).contains(&ebv),
                    (0.07..=1.123).contains(&shown.shown(ebv))
                );
            }
        }
    }
}
