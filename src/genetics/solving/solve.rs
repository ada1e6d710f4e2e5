//! Choosing the solver that the plan names.

use super::direct;
use super::equations::Equations;
use super::record_cg::RecordSystem;
use super::solution::{Control, Solution};
use crate::genetics::inputs::request::SolverName;
use crate::genetics::model::design::FixedFit;
use crate::genetics::model::study::Study;
use crate::problem::Result;

impl Study {
    pub fn solve(&self, mut control: Control) -> Result<Solution> {
        let plan = &self.plan;
        let model = self.model();
        let progress = control.progress;
        let solver = &plan.request.solver;
        progress.step("equations")?;
        match plan.route.solver {
            SolverName::RecordCg | SolverName::Auto => {
                let fit = FixedFit::new(model, progress)?;
                progress.step("solving")?;
                RecordSystem::new(&fit).solve(solver, &mut control)
            }
            SolverName::Direct => direct::solve(model, &control),
            name => {
                let mut equations = Equations::new(model, progress)?;
                let second_level = if name == SolverName::Pcg2 {
                    solver.second_level.unwrap_or(100.0)
                } else {
                    1.0
                };
                equations.prepare(second_level, progress)?;
                if let Some(size) = solver.subdomain_size {
                    equations.deflate(size, progress)?;
                }
                progress.step("solving")?;
                equations.solve(solver, &mut control)
            }
        }
    }
}
