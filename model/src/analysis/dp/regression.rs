//! The coordinator's side of a private regression: which sum comes next, and what it costs.

use serde::{Deserialize, Serialize};

use super::counts;
use super::estimate::{DROWNED, NoisyEstimate, NoisySolution};
use super::request::{PrivateRegressionRequest, RequestedSum};
use super::weights::{CompletenessModel, completeness_factors};
use crate::analysis::design::Formula;
use crate::analysis::estimation::PooledFit;
use crate::data::{ColumnIndex, Schema};
use crate::math::glm::Family;
use crate::results::{Analysis, Fitted};
use crate::settings::{Regression, Settings};
use crate::sums::{NoisyTotal, noise_at};

/// Each sum's share of the regression's budget. The last gets what is left, which is 0.43 if there are weights.
const COUNTS_SHARE: f64 = 0.04;
const WEIGHTS_SHARES: [f64; 3] = [0.04, 0.05, 0.13];
const OUTCOME_SHARES: [f64; 4] = [0.07, 0.06, 0.06, 0.12];
const NO_NAIVE_FIT: &str = "A private study spends none of its budget on a naive fit.";

/// What the next sum is for.
#[derive(Clone, Serialize, Deserialize)]
enum PrivateStep {
    #[serde(rename = "Census")]
    Counts,
    /// The fit of the probability that a row is complete, given these columns.
    Weights(Vec<ColumnIndex>, NoisyEstimate),
    /// The fit of the planned regression, with weights if it needs them.
    Outcome(Option<CompletenessModel>, NoisyEstimate),
}

/// One private regression in progress, at the coordinator.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct PrivateRegression {
    pub(super) regression: Regression,
    budget: f64,
    /// The share of the budget that is unspent.
    #[serde(rename = "left")]
    unspent: f64,
    /// The number of patients who meet `where`.
    eligible: f64,
    step: PrivateStep,
}

/// The result of a private regression, which has no imputations and no naive fit.
fn analysis(regression: &Regression, formula: Option<&Formula>, pooled: Fitted) -> Analysis {
    let outcome = formula.map_or(&regression.outcome, |formula| &formula.name);
    let family = formula.map(|formula| formula.family).or(regression.family).unwrap_or(Family::Linear);
    Analysis {
        condition: regression.condition.clone(),
        by_site: regression.by_site,
        robust: true,
        ..Analysis::new(outcome, family, [pooled, Fitted::failed(NO_NAIVE_FIT)])
    }
}

/// The results of a `solution`, which rests on so many `rows`.
fn solved(
    regression: &Regression,
    (formula, schema): (&Formula, &Schema),
    solution: &NoisySolution,
    rows: u64,
) -> Option<Analysis> {
    let result = formula.in_original_units(&solution.coefficients, &solution.covariance);
    let fit = PooledFit::single(formula, result, solution.degrees_of_freedom);
    let analysis = analysis(regression, Some(formula), Fitted { rows, ..fit.fitted().ok()? });
    Some(Analysis { statistics: fit.tests(), within: fit.effects_within(schema), ..analysis })
}

impl PrivateRegression {
    /// Starts a regression with this `budget`. The error is the result of one that is refused.
    pub(crate) fn new(
        regression: &Regression,
        settings: &Settings,
        schema: &Schema,
        budget: f64,
    ) -> Result<Self, Box<Analysis>> {
        let formula = Formula::new(regression, schema);
        let columns =
            formula.iter().flat_map(|formula| &formula.columns).map(|&column| &schema.columns[column]);
        let unseen = columns.filter(|column| !column.is_recorded()).map(|column| {
            format!("Too few values of {:?} show through the noise. More patients or a larger epsilon would help.", column.name)
        });
        let refusal = regression.private_refusal(settings).map(String::from).into_iter().chain(unseen);
        match refusal.chain(formula.as_ref().err().map(ToString::to_string)).next() {
            Some(problem) => {
                Err(analysis(regression, formula.as_ref().ok(), Fitted::failed(&problem)).into())
            }
            None => Ok(Self {
                regression: regression.clone(),
                budget,
                unspent: 1.0,
                eligible: 0.0,
                step: PrivateStep::Counts,
            }),
        }
    }

