//! `herdstep bench`, and which function each name runs.

use std::path::PathBuf;

use super::{
    faults, follow_ups, import, imputation, kernels, methods, national, papers, portal, ranks,
    reliabilities, scaling, serving, threshold, workloads,
};
use crate::problem::Result;

#[derive(clap::Args)]
pub struct Bench {
    #[arg(required = true)]
    names: Vec<Name>,
    /// The sizes in the documentation, instead of ones that take seconds
    #[arg(long)]
    full: bool,
    /// Another build of herdstep, to run the workloads beside this one
    #[arg(long, value_name = "PROGRAM")]
    beside: Option<PathBuf>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Name {
    /// Z·V and Z'·V beside faer
    Kernels,
    /// G beside faer and plink2
    Relationships,
    /// auto beside ssgblup and sssnpblup, in time and memory
    Methods,
    /// auto beside the other solvers, at the same true error
    Solvers,
    /// Test-day, beef, grouped and weighted models, from files to files
    Workloads,
    /// Their blended reliabilities
    WorkloadReliabilities,
    /// Pedigree BLUP beside CHOLMOD's sparse Cholesky solve
    Pedigree,
    /// A warm start, ten times the animals, and two threads
    Scaling,
    /// A threshold-linear model beside the same model with linear traits
    Threshold,
    /// Deregression beside its evaluation
    Deregression,
    /// Exact beside Monte Carlo REML
    Reml,
    /// Reading files of growing size, beside plink2
    Import,
    /// Imputation beside Beagle, in processor time and concordance
    Imputation,
    /// Calves on a small chip: their imputation's time, their values and their reliabilities
    SparseCalves,
    /// Predictions over HTTP beside a plain product with the PEV matrix
    Predictions,
    /// Look-ups and predictions from 64 clients
    Load,
    /// Look-ups, searches, rankings and matings in a release of 5 million animals
    Portal,
    /// One run on 1, 2 and 4 ranks under mpirun, in memory, time and bytes
    Ranks,
    /// Jobs through random kills of the service, a worker and PostgreSQL
    Faults,
    /// The deflation paper's national evaluation, through the service
    National,
    /// The APY paper's evaluation, through the service
    NationalApy,
    /// The reliability paper's larger case, and a prediction from it, through the service
    NationalReliabilities,
    /// A million genotyped animals, through the service
    NationalGenotypes,
    /// A three-trait test-day model on 2 million animals, with reliabilities, through the service
    NationalTestDay,
    /// Imputing 20,000 and 200,000 animals, through the service
    NationalImputation,
    /// The deflation paper's comparison of solvers
    Deflation,
    /// The APY paper's comparison of cores
    Apy,
    /// The meBLUP slides' comparison with ssGBLUP
    Meblup,
    /// The reliability paper's comparison with exact values
    Reliabilities,
}

impl Bench {
    pub fn execute(self) -> Result<()> {
        let beside = self.beside.as_deref();
        for name in self.names.iter() {
            let run: &dyn Fn(bool) -> Result<()> = match name {
                Name::Workloads => &|full| workloads::evaluations(full, beside),
                Name::WorkloadReliabilities => &|full| workloads::reliabilities(full, beside),
                Name::NationalTestDay => &national::test_day,
                Name::Kernels => &kernels::products,
                Name::Relationships => &kernels::relationships,
                Name::Methods => &methods::methods,
                Name::Solvers => &methods::at_equal_error,
                Name::Pedigree => &scaling::pedigree,
                Name::Scaling => &scaling::scaling,
                Name::Threshold => &threshold::run,
                Name::Deregression => &follow_ups::deregression,
                Name::Reml => &follow_ups::reml,
                Name::Import => &import::run,
                Name::Imputation => &imputation::beside_beagle,
                Name::SparseCalves => &imputation::calves,
                Name::NationalImputation => &national::imputation,
                Name::Predictions => &serving::predictions,
                Name::Load => &serving::load,
                Name::Portal => &portal::run,
                Name::Ranks => &ranks::run,
                Name::Faults => &faults::run,
                Name::National => &national::four_traits,
                Name::NationalApy => &national::apy,
                Name::NationalReliabilities => &national::reliabilities,
                Name::NationalGenotypes => &national::many_genotypes,
                Name::Deflation => &papers::deflation,
                Name::Apy => &papers::apy,
                Name::Meblup => &papers::meblup,
                Name::Reliabilities => &reliabilities::run,
            };
            run(self.full)?;
        }
        Ok(())
    }
}
