//! A regression of a private study: on the complete rows, weighted to stand for the others, with intervals that hold the noise.
//!
//! It uses no draws. They would come from a noisy model whose errors no interval could account for, and each would cost
//! a share of the budget.

mod census;
mod equation;
mod point;
mod request;
mod weighting;

pub(crate) use request::PrivateRequest;

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Analysis, Coefficient, Fitted, Formula};
use crate::data::{ColumnIndex, Rule, RuleKind, Schema, name_key};
use crate::math::glm::Family;
use crate::settings::{Regression, Settings};
use crate::sums::{Noisy, noise_at};
use equation::{Equation, Solution};
use request::Target;
use weighting::Weighting;

/// Each sum's share of the regression's budget. The last gets what is left, which is 0.43 if there are weights.
const CENSUS: f64 = 0.04;
const WEIGHTS: [f64; 3] = [0.04, 0.05, 0.13];
const OUTCOME: [f64; 4] = [0.07, 0.06, 0.06, 0.12];
const NO_NAIVE_FIT: &str = "A private study spends none of its budget on a naive fit.";

#[derive(Clone, Serialize, Deserialize)]
enum Step {
    Census,
    /// The chance that a row is complete, given these columns.
    Weights(Vec<ColumnIndex>, Equation),
    Outcome(Option<Weighting>, Equation),
}

/// The coordinator's half.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct PrivateFit {
    regression: Regression,
    budget: f64,
    /// The share of that which is unspent.
    left: f64,
    /// The patients who meet `where`.
    eligible: f64,
    step: Step,
}

impl Regression {
    /// The names that may be those of its columns: the outcome, each term and its factors, and those in `where`.
    pub fn columns(&self) -> Vec<String> {
        let factors = self.terms.iter().flat_map(|own| super::terms::parse(own)).flatten().map(|own| own.0);
        let tested = self
            .condition
            .iter()
            .flat_map(|own| Rule::new(RuleKind::Applies, &self.outcome, own).columns())
            .flatten();
        let all = [&self.outcome].into_iter().chain(&self.terms).cloned().chain(factors).chain(tested);
        BTreeSet::from_iter(all).into_iter().collect()
    }

    /// Why a private study with these `settings` does not fit it, if it does not.
    pub fn private_refusal(&self, settings: &Settings) -> Option<&'static str> {
        let is_shifted = |name: &String| self.columns().iter().any(|own| name_key(own) == name_key(name));
        Some(match self.family {
            Some(Family::Cox) => {
                "A private study fits no Cox regression, because one patient is in the risk sets of all the others. Fit a logistic regression of an event by a fixed time."
            }
            Some(Family::Poisson) => {
                "A private study fits no Poisson regression, because clipping large counts would bias it. Fit a logistic regression of any event."
            }
            _ if self.by_site => {
                "A private study fits no regression `by_site`, because one patient moves a site's intercept for all the others. Remove `by_site`."
            }
            _ if self.weights.is_some() => {
                "A private study fits no regression with `weights`, because clipping large weights would bias it. Remove `weights`."
            }
            _ if settings.not_at_random.keys().any(is_shifted) => {
                "A private study fits no regression on a column under [not_at_random], because it uses no draws. Remove the column there."
            }
            _ => return None,
        })
    }
}

fn analysis(regression: &Regression, formula: Option<&Formula>, pooled: Fitted) -> Analysis {
    Analysis {
        outcome: formula.map_or(&regression.outcome, |own| &own.name).clone(),
        family: formula.map(|own| own.family).or(regression.family).unwrap_or(Family::Linear),
        draws: 0,
        pooled,
        naive: Fitted::failed(NO_NAIVE_FIT),
        condition: regression.condition.clone(),
        by_site: regression.by_site,
        robust: true,
        sensitivity: None,
    }
}

/// In the columns' own units.
fn coefficients(formula: &Formula, solution: &Solution) -> Option<Vec<Coefficient>> {
    let [estimates, variances] = formula.in_own_units(&solution.coefficients, &solution.covariance);
    let terms = formula.terms.iter().zip(estimates.iter().zip(&variances));
    terms
        .map(|(term, (&estimate, &variance))| {
            Coefficient::pooled(&term.name, &[(estimate, variance)], solution.degrees_of_freedom).ok()
        })
        .collect()
}

