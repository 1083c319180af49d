//! The stages of a private study, and how they share its budget. docs/security.md gives the argument.
//!
//! Each stage's file says what one patient adds to its sum, and what is made of the noisy total. No stage fails: a budget
//! that is spent cannot be spent again, so a study that learns little still hands out what it has.

mod descent;
mod gaussian;
mod pairs;
mod query;
mod survey;
mod zoom;

pub(super) use query::Query;

use serde::{Deserialize, Serialize};

use super::{Fit, Phase, Spending, Stage};
use crate::analysis::PrivateFit;
use crate::data::{ColumnIndex, Layout, PerColumn};
use crate::error::Error;
use crate::settings::Privacy;
use crate::sums::{Noisy, noise_at};
use descent::Descent;
use query::Measure;
use zoom::Window;

/// Of the budget, for all regressions together.
const REGRESSIONS: f64 = 0.6;
/// Of what they leave. The Gaussian gets all the rest.
const SURVEY: f64 = 0.06;
const ZOOMS: [f64; 3] = [0.05, 0.02, 0.01];
const PAIRS: f64 = 0.15;
const NETWORK: f64 = 0.55;
/// In standard deviations of the noise.
const CLEAR: f64 = 2.5;
/// Keeps the costs' rounding within the budget.
const MARGIN: f64 = 1.0 - 1e-9;

#[derive(Clone, Serialize, Deserialize)]
enum Step {
    Survey,
    Zoom { windows: Vec<Window>, done: usize },
    Gaussian { budget: f64, done: usize, has_network: bool },
    Descent(Descent),
    Pairs,
    Regression(Box<PrivateFit>),
}

/// What is known of the study beyond its model.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Census {
    patients: f64,
    /// Those who have a value in each column.
    recorded: PerColumn<f64>,
    /// The standard deviation of those counts' noise.
    count_noise: f64,
    /// The variance of a total's noise, over that of one site's whole noise.
    noises: f64,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Private {
    /// For the model, and for each regression that can be fitted.
    budgets: [f64; 2],
    spent: f64,
    census: Census,
    step: Step,
}

impl Census {
    fn noise_at(&self, cost: f64) -> f64 {
        self.noises.sqrt() * noise_at(cost)
    }

    /// The share of patients who lack a column; none, if that is within the noise.
    fn gaps(&self, column: ColumnIndex) -> f64 {
        Some(1.0 - self.share(column))
            .filter(|own| own * self.patients > CLEAR * self.count_noise)
            .unwrap_or(0.0)
    }

    fn share(&self, column: ColumnIndex) -> f64 {
        (self.recorded[column] / self.patients).clamp(0.0, 1.0)
    }
}

impl Private {
    /// A `share` of the model's budget.
    fn budget(&self, share: f64) -> f64 {
        share * self.budgets[0]
    }

    /// That of the current step.
    fn cost(&self) -> f64 {
        match &self.step {
            Step::Survey => self.budget(SURVEY),
            Step::Zoom { done, .. } => self.budget(ZOOMS[*done]),
            Step::Gaussian { budget, done, .. } => gaussian::STEPS[*done] * budget,
            Step::Descent(_) => self.budget(NETWORK) / f64::from(descent::ROUNDS),
            Step::Pairs => self.budget(PAIRS),
            Step::Regression(own) => own.cost(),
        }
    }

    pub(super) fn query(&self, fit: &Fit) -> Query {
        let measure = match &self.step {
            Step::Survey => Measure::Survey(survey::choose(fit)),
            Step::Zoom { windows, .. } => Measure::Zoom(windows.clone()),
            Step::Gaussian { .. } => Measure::Gaussian(gaussian::expected_count(&fit.draft, &self.census)),
            Step::Descent(own) => Measure::Gradient(own.round.clone()),
            Step::Pairs => Measure::Pairs,
            Step::Regression(own) => Measure::Regression(own.request().into()),
        };
        Query { cost: self.cost(), measure }
    }

    /// With the rounds of training that there are.
    pub(super) fn phase(&self) -> (Phase, u32) {
        match self.step {
            Step::Survey | Step::Zoom { .. } | Step::Gaussian { .. } => (Phase::Statistics, 0),
            Step::Descent(_) => (Phase::Training, descent::ROUNDS),
            Step::Pairs => (Phase::Calibration, 0),
            Step::Regression(_) => (Phase::Regressions, 0),
        }
    }