    /// The next sum's share of the budget.
    fn share(&self) -> f64 {
        match &self.step {
            PrivateStep::Counts => COUNTS_SHARE,
            PrivateStep::Weights(_, estimate) => WEIGHTS_SHARES[estimate.done],
            PrivateStep::Outcome(_, estimate) => {
                OUTCOME_SHARES.get(estimate.done).copied().unwrap_or(self.unspent)
            }
        }
    }

    /// The privacy cost of the next sum.
    pub(crate) fn cost(&self) -> f64 {
        self.budget * self.share()
    }

    pub(crate) fn request(&self) -> PrivateRegressionRequest {
        let target = match self.step.clone() {
            PrivateStep::Counts => RequestedSum::Counts,
            PrivateStep::Weights(columns, estimate) => RequestedSum::Weights(columns, estimate.iterate),
            PrivateStep::Outcome(completeness, estimate) => {
                RequestedSum::Outcome(completeness, estimate.iterate)
            }
        };
        PrivateRegressionRequest { regression: self.regression.clone(), target }
    }

    /// Takes a `total`, whose noise has the variance of so many sites' whole `noise_multiple`. After the last, it returns the
    /// result.
    pub(crate) fn absorb(
        &mut self,
        schema: &Schema,
        total: NoisyTotal,
        noise_multiple: f64,
    ) -> Option<Analysis> {
        let formula = Formula::new(&self.regression, schema).ok()?;
        self.unspent -= self.share();
        let noise = |share: f64| noise_multiple.sqrt() * noise_at(share * self.budget);
        let outcome_step = |completeness: Option<CompletenessModel>| {
            let last_noise = noise(self.unspent - OUTCOME_SHARES.iter().sum::<f64>());
            PrivateStep::Outcome(
                completeness,
                NoisyEstimate::new(formula.family, formula.len(), OUTCOME_SHARES.len() + 1, last_noise),
            )
        };
        let weights_step = |columns: Vec<ColumnIndex>, terms: usize| {
            let last_noise = noise(WEIGHTS_SHARES[WEIGHTS_SHARES.len() - 1]);
            PrivateStep::Weights(
                columns,
                NoisyEstimate::new(Family::Logistic, terms, WEIGHTS_SHARES.len(), last_noise),
            )
        };
        match &mut self.step {
            PrivateStep::Counts => {
                let columns;
                (self.eligible, columns) = counts::absorb(&formula, schema, total);
                self.step = match completeness_factors(schema, &columns).len() {
                    0 => outcome_step(None),
                    factors => weights_step(columns, 1 + factors),
                };
            }
            PrivateStep::Weights(columns, estimate) => match estimate.absorb(total, 1.0, |_| 1.0)? {
                Ok(NoisySolution { coefficients, noise_ratio, .. }) => {
                    let (columns, share, inflation) = (columns.clone(), estimate.mean, noise_ratio.max(1.0));
                    self.step =
                        outcome_step(Some(CompletenessModel { columns, coefficients, share, inflation }));
                }
                // The rows then count alike, and the warning says so.
                Err(_) => self.step = outcome_step(None),
            },
            PrivateStep::Outcome(completeness, estimate) => {
                let max_weight = |iterate: &_| {
                    completeness.as_ref().map_or(1.0, |model| model.max_weight(&formula, schema, iterate))
                };
                let solution = estimate.absorb(
                    total,
                    completeness.as_ref().map_or(1.0, |model| model.inflation),
                    max_weight,
                )?;
                let rows = estimate.patients.round() as u64;
                let found = solution.and_then(|solution| {
                    solved(&self.regression, (&formula, schema), &solution, rows).ok_or(DROWNED)
                });
                return Some(match found {
                    Ok(found) => {
                        let share = estimate.patients / self.eligible;
                        let warning = counts::warning(&formula, schema, share, completeness.as_ref());
                        Analysis { warnings: Vec::from_iter(warning), ..found }
                    }
                    Err(problem) => {
                        analysis(&self.regression, Some(&formula), Fitted { rows, ..Fitted::failed(problem) })
                    }
                });
            }
        }
        None
    }
}
