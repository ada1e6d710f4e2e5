//! What an evaluation and its releases both show: the counts, and each trait's plots.

use maud::{Markup, html};

use super::numbers::{count, number};
use super::plot::{Marks, Plot, Ticks};
use super::tables::facts;
use crate::genetics::follow_ups::overview::{Distribution, Overview, YearMean};
use crate::genetics::follow_ups::presentation::ShownTrait;
use crate::genetics::solving::Counts;

pub fn counts(counts: &Counts) -> Markup {
    let all = [
        ("Animals", counts.animals),
        ("Records", counts.records),
        ("Genotyped", counts.genotyped),
        ("SNPs", counts.snps),
        ("Groups", counts.groups),
    ];
    let shown = all.into_iter().filter(|&(_, number)| number > 0);
    facts(&Vec::from_iter(
        shown.map(|(label, number)| (label, count(number))),
    ))
}

pub fn trend_plot(name: &str) -> Plot {
    let title = format!("Genetic trend: {name}");
    Plot::new(
        title,
        Ticks::Whole.along("Birth year"),
        Ticks::Decimal.along("Mean breeding value"),
    )
}

pub fn trend_line(trend: &[YearMean]) -> Marks {
    Marks::line(trend.iter().map(|year| (year.year.into(), year.mean)))
}

fn genome_plot(overview: &Overview, name: &str) -> Plot {
    let title = format!("Largest SNP effects: {name}");
    let x = Ticks::Hidden.along("Position, by chromosome");
    let mut plot = Plot::new(title, x, Ticks::Decimal.along("Size of effect per allele"));

    let peaks = &overview.snp_peaks;
    let label_width = peaks.len() as f64 / 20.0;
    // Neighbouring chromosomes get different colours.
    let mut dots = [Vec::new(), Vec::new()];
    let mut position = 0.0;
    for (order, chromosome) in peaks
        .chunk_by(|a, b| a.chromosome == b.chromosome)
        .enumerate()
    {
        let has_room = plot
            .labels
            .last()
            .is_none_or(|(last, _)| position - last > label_width);
        if has_room {
            let middle = position + chromosome.len() as f64 / 2.0;
            plot.labels
                .push((middle, chromosome[0].chromosome.chars().take(8).collect()));
        }
        for peak in chromosome {
            dots[order % 2].push(((position, peak.effect.abs()), 0.8));
            position += 1.0;
        }
    }

    let [even, odd] = dots;
    plot.with("", Marks::Dots(even)).with("", Marks::Dots(odd))
}

/// For each trait: its trend, the distribution of its values and reliabilities, and its SNP
/// effects.
pub fn trait_plots(
    overviews: &[Overview],
    traits: &[ShownTrait],
    reliabilities: &[Distribution],
) -> Markup {
    html! { @for (at, overview) in overviews.iter().enumerate() {
        @let name = &traits[at].label;
        @let title = format!("Breeding values: {name}");
        h2 { (name) " " span.hint { "heritability " (number(overview.component.heritability)) } }
        .plots {
            (trend_plot(name).with("", trend_line(&overview.trend)))
            (Plot::histogram(title, "Breeding value", &overview.values))
            @if let Some(distribution) = reliabilities.get(at) {
                (Plot::histogram(format!("Reliabilities: {name}"), "Reliability", distribution))
            }
            (genome_plot(overview, name))
        }
    } }
}
