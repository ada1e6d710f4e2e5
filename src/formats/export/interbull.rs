//! Interbull's files 200 (pedigree), 300 and 700 (values), and 301 and 701 (parameters). Nothing is cut to fit.

use std::io::Write;

use super::identity::{Column, UNKNOWN, identifiers, refuse};
use super::{Entry, Export, ExportFile, Merit, TraitCode};
use crate::genetics::model::Component;
use crate::genetics::pedigree::with_ancestors;
use crate::genetics::request::name_of;
use crate::problem::{Code, Problem, Result};

fn code<'a>(value: Option<&'a str>, length: usize, field: &str) -> Result<&'a str> {
    let fits = |code: &&str| code.len() == length && code.bytes().all(|byte| byte.is_ascii_alphanumeric());
    value.filter(fits).ok_or_else(|| {
        Problem::request(
            format!("settings.{field}"),
            format!("Interbull's files need this, as {length} letters or digits"),
        )
    })
}

/// The first four fields of a line of values or parameters, and the trait's settings.
fn lead<'a>(export: &'a Export, file: ExportFile, component: &Component) -> Result<(String, &'a TraitCode)> {
    let settings = export.settings;
    let own = settings
        .traits
        .get(&component.trait_name)
        .ok_or_else(|| Problem::request("settings.traits", "Interbull's files need each trait's code"))?;
    let [breed, population] = [(&settings.breed, "breed"), (&settings.population, "population")]
        .map(|(value, field)| code(value.as_deref(), 3, field));
    Ok((
        format!(
            "{} {} {} {}",
            name_of(file),
            breed?,
            population?,
            code(Some(&own.code), 3, &format!("traits.{}.code", component.trait_name))?
        ),
        own,
    ))
}

fn selected(export: &Export, files: &[ExportFile]) -> Result<Vec<usize>> {
    if export.traits.iter().flat_map(|(_, entries)| entries.iter().flatten()).any(|entry| entry.reliability.is_none()) {
        return Err(Problem::new(
            Code::NotReady,
            "these files need reliabilities and daughter counts: run a reliability job first",
        ));
    }
    let nodes: Vec<usize> = export
        .population
        .animals()
        .filter(|&node| files.iter().any(|&file| export.entries(file, node).next().is_some()))
        .collect();
    if nodes.is_empty() {
        Err(Problem::data("no bull has daughters or a proof; to export every animal, choose \"all\"")
            .at("settings.animals"))
    } else {
        Ok(nodes)
    }
}

/// Two digits, from a pedigree column or the default; `None` for anything else.
fn two_digits(text: Option<&str>, default: u8) -> Option<String> {
    text.map_or(Some(default), |text| text.parse().ok())
        .filter(|&number| number < 100)
        .map(|number| format!("{number:02}"))
}

/// With as many decimals, up to six, as leave a blank before it; without the blank only where it must.
fn proof(value: f64) -> Option<String> {
    let within =
        |width: usize| (1..=6).rev().map(|decimals| format!("{value:.decimals$}")).find(|text| text.len() <= width);
    within(9).or_else(|| within(10))
}

