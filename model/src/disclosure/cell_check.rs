//! A headcount for the cells of a table of counts, which have no values to bound.

use serde::{Deserialize, Serialize};

use super::influence::Holding;
use super::verdict::Witness;
use super::{Covered, Crowds, DisclosureRule, Flag, Groups, Holdings, Roll, SecretWeights, disclosable};

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Step {
    Count,
    Share,
    Veto,
    Done,
}

/// Finds the cells that hold too few patients, or would once the largest site took its own away.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct CellCheck {
    step: Step,
    roll: Roll,
    crowds: Crowds,
}

disclosable! {
    /// A site's sums for one step, or their total.
    pub(crate) struct CellCheckSums {
        /// Each cell's count, or a power of its share.
        cells: Covered<Vec<f64>>,
        vetoes: Vec<Flag>,
    }
}

impl CellCheck {
    pub(crate) fn new(roll: Roll) -> Self {
        Self {
            step: if roll.has_thresholds() { Step::Count } else { Step::Done },
            roll,
            crowds: Crowds::default(),
        }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.step != Step::Done
    }

    pub(crate) fn is_withheld(&self, cell: usize) -> bool {
        self.crowds.withheld.contains(&cell)
    }

    /// The next step's sums for so many `cells`, all zero; `None` once there is nothing more to sum.
    pub(crate) fn zero_sums(&self, cells: usize) -> Option<CellCheckSums> {
        let (counted, vetoed) = if self.step == Step::Veto { (0, cells) } else { (cells, 0) };
        self.is_open().then(|| CellCheckSums {
            cells: Covered(vec![0.0; counted]),
            vetoes: vec![Flag::default(); vetoed],
        })
    }

    /// The sums of a site that has so many `patients` in each cell.
    pub(crate) fn sums(
        &self,
        patients: &[f64],
        rule: DisclosureRule,
        weights: SecretWeights,
    ) -> Option<CellCheckSums> {
        let mut sums = self.zero_sums(patients.len())?;
        let holding = |(cell, &patients): (usize, &f64)| Holding {
            patients,
            at_stake: rule.is_thin(patients).then_some(cell),
        };
        let holdings = Holdings(patients.iter().enumerate().map(holding).collect());
        let witness = Witness {
            groups: &Groups::new(Vec::new()),
            crowds: &self.crowds,
            roll: self.roll,
            rule,
            weights,
        };
        match self.step {
            Step::Veto => {
                witness.vetoes(&holdings, 0..patients.len()).for_each(|cell| sums.vetoes[cell].raise())
            }
            _ if !witness.adds_to_the_crowds() => {}
            Step::Count => sums.cells.0 = witness.counts(&holdings),
            _ => sums
                .cells
                .0
                .iter_mut()
                .zip(witness.share_powers(&holdings))
                .for_each(|(sum, power)| *sum = power),
        }
        Some(sums)
    }

    /// Takes the total of the sites' sums.
    pub(crate) fn absorb(&mut self, CellCheckSums { cells, vetoes }: &CellCheckSums) {
        self.step = match self.step {
            Step::Count => {
                self.crowds.sizes.clone_from(cells);
                Step::Share
            }
            Step::Share => {
                self.crowds.take_largest_shares(cells);
                Step::Veto
            }
            Step::Veto | Step::Done => {
                let withheld = (0..vetoes.len()).filter(|&cell| vetoes[cell].is_raised()).collect();
                self.crowds = Crowds { withheld, ..Crowds::default() };
                Step::Done
            }
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disclosure::SiteSecret;
    use crate::math::random::Seed;
    use crate::sums::Sum;

    #[test]
    fn a_cell_is_withheld_if_one_site_could_work_out_a_few_patients_of_the_others() {
        let rule = DisclosureRule::new(5).exact(true).masked(true);
        let mut check = CellCheck::new((&SiteSecret::new(rule, Seed(1)).answer_roll_call()).into());
        let sites = [[50.0, 4.0, 0.0, 9.0], [2.0, 4.0, 0.0, 0.0], [0.0, 4.0, 3.0, 0.0], [0.0, 4.0, 0.0, 0.0]];
        while let Some(mut total) = check.zero_sums(4) {
            sites.iter().for_each(|patients| {
                total.add(&check.sums(patients, rule, SecretWeights::default()).unwrap())
            });
            check.absorb(&total);
        }
        assert_eq!([0, 1, 2, 3].map(|cell| check.is_withheld(cell)), [true, false, true, false]);
    }
}
