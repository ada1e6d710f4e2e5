//! An evaluation's stored values, reliabilities and proofs, read back by node.

use crate::formats::export::{Entry, Evidence};
use crate::formats::results::{BREEDING_VALUES, Layout, NamedRow, PROOFS, RELIABILITIES};
use crate::genetics::follow_ups::deregression::weights::Daughters;
use crate::genetics::inputs::pedigree::Population;
use crate::problem::{Code, Problem, Result};
use crate::service::App;
use crate::service::store::releases::Target;
use crate::service::store::resources::Resource;

async fn each_row(
    app: &App,
    layout: &Layout,
    batch: i64,
    mut take: impl FnMut(usize, NamedRow) -> Option<()>,
) -> Result<usize> {
    let mut count = 0;
    loop {
        let rows = app.store.read(layout, batch, count as i64, 20_000).await?;
        if rows.is_empty() {
            return Ok(count);
        }
        for cells in rows {
            take(count, NamedRow { layout, cells })
                .ok_or_else(|| Problem::internal("a stored row does not match its evaluation"))?;
            count += 1;
        }
    }
}

pub struct Entries {
    /// For each component, each node's entry.
    pub entries: Vec<Vec<Option<Entry>>>,
    /// What each node's values rest on.
    pub evidence: Vec<Evidence>,
}

fn daughters_of_component(row: &NamedRow, j: usize) -> Option<Daughters> {
    Some(Daughters {
        count: row.integers("daughters")?[j] as u32,
        herds: row.integers("herds")?[j] as u32,
        effective: row.numbers("edc")?[j],
    })
}

fn daughters_of_proof(row: &NamedRow) -> Option<Daughters> {
    Some(Daughters {
        count: row.integer("daughters")? as u32,
        herds: row.integer("herds")? as u32,
        effective: row.number("edc")?,
    })
}

pub async fn entries(app: &App, target: &Target, population: &Population) -> Result<Entries> {
    let check_whole = |rows: usize| {
        if rows == population.animals().len() {
            return Ok(());
        }
        Err(Problem::new(
            Code::NotFound,
            "a result was deleted during the export",
        ))
    };
    let mut entries =
        vec![vec![None; population.len()]; target.evaluation.metadata.components.len()];
    let mut evidence = vec![Evidence::default(); population.len()];

    let values = each_row(
        app,
        &BREEDING_VALUES,
        target.evaluation.ready()?,
        |position, row| {
            let node = population.groups + position;
            evidence[node] = Evidence {
                has_genotype: row.flag("genotyped")?,
                has_records_or_progeny: row.integer("records")? + row.integer("progeny")? > 0,
            };
            for (entries, &value) in entries.iter_mut().zip(row.numbers("ebv")?) {
                entries[node] = Some(Entry {
                    value,
                    reliability: None,
                    daughters: Daughters::default(),
                });
            }
            Some(())
        },
    );
    check_whole(values.await?)?;

    if let Some(batch) = target.reliability_batch() {
        let reliabilities = each_row(app, &RELIABILITIES, batch, |position, row| {
            for (j, entries) in entries.iter_mut().enumerate() {
                let entry = entries[population.groups + position].as_mut()?;
                entry.reliability = Some(row.numbers("reliability")?[j]);
                entry.daughters = daughters_of_component(&row, j).unwrap_or_default();
            }
            Some(())
        });
        check_whole(reliabilities.await?)?;
    }
    Ok(Entries { entries, evidence })
}

/// For each component, each node's proof. A proof without daughter counts of its own takes them
/// from `entries`.
pub async fn proofs(
    app: &App,
    evaluation: &Resource,
    deregression: &Resource,
    population: &Population,
    entries: &[Vec<Option<Entry>>],
) -> Result<Vec<Vec<Option<Entry>>>> {
    let mut proofs = vec![vec![None; population.len()]; evaluation.metadata.components.len()];
    each_row(app, &PROOFS, deregression.ready()?, |_, row| {
        let term = row.text("term")?;
        let trait_name = row.text("trait")?;
        let j = evaluation
            .metadata
            .components
            .iter()
            .position(|component| component.term == term && component.trait_name == trait_name)?;
        let node = population.find_animal(row.text("animal")?)?;

        let evaluated = || Some(entries.get(j)?[node]?.daughters);
        proofs[j][node] = Some(Entry {
            value: row.number("deregressed")?,
            reliability: Some(row.number("reliability")?),
            daughters: daughters_of_proof(&row)
                .or_else(evaluated)
                .unwrap_or_default(),
        });
        Some(())
    })
    .await?;
    Ok(proofs)
}
