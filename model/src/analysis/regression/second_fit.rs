//! The coordinator's state of the fit that checks a regression's imputations: a raked one if it has gold columns, and otherwise a
//! weighted fit of its complete rows.

use serde::{Deserialize, Serialize};

use super::spec::RegressionSpec;
use crate::analysis::estimation::{Estimate, StepSums};
use crate::analysis::two_phase::{RakedFit, RakingSums, UnvalidatedGroup, ValidationCounts};
use crate::disclosure::{Count, Flag, disclosable};

/// A fit is raked on one influence for so many validated rows. More would make its weights erratic.
const ROWS_PER_INFLUENCE: u64 = 15;

const IMPOSSIBLE_CHANCE: &str = "A validated row lacks its `probability`, or has one that is not above 0 and at most 1. Correct that column, or remove the key under [validation] to have the chances estimated.";

/// What the sites' counts have shown of the validated rows.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Findings {
    /// Whether some validated row has other values imputed, so that there must be a raked fit for each imputation.
    pub(super) are_validated_imputed: bool,
    has_impossible_chance: bool,
    pub(super) unvalidated_sites: u32,
    pub(super) unvalidated_group: Option<UnvalidatedGroup>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct SecondFit {
    pub(super) findings: Findings,
    /// The weighted fit of the complete rows. Where there are gold columns, it is what the raked fits start as.
    pub(super) estimate: Option<Estimate>,
    /// The raked fits, which begin once the planned ones have ended.
    pub(super) raked: Vec<RakedFit>,
}

disclosable! {
    /// What a site says of its validated rows, beside a headcount's roll call.
    #[derive(Default)]
    pub(super) struct DesignSums {
        pub(super) are_validated_imputed: Flag,
        pub(super) has_impossible_chance: Flag,
        pub(super) unvalidated_sites: Count,
    }
}

disclosable! {
    /// A site's sums for one step, or their total. Whatever the step does not ask for is empty.
    #[derive(Default)]
    pub(super) struct SecondSums {
        pub(super) design: Option<DesignSums>,
        pub(super) groups: Option<ValidationCounts>,
        pub(super) weighted: Option<StepSums>,
        pub(super) raked: Vec<RakingSums>,
    }
}

impl SecondFit {
    /// The number of imputations that it is fitted to, out of so many `draws`.
    pub(super) fn draws(&self, draws: usize) -> usize {
        if self.findings.are_validated_imputed { draws } else { 1 }
    }

    pub(super) fn fits(&self, spec: &RegressionSpec, draws: usize) -> bool {
        self.estimate.iter().all(|estimate| estimate.fits(&spec.formula))
            && self.raked.len() <= draws
            && self.raked.iter().all(|raked| raked.fits(&spec.formula))
    }

    fn weighted(&self, spec: &RegressionSpec) -> Option<&Estimate> {
        self.estimate.as_ref().filter(|_| !spec.is_raked())
    }

    /// Whether it needs another sum, now or once the planned fits have ended.
    pub(super) fn is_open(&self) -> bool {
        self.estimate.as_ref().is_some_and(Estimate::is_open) || self.raked.iter().any(RakedFit::is_open)
    }

    /// The sums for the next step of the fits, all zero.
    pub(super) fn zero_sums(&self, spec: &RegressionSpec) -> SecondSums {
        SecondSums {
            weighted: self.weighted(spec).and_then(|estimate| estimate.zero_sums(&spec.second_formula)),
            raked: self.raked.iter().map(|raked| raked.zero_sums(&spec.second_formula)).collect(),
            ..SecondSums::default()
        }
    }

    /// Takes the total of the sites' sums. The equations for gold have at most so many `gold_coefficients`.
    pub(super) fn absorb(
        &mut self,
        spec: &RegressionSpec,
        sums: &SecondSums,
        gold_coefficients: Option<usize>,
    ) {
        if let Some(DesignSums { are_validated_imputed, has_impossible_chance, unvalidated_sites }) =
            &sums.design
        {
            self.findings = Findings {
                are_validated_imputed: are_validated_imputed.is_raised(),
                has_impossible_chance: has_impossible_chance.is_raised(),
                unvalidated_sites: unvalidated_sites.get() as u32,
                unvalidated_group: None,
            };
        }
        if let Some(counts) = &sums.groups {
            self.findings.unvalidated_group = spec.validation_groups().first_unvalidated(counts);
        }
        if let Some((estimate, sums)) = self.estimate.as_mut().zip(sums.weighted.as_ref()) {
            estimate.absorb(&spec.second_formula, sums);
        }
        for (raked, sums) in self.raked.iter_mut().zip(&sums.raked) {
            raked.absorb(&spec.second_formula, sums, gold_coefficients.unwrap_or(0));
        }
    }

    /// Begins the raked fits, unless they have begun. There are so many `fits`, `influences` and `validated` rows.
    pub(super) fn start_raking(&mut self, fits: usize, influences: usize, validated: u64) {
        let Some(mut start) = self.estimate.take().filter(|_| self.findings.unvalidated_group.is_none())
        else {
            return;
        };
        if self.findings.has_impossible_chance {
            start.fail(IMPOSSIBLE_CHANCE);
        }
        let influences = influences.min((validated / ROWS_PER_INFLUENCE) as usize);
        self.raked = vec![RakedFit::new(start, influences); fits];
    }
}