pub fn values(export: &Export, file: ExportFile, out: &mut dyn Write) -> Result<()> {
    let (settings, rule) = (export.settings, &export.settings.publication);
    let leads = export.traits.iter().map(|(component, _)| lead(export, file, component)).collect::<Result<Vec<_>>>()?;
    let nodes = selected(export, &[file])?;
    let ids = identifiers(export, &nodes)?;
    let statuses = Column::new(export, &settings.columns.status, "settings.columns.status")?;
    let kinds = Column::new(export, &settings.columns.type_of_proof, "settings.columns.type_of_proof")?;
    let mut unfit = Vec::new();
    for ((lead, code), (_, entries)) in leads.iter().zip(&export.traits) {
        let share = if matches!(code.merit, Merit::AbilityHigh | Merit::AbilityLow) { 0.5 } else { 1.0 };
        let line = |node: usize, Entry { value, reliability, daughters }: Entry| {
            let (reliability, effective) = (reliability?, daughters.effective.round());
            let official = daughters.count >= rule.min_daughters
                && daughters.herds >= rule.min_herds
                && reliability >= rule.min_reliability;
            let kind =
                two_digits(kinds.get(node), if daughters.count == 0 && export.evidence[node][0] { 13 } else { 0 })?;
            let (official, status) = (if official { 'Y' } else { 'N' }, two_digits(statuses.get(node), 0)?);
            // Rounded down, so that 0.9999996 stays below 100.
            let (percent, proof) = ((1e6 * reliability).floor() / 1e4, proof(share * value)?);
            let line = format!(
                "{lead} {} {kind} {official} {status}{:8}{:8}{effective:8} {percent:7.4}{proof:>10}",
                ids[&node], daughters.count, daughters.herds
            );
            (line.len() == 85).then_some(line)
        };
        for (node, entry) in nodes
            .iter()
            .filter_map(|&node| Some((node, entries[node].filter(|entry| export.includes(file, node, entry))?)))
        {
            match line(node, entry) {
                Some(line) => writeln!(out, "{line}")?,
                None => unfit.push(export.population.ids.get(node)),
            }
        }
    }
    refuse(unfit, "have a value, reliability, status or type of proof that does not fit its field", "files")
}

pub fn parameters(export: &Export, file: ExportFile, out: &mut dyn Write) -> Result<()> {
    let base = code(export.settings.base_code.as_deref(), 7, "base_code")?;
    let rule = code(export.settings.publication.code.as_deref().or(Some("Y")), 1, "publication.code")?;
    let date = Some(export.date.format("%Y%m%d").to_string())
        .filter(|date| date.len() == 8)
        .ok_or_else(|| Problem::request("date", "a year has four digits"))?;
    export.traits.iter().try_for_each(|(component, _)| {
        let (lead, own) = lead(export, file, component)?;
        Ok(writeln!(out, "{lead} {date} {:8.6} {base} {} {rule}", component.heritability, name_of(own.merit))?)
    })
}

/// The animals of the files of values that go with it, or of file 700 where there are none, and all their ancestors.
pub fn pedigree(export: &Export, others: &[ExportFile], out: &mut dyn Write) -> Result<()> {
    let (settings, population) = (export.settings, export.population);
    code(settings.breed.as_deref(), 3, "breed").and(code(settings.population.as_deref(), 3, "population"))?;
    let country = code(settings.country.as_deref().or(settings.population.as_deref()), 3, "country")?;
    let only_values = others.contains(&ExportFile::Values) && !others.contains(&ExportFile::GenomicValues);
    let chosen = match settings.animals {
        Some(super::Selection::All) => population.animals().collect(),
        _ => selected(export, &[if only_values { ExportFile::Values } else { ExportFile::GenomicValues }])?,
    };
    let wanted = with_ancestors(&population.parents, chosen.into_iter().map(|node| node as u32), u32::MAX);
    let nodes: Vec<usize> = population.animals().filter(|&node| wanted[node]).collect();
    let ids = identifiers(export, &nodes)?;
    let names = Column::new(export, &settings.columns.name, "settings.columns.name")?;
    let statuses = Column::new(export, &settings.columns.status, "settings.columns.status")?;
    let mut unfit = Vec::new();
    for node in nodes {
        let [sire, dam] =
            population.parents[node].map(|parent| ids.get(&(parent as usize)).map_or(UNKNOWN, String::as_str));
        let born = population.born[node]
            .map_or("00000000".into(), |date| format!("{:04}{:02}{:02}", date.year, date.month, date.day));
        let name = Some(names.get(node).unwrap_or_default())
            .filter(|name| name.chars().count() <= 30 && !name.contains(char::is_control));
        match name.zip(two_digits(statuses.get(node), 0)) {
            Some((name, status)) => {
                writeln!(out, "200 {0} {sire} {dam} {born} {status} 00000000 {name:30} {0} {country}", ids[&node])?
            }
            None => unfit.push(population.ids.get(node)),
        }
    }
    refuse(unfit, "have a name over 30 characters, or a status that is not two digits", "settings.columns")
}
