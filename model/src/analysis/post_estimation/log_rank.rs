//! The log-rank test, stratified by site (Mantel, 1966). Each site sends its observed less its expected events in each group, and their variance.

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use super::procedure::{Findings, FinishedFit, Procedure, SiteFit};
use crate::analysis::design::Design;
use crate::disclosure::{Covered, Protection};
use crate::results::{Repeated, Statistic, StatisticKind, quoted};
use crate::settings::{Regression, Survival};
use crate::stage::Caches;
use crate::sums::{Symmetric, sum};

const NAME: &str = "log-rank";
/// A smaller variance is the rounding of a fixed-point sum.
const NO_VARIANCE: f64 = 1e-6;

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum LogRank {
    Open,
    Done(Option<Statistic>),
}

sum! {
    /// The sums for one imputation, with a place for each term of the Cox regression on the groups.
    pub(super) struct LogRankSums {
        excess: Vec<f64>,
        variance: Symmetric,
        /// The variance that the secret weights add.
        noise: Vec<f64>,
    }
}

impl LogRankSums {
    fn of(design: &Design) -> Self {
        let side = design.terms.nrows();
        let (mut at_risk, mut rows, mut excess, mut variance) =
            (DVector::zeros(side), 0.0, DVector::zeros(side), DMatrix::zeros(side, side));
        let weighted = |row: usize| design.terms.column(row) * design.observations[row].weight;
        design.sweep_risk_sets(|joining, leaving, tied| {
            joining.iter().for_each(|&row| at_risk += weighted(row));
            leaving.iter().for_each(|&row| at_risk -= weighted(row));
            rows += joining.len() as f64 - leaving.len() as f64;
            // The first term is the intercept, so the first of these totals is that of all groups.
            let (shares, events) =
                (&at_risk / at_risk[0], tied.iter().map(|&row| weighted(row)).sum::<DVector<f64>>());
            excess += &events - &shares * events[0];
            let hypergeometric = events[0] * (rows - tied.len() as f64) / f64::max(rows - 1.0, 1.0);
            variance += (DMatrix::from_diagonal(&shares) - &shares * shares.transpose()) * hypergeometric;
        });
        let scores = design.by_patient(&design.risk_sets(&vec![0.0; side]).score_residuals());
        Self {
            excess: excess.data.into(),
            variance: Symmetric::lower_of(&variance),
            noise: design.noise_in(&scores),
        }
    }
}

impl Procedure for LogRank {
    type Sums = Vec<Covered<LogRankSums>>;

    fn is_asked(_: &Regression, survival: Option<&Survival>) -> bool {
        survival.is_some_and(|survival| survival.by.is_some())
    }

    /// There is none if the headcount has withheld the rows or the events as a whole.
    fn start(fit: FinishedFit, _: Protection) -> Option<Self> {
        Some(if fit.withheld.iter().all(|term| fit.formula.slopes().contains(term)) {
            Self::Open
        } else {
            Self::Done(None)
        })
    }

    fn fits(&self, _: FinishedFit) -> bool {
        true
    }

    fn is_open(&self) -> bool {
        matches!(self, Self::Open)
    }

    fn zero_sums(&self, fit: FinishedFit) -> Self::Sums {
        let side = fit.formula.len();
        vec![
            Covered::empty(LogRankSums {
                excess: vec![0.0; side],
                variance: Symmetric::zero(side),
                noise: vec![0.0; side]
            });
            fit.draws()
        ]
    }

    fn sums(&self, site: SiteFit, _: &mut Caches) -> Self::Sums {
        site.each_draw(|draw| {
            let design = site.weighted_design(draw, NAME);
            design.weighting.covering(LogRankSums::of(&design))
        })
    }

    fn absorb(&mut self, fit: FinishedFit, sums: &Self::Sums) {
        let results = Vec::from_iter(
            sums.iter().map(|sums| (DVector::from_column_slice(&sums.excess), sums.variance.matrix())),
        );
        // A group that nobody is in, or that no site can compare with another, has no degree of freedom.
        let mut compared = Vec::new();
        for term in fit.formula.slopes() {
            compared.push(term);
            let is_regular = |(_, variance): &(_, DMatrix<f64>)| {
                variance.select_rows(&compared).select_columns(&compared).symmetric_eigenvalues().min()
                    > NO_VARIANCE
            };
            if !results.iter().all(is_regular) {
                compared.pop();
            }
        }
        let noise = |term: usize| sums.iter().map(|sums| sums.noise[term]).sum::<f64>() / sums.len() as f64;
        let by = fit.survival.and_then(|survival| survival.by.as_deref()).unwrap_or_default();
        *self = Self::Done(Repeated::new(results, f64::INFINITY).with_noise(noise).wald_test(
            StatisticKind::LogRank,
            by,
            &compared,
        ));
    }

    fn report(&self, fit: FinishedFit, findings: &mut Findings) {
        let Self::Done(test) = self else { return };
        let (outcome, joined) =
            (&fit.formula.name, fit.formula.slopes().filter(|term| fit.withheld.contains(term)));
        let joined = quoted(joined.map(|term| &fit.formula.terms[term].name));
        findings.warnings.extend(match test {
            None => Some(format!("The survival analysis of {outcome:?} has no log-rank test, because too few patients or events can be compared within the sites.")),
            Some(_) => joined.map(|joined| format!(
                "The log-rank test of {outcome:?} joins {joined} with the first group, because one of them has too few patients. Leave a rare group out with `where`."
            )),
        });
        findings.statistics.extend(test.clone());
    }
}