    /// `sums` end in the total of the sites' shares of the noise.
    pub(super) fn absorb(mut self: Box<Self>, fit: &mut Fit, sums: &[f64]) -> Result<Stage, Error> {
        let cost = self.cost();
        let (&noises, cells) =
            sums.split_last().filter(|own| *own.0 > 0.0).ok_or_else(super::impossible_sums)?;
        (self.spent, self.census.noises) = (self.spent + cost, noises);
        let total = Noisy { cells, noise: self.census.noise_at(cost) };
        fit.evaluation.privacy = fit.settings.privacy.map(|own| Spending::new(own, self.spent));
        let next = match std::mem::replace(&mut self.step, Step::Survey) {
            Step::Survey => {
                let columns = survey::choose(fit);
                let windows = survey::absorb(&mut fit.draft.schema, &columns, &mut self.census, total);
                fit.evaluation.rows = self.census.patients.round() as u64;
                self.zoom(fit, windows, 0)
            }
            Step::Zoom { windows, done } => {
                let narrow = zoom::absorb(&mut fit.draft.schema, &windows, &self.census, total);
                self.zoom(fit, narrow, done + 1)
            }
            Step::Gaussian { budget, done, has_network } => {
                gaussian::absorb(&mut fit.draft, &self.census, done, total);
                match done + 1 {
                    done if done < gaussian::STEPS.len() => {
                        Some(Step::Gaussian { budget, done, has_network })
                    }
                    _ if has_network => Some(Step::Descent(Descent::new(&fit.draft, fit.settings.seed))),
                    _ => self.pairs(fit),
                }
            }
            Step::Descent(mut own) => {
                own.absorb(total);
                (fit.evaluation.rounds, fit.evaluation.best_round) = (own.round.number, own.round.number);
                if own.round.number < descent::ROUNDS {
                    Some(Step::Descent(own))
                } else {
                    fit.draft.shallow = Some(own.round.network);
                    self.pairs(fit)
                }
            }
            Step::Regression(mut own) => match own.absorb(&fit.draft.schema, total, noises) {
                Some((analysis, cautions)) => {
                    fit.evaluation.regressions.push(analysis);
                    cautions.iter().for_each(|own| fit.evaluation.warn(own));
                    self.regression(fit)
                }
                None => Some(Step::Regression(own)),
            },
            Step::Pairs => {
                pairs::absorb(&mut fit.draft, total);
                self.regression(fit)
            }
        };
        Ok(self.at(next, fit))
    }

    /// Goes on to the next phase, and says what is lost by that. `None` during the statistics.
    pub(super) fn skip(self: Box<Self>, fit: &mut Fit) -> Option<(Stage, &'static str)> {
        let (next, loss) = match self.step {
            Step::Survey | Step::Zoom { .. } | Step::Gaussian { .. } => return None,
            Step::Descent(ref own) => {
                fit.draft.shallow = Some(own.round.network.clone());
                (self.pairs(fit), "training was cut short")
            }
            Step::Pairs => (self.regression(fit), "each site corrects its columns by itself"),
            Step::Regression(_) => (None, "the remaining regressions were not fitted"),
        };
        Some((self.at(next, fit), loss))
    }

    fn at(mut self: Box<Self>, step: Option<Step>, fit: &mut Fit) -> Stage {
        let Some(step) = step else {
            pairs::keep_surrogates(&mut fit.draft);
            return Stage::Done;
        };
        self.step = step;
        Stage::Private(self)
    }

    fn zoom(&self, fit: &mut Fit, windows: Vec<Window>, done: usize) -> Option<Step> {
        if !windows.is_empty() && done < ZOOMS.len() {
            return Some(Step::Zoom { windows, done });
        }
        self.gaussian(fit)
    }

    /// The scales are known, and the Gaussian gets all the budget that no later step needs.
    fn gaussian(&self, fit: &mut Fit) -> Option<Step> {
        pairs::scale_gold(&mut fit.draft.schema);
        let unseen = survey::unseen(&fit.draft.schema);
        fit.evaluation.warnings.extend(unseen);
        let seen = fit.draft.schema.columns.iter_enumerated().filter(|own| own.1.is_recorded());
        fit.evaluation.gaps = seen.map(|(index, own)| (own.name.clone(), self.census.gaps(index))).collect();
        let for_pairs = if pairs::any(&Layout::new(&fit.draft.schema)) { self.budget(PAIRS) } else { 0.0 };
        let budget = self.budgets[0] - self.spent - for_pairs;
        gaussian::start(fit, &self.census, budget);
        if fit.draft.covariates.is_empty() {
            return self.pairs(fit);
        }
        let has_network = descent::pays(&fit.draft, &self.census, self.budget(NETWORK));
        let for_network = if has_network { self.budget(NETWORK) } else { 0.0 };
        Some(Step::Gaussian { budget: budget - for_network, done: 0, has_network })
    }

    fn pairs(&self, fit: &mut Fit) -> Option<Step> {
        if pairs::any(&Layout::new(&fit.draft.schema)) { Some(Step::Pairs) } else { self.regression(fit) }
    }

    /// The next that can be fitted. Those before it get their refusals.
    fn regression(&self, fit: &mut Fit) -> Option<Step> {
        while let Some(regression) = fit.settings.regressions.get(fit.evaluation.regressions.len()) {
            match PrivateFit::new(regression, &fit.settings, &fit.draft.schema, self.budgets[1]) {
                Ok(own) => return Some(Step::Regression(own.into())),
                Err(refused) => fit.evaluation.regressions.push(*refused),
            }
        }
        None
    }
}

impl Fit {
    pub(super) fn start_private(&mut self, privacy: Privacy) -> Stage {
        let settings = &self.settings;
        let fitted =
            settings.regressions.iter().filter(|own| own.private_refusal(settings).is_none()).count();
        let (budget, share) = (MARGIN * privacy.budget(), if fitted > 0 { REGRESSIONS } else { 0.0 });
        self.draft.make_private(privacy);
        self.evaluation.privacy = Some(Spending::new(privacy, 0.0));
        Stage::Private(Box::new(Private {
            budgets: [(1.0 - share) * budget, share * budget / fitted.max(1) as f64],
            spent: 0.0,
            census: Census::default(),
            step: Step::Survey,
        }))
    }
}
