//! An evaluation's stored values, reliabilities and proofs, read back by node.

use crate::formats::csv_output::Cell;
use crate::formats::export::{Entry, Evidence};
use crate::formats::results::{BREEDING_VALUES, Layout, PROOFS, RELIABILITIES, Row};
use crate::genetics::deregression::weights::Daughters;
use crate::genetics::pedigree::Population;
use crate::problem::{Code, Problem, Result};
use crate::service::App;
use crate::service::store::releases::Target;
use crate::service::store::resources::Resource;

async fn each_row(
    app: &App,
    layout: &Layout,
    batch: i64,
    mut take: impl FnMut(usize, Row) -> Option<()>,
) -> Result<usize> {
    let mut count = 0;
    loop {
        let rows = app.store.read(layout, batch, count as i64, 20_000).await?;
        if rows.is_empty() {
            return Ok(count);
        }
        for row in rows {
            take(count, row).ok_or_else(|| Problem::internal("a stored row does not match its evaluation"))?;
            count += 1;
        }
    }
}

/// For each component, each node's entry; and what each node's values rest on.
pub type Entries = (Vec<Vec<Option<Entry>>>, Vec<Evidence>);

pub async fn entries(app: &App, target: &Target, population: &Population) -> Result<Entries> {
    let (first, deleted) =
        (population.groups, || Problem::new(Code::NotFound, "a result was deleted during the export"));
    let (mut entries, mut evidence) = (
        vec![vec![None; population.len()]; target.evaluation.brief.components.len()],
        vec![Evidence::default(); population.len()],
    );
    let values = each_row(app, &BREEDING_VALUES, target.evaluation.ready()?, |position, row| {
        let [_, Cell::Numbers(values), .., Cell::Flag(genotyped), Cell::Integer(records), Cell::Integer(progeny), _] =
            &row[..]
        else {
            return None;
        };
        evidence[first + position] =
            Evidence { has_genotype: *genotyped, has_records_or_progeny: records + progeny > 0 };
        entries.iter_mut().zip(values).for_each(|(entries, &value)| {
            entries[first + position] = Some(Entry { value, reliability: None, daughters: Daughters::default() })
        });
        Some(())
    });
    let mut counts = vec![values.await?];
    if let Some((_, batch)) = target.reliabilities {
        let reliabilities = each_row(app, &RELIABILITIES, batch, |position, row| {
            for (j, entries) in entries.iter_mut().enumerate() {
                let (entry, Cell::Numbers(reliabilities)) = (entries[first + position].as_mut()?, &row[2]) else {
                    return None;
                };
                entry.reliability = Some(reliabilities[j]);
                if let [Cell::Integers(daughters), Cell::Integers(herds), Cell::Numbers(effective)] = &row[3..] {
                    entry.daughters =
                        Daughters { count: daughters[j] as u32, herds: herds[j] as u32, effective: effective[j] };
                }
            }
            Some(())
        });
        counts.push(reliabilities.await?);
    }
    if counts.iter().all(|&count| count == population.animals().len()) {
        Ok((entries, evidence))
    } else {
        Err(deleted())
    }
}

/// For each component, each node's proof. A proof without daughter counts of its own takes them from `entries`.
pub async fn proofs(
    app: &App,
    evaluation: &Resource,
    deregression: &Resource,
    population: &Population,
    entries: &[Vec<Option<Entry>>],
) -> Result<Vec<Vec<Option<Entry>>>> {
    let mut proofs = vec![vec![None; population.len()]; evaluation.brief.components.len()];
    each_row(app, &PROOFS, deregression.ready()?, |_, row| {
        let [
            Cell::Text(animal),
            Cell::Text(name),
            _,
            Cell::Number(value),
            _,
            Cell::Text(term),
            Cell::Number(reliability),
            counts @ ..,
        ] = &row[..]
        else {
            return None;
        };
        let (j, node) = (
            evaluation.brief.components.iter().position(|own| (&own.term, &own.trait_name) == (term, name))?,
            population.find_animal(animal)?,
        );
        let daughters = match counts {
            [Cell::Integer(count), Cell::Integer(herds), Cell::Number(effective)] => {
                Daughters { count: *count as u32, herds: *herds as u32, effective: *effective }
            }
            _ => entries.get(j).and_then(|entries| entries[node]).map(|entry| entry.daughters).unwrap_or_default(),
        };
        proofs[j][node] = Some(Entry { value: *value, reliability: Some(*reliability), daughters });
        Some(())
    })
    .await?;
    Ok(proofs)
}
