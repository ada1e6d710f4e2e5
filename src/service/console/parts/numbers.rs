//! Numbers, times and names, written the same way on every page.

use chrono::{DateTime, Utc};

use crate::genetics::follow_ups::presentation::{ShownTrait, usual_label};
use crate::genetics::model::design::Component;

const NOTHING: &str = "–";

pub fn count(count: impl TryInto<u64>) -> String {
    let Ok(count) = count.try_into() else {
        return NOTHING.into();
    };
    let digits = count.to_string();
    let mut written = String::new();
    for (at, digit) in digits.char_indices() {
        if at > 0 && (digits.len() - at).is_multiple_of(3) {
            written.push(',');
        }
        written.push(digit);
    }
    written
}

pub fn count_if_known(known: Option<impl TryInto<u64>>) -> String {
    known.map_or(NOTHING.into(), count)
}

/// With enough decimals to show three digits of `scale`, so that a column lines up.
pub fn on_scale(value: impl Into<Option<f64>>, scale: f64) -> String {
    let Some(value) = value.into().filter(|value| value.is_finite()) else {
        return NOTHING.into();
    };
    let decimals = if scale.is_normal() {
        (2.0 - scale.abs().log10().floor()).clamp(0.0, 12.0) as usize
    } else {
        0
    };
    format!("{value:.decimals$}").replace('-', "−")
}

/// A breeding value, to three digits of its genetic standard deviation.
pub fn in_units(value: f64, component: &Component) -> String {
    on_scale(value, component.variance.sqrt())
}

/// A value on its release's scale, with the same decimals for every animal.
pub fn as_shown(value: f64, shown: &ShownTrait) -> String {
    match shown.decimals.map(usize::from) {
        Some(decimals) => format!("{value:.decimals$}").replace('-', "−"),
        None => on_scale(value, shown.genetic_sd),
    }
}

/// 99 is the top hundredth, which no rounding may widen.
pub fn whole_percentile(percentile: Option<f64>) -> String {
    count_if_known(percentile.map(|percentile| percentile.min(99.0) as u32))
}

pub fn number(value: impl Into<Option<f64>>) -> String {
    match value.into() {
        None => NOTHING.into(),
        Some(small) if small != 0.0 && small.abs() < 1e-3 => {
            format!("{small:.1e}").replace('-', "−")
        }
        Some(other) => on_scale(other, other),
    }
}

pub fn percent(share: impl Into<Option<f64>>) -> String {
    share
        .into()
        .map_or(NOTHING.into(), |share| format!("{:.1}%", 100.0 * share))
}

pub fn bytes(bytes: u64) -> String {
    let bytes = bytes as f64;
    let units = [(1e9, "GB"), (1e6, "MB")];
    let (size, unit) = units
        .into_iter()
        .find(|(size, _)| bytes >= *size)
        .unwrap_or((1e3, "kB"));
    format!("{:.1} {unit}", bytes / size)
}

pub fn time(time: impl Into<Option<DateTime<Utc>>>) -> String {
    time.into().map_or(NOTHING.into(), |time| {
        time.format("%Y-%m-%d %H:%M UTC").to_string()
    })
}

pub fn yes_or_no(flag: bool) -> &'static str {
    if flag { "yes" } else { "no" }
}

/// A code as words.
pub fn words(code: &str) -> String {
    code.replace(['_', '-'], " ")
}

pub fn capitalised(sentence: &str) -> String {
    let mut letters = sentence.chars();
    let first = letters.next().into_iter().flat_map(char::to_uppercase);
    first.chain(letters).collect()
}

pub fn component_label(component: &Component) -> String {
    usual_label(&component.trait_name, &component.term)
}

/// With its unit.
pub fn trait_heading(shown: &ShownTrait) -> String {
    match &shown.unit {
        Some(unit) => format!("{}, {unit}", shown.label),
        None => shown.label.clone(),
    }
}
