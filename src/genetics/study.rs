//! A plan compiled against its data, ready for any job: the path that the service, the command line and the
//! benchmarks share.

use std::sync::Arc;

use super::data::Table;
use super::evaluation::{self, Control, Solution};
use super::genotypes::Genotypes;
use super::model::{Design, MixedModel, Records};
use super::pedigree::Herdbook;
use super::plan::{Data, Plan};
use super::relationship::{Relationships, Sources};
use super::request::EvaluationRequest;
use super::variance::{self, VarianceEstimates};
use crate::problem::{Problem, Result};
use crate::progress::Progress;
use crate::warning::{Finding, Warning};

/// A request's datasets, loaded.
#[derive(Clone)]
pub struct Inputs {
    pub herdbook: Option<Herdbook>,
    pub phenotypes: Table,
    pub genotypes: Vec<Genotypes>,
    pub frequencies: Option<Table>,
}

impl Inputs {
    fn data(&self) -> Data<'_> {
        Data {
            herdbook: self.herdbook.as_ref(),
            phenotypes: &self.phenotypes,
            batches: self.genotypes.iter().map(|batch| (batch.ids.len(), batch.chip.len())).collect(),
        }
    }
}

pub struct Study {
    pub plan: Plan,
    pub relationships: Arc<Relationships>,
    /// The nodes before any recorded animals were added.
    pub prepared_nodes: usize,
    pub design: Design,
    pub warnings: Vec<Warning>,
}

impl Study {
    pub fn prepare(request: &EvaluationRequest, inputs: Inputs, memory: u64, progress: &Progress) -> Result<Self> {
        progress.step("records")?;
        let (plan, records) = Plan::new(request, &inputs.data(), memory)?;
        plan.check_memory(memory)?;
        Self::from_plan(plan, records, inputs, progress)
    }

    /// Prepares only what QC and the counts need. Returns the plan that a real run would have too.
    pub fn dry_run(
        request: &EvaluationRequest,
        inputs: Inputs,
        memory: u64,
        progress: &Progress,
    ) -> Result<(Plan, Self)> {
        let (plan, records) = Plan::new(request, &inputs.data(), memory)?;
        Self::from_plan(plan.for_dry_run(), records, inputs, progress).map(|study| (plan, study))
    }

    fn from_plan(plan: Plan, records: Records, inputs: Inputs, progress: &Progress) -> Result<Self> {
        let Inputs { herdbook, phenotypes, genotypes, frequencies } = inputs;
        drop(phenotypes);
        let sources = Sources { herdbook, genotypes, frequencies, records: &records };
        let relationships = Arc::new(Relationships::prepare(&plan, sources, progress)?);
        Self::new(plan, records, &relationships, progress)
    }

    /// Variance estimates, straight from loaded data.
    pub fn estimate(
        request: &EvaluationRequest,
        inputs: Inputs,
        memory: u64,
        progress: &Progress,
    ) -> Result<(VarianceEstimates, Vec<Warning>)> {
        let plan = variance::plan(request, &inputs.data(), memory)?;
        variance::memory(&plan, memory)?;
        let records = Records::read(&inputs.phenotypes, &plan.request.model)?;
        variance::estimate(
            &plan,
            &|plan| Self::from_plan(plan, records.clone(), inputs.clone(), progress),
            memory,
            progress,
        )
    }

    /// `prepared` may come from an earlier run with other records.
    pub fn new(plan: Plan, records: Records, prepared: &Arc<Relationships>, progress: &Progress) -> Result<Self> {
        progress.step("model")?;
        let relationships = prepared.with_founders(records.genetic.labels.iter());
        let added = prepared.nodes()..relationships.nodes();
        let has_pedigree = plan.request.pedigree.is_some();
        if added.len() == records.genetic.labels.len() {
            let example = |names: &super::data::Names| names.iter().last().map(String::from).unwrap_or_default();
            let (own, known) = (example(&records.genetic.labels), example(&prepared.population.ids));
            let detail = format!(
                "no recorded animal is in the pedigree or the genotypes: the records have identifiers like \"{own}\", the others like \"{known}\""
            );
            return Err(Problem::data(detail).at("model.random").about([own]));
        }
        let added = added.map(|node| Finding::new(relationships.population.ids.get(node)));
        let what = if has_pedigree {
            "Recorded animals without a pedigree row, added as founders"
        } else {
            "Recorded animals without a genotype, taken as unrelated"
        };
        let mut warnings = prepared.warnings.clone();
        warnings.extend(Warning::listing("recorded_without_row", what, added));
        let mut design = Design::new(records, &plan.request.model, &relationships.population)?;
        warnings.append(&mut design.warnings);
        Ok(Self { plan, relationships, prepared_nodes: prepared.nodes(), design, warnings })
    }

    pub fn model(&self) -> MixedModel<'_> {
        MixedModel { design: &self.design, relationships: &self.relationships }
    }

    pub fn solve(&self, control: Control) -> Result<Solution> {
        evaluation::solve(&self.plan, self.model(), control)
    }
}