impl PrivateFit {
    /// Or the result of a regression that is refused.
    pub(crate) fn new(
        regression: &Regression,
        settings: &Settings,
        schema: &Schema,
        budget: f64,
    ) -> Result<Self, Box<Analysis>> {
        let formula = Formula::new(regression, schema);
        let columns = formula.iter().flat_map(|own| &own.columns).map(|&own| &schema.columns[own]);
        let unseen = columns.filter(|own| !own.is_recorded()).map(|own| {
            format!("Too few values of {:?} show through the noise. More patients or a larger epsilon would help.", own.name)
        });
        let refusal = regression.private_refusal(settings).map(String::from).into_iter().chain(unseen);
        match refusal.chain(formula.as_ref().err().map(ToString::to_string)).next() {
            Some(problem) => {
                Err(analysis(regression, formula.as_ref().ok(), Fitted::failed(&problem)).into())
            }
            None => Ok(Self {
                regression: regression.clone(),
                budget,
                left: 1.0,
                eligible: 0.0,
                step: Step::Census,
            }),
        }
    }

    fn share(&self) -> f64 {
        match &self.step {
            Step::Census => CENSUS,
            Step::Weights(_, own) => WEIGHTS[own.done],
            Step::Outcome(_, own) => OUTCOME.get(own.done).copied().unwrap_or(self.left),
        }
    }

    pub(crate) fn cost(&self) -> f64 {
        self.budget * self.share()
    }

    pub(crate) fn request(&self) -> PrivateRequest {
        let target = match self.step.clone() {
            Step::Census => Target::Census,
            Step::Weights(columns, own) => Target::Weights(columns, own.point),
            Step::Outcome(weighting, own) => Target::Outcome(weighting, own.point),
        };
        PrivateRequest { regression: self.regression.clone(), target }
    }

    /// A total has the variance of so many sites' whole `noises`. After the last, this gives the result, and what the user should know.
    pub(crate) fn absorb(
        &mut self,
        schema: &Schema,
        total: Noisy,
        noises: f64,
    ) -> Option<(Analysis, Vec<String>)> {
        let formula = Formula::new(&self.regression, schema).ok()?;
        let ended = |fitted, cautions| Some((analysis(&self.regression, Some(&formula), fitted), cautions));
        self.left -= self.share();
        let noise = |share: f64| noises.sqrt() * noise_at(share * self.budget);
        let outcome = |weighting: Option<Weighting>| {
            let last_noise = noise(self.left - OUTCOME.iter().sum::<f64>());
            Step::Outcome(
                weighting,
                Equation::new(formula.family, formula.len(), OUTCOME.len() + 1, last_noise),
            )
        };
        let weights = |columns: Vec<ColumnIndex>, terms: usize| {
            let last_noise = noise(WEIGHTS[WEIGHTS.len() - 1]);
            Step::Weights(columns, Equation::new(Family::Logistic, terms, WEIGHTS.len(), last_noise))
        };
        match &mut self.step {
            Step::Census => {
                let columns;
                (self.eligible, columns) = census::absorb(&formula, schema, total);
                self.step = match weighting::factors(schema, &columns).len() {
                    0 => outcome(None),
                    factors => weights(columns, 1 + factors),
                };
            }
            Step::Weights(columns, own) => match own.absorb(total, 1.0, |_| 1.0)? {
                Ok(Solution { coefficients, noise_ratio, .. }) => {
                    let (columns, share, inflation) = (columns.clone(), own.mean, noise_ratio.max(1.0));
                    self.step = outcome(Some(Weighting { columns, coefficients, share, inflation }));
                }
                // The rows count alike, and the caution says so.
                Err(_) => self.step = outcome(None),
            },
            Step::Outcome(weighting, own) => {
                let heaviest =
                    |point: &_| weighting.as_ref().map_or(1.0, |own| own.heaviest(&formula, schema, point));
                let solution =
                    own.absorb(total, weighting.as_ref().map_or(1.0, |own| own.inflation), heaviest)?;
                let found = solution.and_then(|own| coefficients(&formula, &own).ok_or(equation::DROWNED));
                let rows = own.patients.round() as u64;
                return match found {
                    Ok(coefficients) => {
                        let share = own.patients / self.eligible;
                        let caution = census::caution(&formula, schema, share, weighting.as_ref());
                        ended(Fitted { rows, coefficients, ..Fitted::default() }, Vec::from_iter(caution))
                    }
                    Err(problem) => ended(Fitted { rows, ..Fitted::failed(problem) }, Vec::new()),
                };
            }
        }
        None
    }
}
