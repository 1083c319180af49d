//! Studies in which a drug and a stage have no effect. Both have missing values, and so has a marker that confounds the drug.

use htree_model::StatisticKind::{
    Auc, Concordance, I2, LogRank, Mean, MeanDifference, Nonlinearity, ProportionalHazards, Risk,
    RiskDifference, RiskRatio, Wald,
};

use super::findings::Check::{
    self, CalibrationSlope, Coefficient, Curve, Interval, Prediction, Survival, Test,
};
use crate::coverage::scenario::{Cell, Sampler, Scenario, SiteParameters, logistic, recorded};

const COVARIATES: [&str; 5] = ["age", "marker", "drug", "stage", "smoker"];
/// The chains forget where they start, so more training would only take time.
const BRIEF: &str = "model.width = 8\ntraining.rounds = 2\n";

/// A patient's outcomes given their linear predictor, and how badly they did, from about -1 to 1.
type DrawOutcomes = fn(f64, &mut Sampler) -> (Vec<f64>, f64);

pub(super) struct Study {
    pub(super) name: &'static str,
    outcomes: &'static [&'static str],
    draw: DrawOutcomes,
    plan: &'static str,
    rows: usize,
    /// If there is one, the study has many small sites, and the drug's true effects there have this standard deviation.
    pub(super) spread_between_sites: Option<f64>,
    pub(super) checks: &'static [Check],
}

pub(super) static STUDIES: [Study; 7] = [
    Study {
        name: "linear",
        outcomes: &["stay"],
        draw: stay,
        plan: "regression = [
            { outcome = 'stay', terms = ['drug', 'stage', 'spline(marker, 3)', 'age'], effect_of = 'drug', heterogeneity = 'drug' },
            { outcome = 'stay', terms = ['marker', 'age'], performance = true },
        ]",
        rows: 1200,
        spread_between_sites: None,
        checks: &[
            Test(Wald, "stage"),
            Test(Nonlinearity, "spline(marker, 3)"),
            Test(I2, "drug = yes"),
            Test(MeanDifference, "drug = yes"),
            Interval(Mean, "drug = yes"),
            Interval(Concordance, ""),
            Curve,
            CalibrationSlope,
        ],
    },
    Study {
        name: "product",
        outcomes: &["stay"],
        draw: stay,
        plan: "regression = [{ outcome = 'stay', terms = ['drug', 'stage', 'drug:stage', 'marker', 'age'] }]",
        rows: 1200,
        spread_between_sites: None,
        checks: &[Test(Wald, "drug:stage"), Coefficient("drug = yes | stage = III")],
    },
    Study {
        name: "logistic",
        outcomes: &["event"],
        draw: event,
        plan: "regression = [
            { outcome = 'event', terms = ['drug', 'stage', 'spline(marker, 3)', 'age'], effect_of = 'drug', heterogeneity = 'drug' },
            { outcome = 'event', terms = ['marker', 'age'], performance = true },
        ]",
        rows: 1600,
        spread_between_sites: None,
        checks: &[
            Test(Wald, "stage"),
            Test(Nonlinearity, "spline(marker, 3)"),
            Test(I2, "drug = yes"),
            Test(RiskDifference, "drug = yes"),
            Test(RiskRatio, "drug = yes"),
            Interval(Risk, "drug = yes"),
            Interval(Auc, ""),
            Curve,
            CalibrationSlope,
        ],
    },
    Study {
        name: "cox",
        outcomes: &["start", "days", "died"],
        draw: death,
        plan: "survival = [{ time = 'days', event = 'died', entry = 'start', by = 'smoker', at = [365] }]
        regression = [
            { outcome = 'days', family = 'cox', event = 'died', entry = 'start', terms = ['drug', 'stage', 'marker', 'age'] },
            { outcome = 'days', family = 'cox', event = 'died', entry = 'start', terms = ['marker', 'age'], performance = true },
        ]",
        rows: 1200,
        spread_between_sites: None,
        checks: &[
            Test(Wald, "stage"),
            Test(ProportionalHazards, "marker"),
            Test(ProportionalHazards, "stage"),
            Test(LogRank, "smoker"),
            Interval(Concordance, ""),
            Coefficient("drug = yes"),
            Survival,
            CalibrationSlope,
        ],
    },
    Study {
        name: "ordinal",
        outcomes: &["grade"],
        draw: grade,
        plan: "regression = [{ outcome = 'grade', family = 'ordinal', order = ['I', 'II', 'III'], terms = ['drug', 'stage', 'marker', 'age'] }]",
        rows: 1200,
        spread_between_sites: None,
        checks: &[Test(Wald, "stage"), Coefficient("drug = yes"), Coefficient("marker")],
    },
    Study {
        name: "like-sites",
        outcomes: &["stay"],
        draw: stay,
        plan: HETEROGENEITY,
        rows: 3000,
        spread_between_sites: Some(0.0),
        checks: &[Test(I2, "drug = yes")],
    },
    Study {
        name: "unlike-sites",
        outcomes: &["stay"],
        draw: stay,
        plan: HETEROGENEITY,
        rows: 3000,
        spread_between_sites: Some(0.4),
        checks: &[Prediction("drug = yes")],
    },
];

