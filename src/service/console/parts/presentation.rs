//! A release's settings: as fields of a form, and in words.

use serde_json::{Value, json};

use super::form::{self, Field, Input, Values, animal_choice};
use super::numbers::component_label;
use crate::genetics::follow_ups::base::Base;
use crate::genetics::follow_ups::percentiles::Cohort;
use crate::genetics::follow_ups::presentation::{NamedScale, Scale, ShownTrait};
use crate::genetics::model::design::Component;
use crate::problem::Result;

/// Fields that are no part of the request as they stand.
const WITHOUT_BASE: &str = "without_base";
const OPEN: &str = "open_to_portals";

pub struct ReleaseFields {
    /// The place of the release's settings in the request, with its dot.
    start: &'static str,
    components: Vec<Component>,
    /// Of the release's latest version.
    earlier_base: Option<Base>,
}

impl ReleaseFields {
    pub fn new(
        start: &'static str,
        components: Vec<Component>,
        earlier_base: Option<Base>,
    ) -> Self {
        Self {
            start,
            components,
            earlier_base,
        }
    }

    /// Those that [`form::request`] puts in their places.
    pub fn of_animals(&self) -> Vec<Field> {
        let start = self.start;
        let base = animal_choice(&format!("{start}base."), "Genetic base");
        let cohort = animal_choice(&format!("{start}cohort."), "Percentiles among");
        base.into_iter().chain(cohort).collect()
    }

    pub fn choices() -> Vec<Field> {
        let bases = [
            ("", "Keep the base that the release has"),
            ("none", "Publish without a base"),
        ];
        let openness = [
            ("", "Keep them from portal keys"),
            ("yes", "Let portal keys read them"),
        ];
        vec![
            Field::one_of(WITHOUT_BASE, "If no genetic base is given", &bases),
            Field::one_of(OPEN, "SNP effects and herd solutions", &openness),
        ]
    }

    pub fn of_trait(&self, at: usize) -> Vec<Field> {
        let name = component_label(&self.components[at]);
        let path = |field: &str| format!("trait{at}.{field}");
        let scales = [
            ("", "Breeding value"),
            ("epd", "EPD: half of it"),
            ("pta", "PTA: half of it"),
            ("12", "Mean 100, SD 12"),
            ("10", "Mean 100, SD 10"),
        ];
        vec![
            Field::new(&path("label"), format!("Label of {name}"), Input::Text),
            Field::new(&path("unit"), format!("Unit of {name}"), Input::Text),
            Field::new(
                &path("decimals"),
                format!("Decimals of {name}"),
                Input::Number,
            ),
            Field::one_of(
                &path("better"),
                format!("Better in {name}"),
                &[("", "Higher"), ("lower", "Lower")],
            ),
            Field::one_of(&path("scale"), format!("Scale of {name}"), &scales),
        ]
    }

    pub fn traits(&self) -> std::ops::Range<usize> {
        0..self.components.len()
    }

    /// `None` where none of its fields is filled in.
    fn description(&self, at: usize, values: &Values) -> Result<Option<Value>> {
        let filled = form::request(&self.of_trait(at), values, json!({}))?;
        let Some(filled) = filled.get(format!("trait{at}")) else {
            return Ok(None);
        };
        let scale = filled["scale"].as_str().unwrap_or("breeding_value");
        let standardised = scale.parse::<u8>().map(|sd| json!({"mean": 100, "sd": sd}));
        Ok(Some(json!({
            "trait": self.components[at].trait_name,
            "term": self.components[at].term,
            "label": filled["label"],
            "unit": filled["unit"],
            "decimals": filled["decimals"],
            "lower_is_better": filled["better"] == "lower",
            "scale": standardised.unwrap_or(scale.into()),
        })))
    }

    /// Adds what the choices and the traits' fields say.
    pub fn complete(&self, release: &mut Value, values: &Values) -> Result<()> {
        let keeps_base = release["base"].is_null() && values.get(WITHOUT_BASE).is_empty();
        if let Some(base) = self.earlier_base.as_ref().filter(|_| keeps_base) {
            release["base"] = json!(base);
        }
        release["withheld"] = match values.get(OPEN) {
            "" => json!(["snp_effects", "solutions"]),
            _ => json!([]),
        };

        let mut traits = Vec::new();
        for at in self.traits() {
            traits.extend(self.description(at, values)?);
        }
        if !traits.is_empty() {
            release["traits"] = traits.into();
        }
        Ok(())
    }
}

pub fn cohort_in_words(cohort: &Cohort) -> String {
    let who = cohort
        .sex
        .map_or("animals".into(), |sex| format!("{}s", sex.name()));
    match (cohort.born_from, cohort.born_to) {
        (None, None) => format!("all {who}"),
        (Some(first), None) => format!("{who} born from {first}"),
        (None, Some(last)) => format!("{who} born until {last}"),
        (Some(first), Some(last)) if first == last => format!("{who} born in {first}"),
        (Some(first), Some(last)) => format!("{who} born {first} to {last}"),
    }
}

pub fn base_in_words(base: Option<&Base>) -> String {
    let Some(base) = base else {
        return "the evaluation's own".into();
    };
    match &base.animals {
        Some(animals) => format!("{} listed animals", animals.len()),
        None => cohort_in_words(&Cohort {
            born_from: base.born_from,
            born_to: base.born_to,
            sex: base.sex,
        }),
    }
}

pub fn scale_in_words(shown: &ShownTrait) -> String {
    let direction = if shown.lower_is_better {
        "lower"
    } else {
        "higher"
    };
    match shown.scale {
        Scale::Named(NamedScale::BreedingValue) => format!("breeding value; {direction} is better"),
        Scale::Named(NamedScale::Epd) => format!("EPD; {direction} is better"),
        Scale::Named(NamedScale::Pta) => format!("PTA; {direction} is better"),
        Scale::Standardised(scale) => {
            format!("base {}, SD {}; higher is better", scale.mean, scale.sd)
        }
    }
}
