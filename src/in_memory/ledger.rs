//! What a worker's child processes have reserved of its memory, and what they really take.
//!
//! An estimate may be wrong, so the budget is enforced on what is measured. A job may pass its own
//! reservation for as long as all of them together stay within the budget.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::problem::{Code, Problem};

/// Beyond the budget: a process's own needs, and what its allocator has not yet given back.
const SLACK_BYTES: u64 = 200_000_000;
const SLACK_SHARE: f64 = 0.1;

#[derive(Clone, Copy)]
struct Usage {
    reserved: u64,
    used: u64,
}

#[derive(Default)]
struct Entries {
    usages: BTreeMap<u64, Usage>,
    last_number: u64,
    peak: u64,
}

#[derive(Clone)]
pub struct Ledger {
    budget: u64,
    entries: Arc<Mutex<Entries>>,
}

/// One process's entry, which goes when this does.
pub struct Reservation {
    ledger: Ledger,
    number: u64,
}

#[derive(Debug, PartialEq)]
pub enum Overrun {
    /// It alone took more than the budget.
    TooLarge { used: u64 },
    /// It passed its estimate by most when all together passed the budget. It may fit once it has
    /// more to itself.
    Crowded { used: u64 },
    /// The system refused it an allocation.
    Refused,
}

impl Overrun {
    pub fn problem(&self, budget: u64) -> Problem {
        let budget = budget as f64 / 1e9;
        let detail = match *self {
            Self::TooLarge { used } => format!(
                "this was stopped at {:.2} GB, as a job may take {budget:.2} GB: use a smaller \
                 model or a larger machine, or raise the setting memory_gb",
                used as f64 / 1e9
            ),
            Self::Crowded { used } => format!(
                "this took {:.2} GB, more than its estimate, and waits until other jobs leave room",
                used as f64 / 1e9
            ),
            Self::Refused => {
                "the system refused this more memory: use a smaller model, or raise the limit"
                    .into()
            }
        };
        Problem::new(Code::NotEnoughMemory, detail)
    }
}

impl Ledger {
    pub fn new(budget: u64) -> Self {
        Self {
            budget,
            entries: Arc::default(),
        }
    }

    fn entries(&self) -> MutexGuard<'_, Entries> {
        self.entries.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn reserve(&self, bytes: u64) -> Reservation {
        let mut entries = self.entries();
        entries.last_number += 1;
        let number = entries.last_number;
        entries.usages.insert(
            number,
            Usage {
                reserved: bytes,
                used: 0,
            },
        );
        Reservation {
            ledger: self.clone(),
            number,
        }
    }

    /// What is neither reserved nor taken.
    pub fn free(&self) -> u64 {
        let taken = self
            .entries()
            .usages
            .values()
            .map(|usage| usage.reserved.max(usage.used))
            .sum();
        self.budget.saturating_sub(taken)
    }

    pub fn processes(&self) -> usize {
        self.entries().usages.len()
    }

    pub fn used(&self) -> u64 {
        self.entries().usages.values().map(|usage| usage.used).sum()
    }

    /// The most that the processes have ever taken together.
    pub fn peak(&self) -> u64 {
        self.entries().peak
    }
}

impl Reservation {
    /// Notes what the process takes now, and says whether it must go.
    pub fn record(&self, used: u64) -> Option<Overrun> {
        let allowance =
            self.ledger.budget + (SLACK_SHARE * self.ledger.budget as f64) as u64 + SLACK_BYTES;
        let mut entries = self.ledger.entries();
        entries
            .usages
            .entry(self.number)
            .and_modify(|usage| usage.used = used);
        let total = entries.usages.values().map(|usage| usage.used).sum();
        entries.peak = entries.peak.max(total);

        if used > allowance {
            return Some(Overrun::TooLarge { used });
        }
        let (&worst, _) = entries
            .usages
            .iter()
            .max_by_key(|(_, usage)| usage.used.saturating_sub(usage.reserved))?;
        (total > allowance && worst == self.number).then_some(Overrun::Crowded { used })
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.ledger.entries().usages.remove(&self.number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GB: u64 = 1_000_000_000;

    #[test]
    fn the_job_that_passed_its_estimate_goes_and_not_the_largest() {
        let ledger = Ledger::new(10 * GB);
        let honest = ledger.reserve(8 * GB);
        let greedy = ledger.reserve(GB);
        assert_eq!(ledger.free(), GB);

        assert_eq!(greedy.record(5 * GB), None);
        assert_eq!(ledger.free(), 0);
        assert_eq!(honest.record(7 * GB), None);
        assert_eq!(
            greedy.record(5 * GB),
            Some(Overrun::Crowded { used: 5 * GB })
        );

        drop(greedy);
        assert_eq!(ledger.free(), 2 * GB);
        assert_eq!(
            honest.record(12 * GB),
            Some(Overrun::TooLarge { used: 12 * GB })
        );
    }
}