const HETEROGENEITY: &str =
    "regression = [{ outcome = 'stay', terms = ['drug', 'marker', 'age'], heterogeneity = 'drug' }]";

fn stay(predictor: f64, sampler: &mut Sampler) -> (Vec<f64>, f64) {
    let [residual] = sampler.normals();
    (vec![predictor + residual], (predictor + residual).tanh())
}

fn event(predictor: f64, sampler: &mut Sampler) -> (Vec<f64>, f64) {
    let event = sampler.bernoulli(logistic(predictor - 1.0));
    (vec![event], 2.0 * event - 1.0)
}

/// Half of the patients enter late. The hazard is constant, so it does not matter who died before.
fn death(predictor: f64, sampler: &mut Sampler) -> (Vec<f64>, f64) {
    let start = (400.0 * sampler.uniform() - 200.0).max(0.0).floor();
    let (death, end) = (700.0 * sampler.exponential() / predictor.exp(), 100.0 + 800.0 * sampler.uniform());
    (vec![start, start + death.min(end).ceil(), (death < end).into()], if death < end { 1.0 } else { -1.0 })
}

fn grade(predictor: f64, sampler: &mut Sampler) -> (Vec<f64>, f64) {
    let uniform = sampler.uniform();
    let grade = [-0.7, 1.0].iter().filter(|&&cut| uniform < logistic(predictor - cut)).count() as f64;
    (vec![grade], grade - 1.0)
}

impl Study {
    /// The scenario, with so many `times` its rows.
    pub(super) fn scenario(&self, times: usize) -> Scenario {
        let (draw, has_many_sites) = (self.draw, self.spread_between_sites.is_some());
        let patient = move |site: &SiteParameters, sampler: &mut Sampler| -> Vec<Vec<Cell>> {
            let (effect, shift) = if has_many_sites { (site.shift, 0.0) } else { (0.0, site.shift) };
            let [age, marker, stage] = sampler.normals();
            let age = age + 0.5 * shift;
            let marker = 0.4 * age + 0.9 * marker;
            let drug = sampler.bernoulli(logistic(0.5 * marker - 0.3 * age));
            let stage = [-0.5, 0.5].iter().filter(|&&cut| 0.3 * age + stage > cut).count() as f64;
            let (outcomes, severity) = draw(0.5 * marker + 0.4 * age + effect * (drug - 0.5), sampler);
            let covariates = [
                recorded(age),
                (marker, logistic(-1.1 + 0.5 * severity + 0.3 * age)),
                (drug, 0.1),
                (stage, logistic(-1.5 - 0.4 * age)),
                (sampler.bernoulli(0.4), logistic(-1.6 + 0.4 * severity)),
            ];
            vec![covariates.into_iter().chain(outcomes.into_iter().map(recorded)).collect()]
        };
        Scenario {
            name: self.name.into(),
            columns: [&COVARIATES[..], self.outcomes].concat(),
            plan: format!("{BRIEF}{}", self.plan),
            truths: Vec::new(),
            rows: times * self.rows,
            patient: Box::new(patient),
        }
    }
}
