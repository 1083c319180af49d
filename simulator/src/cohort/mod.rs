//! The paper's simulated cohort (sections 5.1 and 5.2).

mod bayes;
mod scores;
mod table;

pub(crate) use bayes::posterior_means;
pub(crate) use scores::{Measure, Score, ScoredCells};
pub use table::{csv, marker_name};
pub(crate) use table::{rows, schema};

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

/// The number of measurement occasions.
pub const VISITS: usize = 5;
/// The number of biomarkers at each occasion.
pub const MARKERS: usize = 5;
/// A plan that names the id column and the pair, and nothing else.
pub const PLAN: &str = "skip = [\"id\"]\n\n[gold]\nS_true = \"S_obs\"\n";
const TESTED_ONE_IN: usize = 5;
const VALIDATED_ONE_IN: usize = 5;
/// The chance of missing a visit, where its cause is at its mean.
const USUAL_DROPOUT: f64 = 0.15;

/// The parameters that set one subgroup apart.
pub(crate) struct SubgroupParameters {
    pub(crate) size: usize,
    /// Mean and standard deviation of the true severity.
    pub(crate) severity: (f64, f64),
    /// The standard deviation of its measurement error.
    pub(crate) noise: f64,
    /// The diagonal of the paper's A, which carries the latent state from one visit to the next.
    pub(crate) memory: [f64; 2],
    /// The paper's B₀: the latent state's loadings on severity, age, salary and the first two regions.
    pub(crate) loadings: [[f64; 5]; 2],
}

pub(crate) const SUBGROUPS: [SubgroupParameters; 4] = [
    SubgroupParameters {
        size: 500,
        severity: (1.5, 0.6),
        noise: 0.5,
        memory: [0.40, 0.15],
        loadings: [[1.5, -2.0, 0.7, 1.2, -1.8], [2.1, -1.4, -0.8, 1.0, -1.0]],
    },
    SubgroupParameters {
        size: 3500,
        severity: (0.0, 0.7),
        noise: 0.05,
        memory: [0.40, 0.15],
        loadings: [[2.3, -1.8, 0.5, 1.0, -1.5], [1.5, -1.6, -1.0, 0.9, -0.9]],
    },
    SubgroupParameters {
        size: 500,
        severity: (-1.5, 0.7),
        noise: 0.5,
        memory: [0.10, 0.25],
        loadings: [[2.8, -2.1, 0.4, 0.8, -1.7], [2.0, -1.8, -1.2, 1.1, -0.8]],
    },
    SubgroupParameters {
        size: 3500,
        severity: (0.8, 0.5),
        noise: 0.1,
        memory: [0.05, 0.05],
        loadings: [[0.9, -1.5, 0.6, 1.1, -1.3], [1.8, -1.7, -0.9, 0.7, -1.2]],
    },
];
/// Each biomarker's loadings on the two dimensions of the state.
pub(crate) const BETA: [[f64; 2]; MARKERS] =
    [[-0.95, -0.50], [-0.85, -0.80], [-0.55, -0.95], [-0.50, -0.20], [-0.45, -0.15]];
/// Every biomarker's slopes on the [covariates](Subject::covariates).
pub(crate) const GAMMA: [f64; 6] = [0.25, 0.10, 0.05, 0.02, 0.01, 0.02];
const ZIPS: [&str; 3] = ["10001", "20002", "30003"];

/// One subject, with everything that is true of them.
#[derive(Clone)]
pub struct Subject {
    /// The subject's subgroup, counted from 0.
    pub subgroup: usize,
    /// The true severity, the paper's S_true.
    pub severity: f64,
    /// The severity as measured with error, the paper's S_obs.
    pub surrogate: f64,
    pub(crate) age: f64,
    pub(crate) salary: f64,
    pub(crate) region: usize,
    /// The biomarkers at each visit, the paper's Y.
    pub markers: [[f64; MARKERS]; VISITS],
    /// Which visits took place.
    pub attended: [bool; VISITS],
    /// Whether S_true is recorded.
    pub is_validated: bool,
}

/// The subjects, in random order within each part.
pub struct Cohort {
    /// Four fifths of the subjects, of whom a fifth are validated.
    pub training: Vec<Subject>,
    /// The held-out fifth.
    pub test: Vec<Subject>,
    pub(crate) dropout: Dropout,
}

/// Why visits are missed.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum DropoutMechanism {
    /// Each subgroup has one cause throughout.
    Paper,
    /// Everyone misses the first two visits completely at random, and later ones by their true severity.
    Changing,
}

pub(crate) fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn mean_and_sd(values: impl Iterator<Item = f64> + Clone) -> (f64, f64) {
    let count = values.clone().count() as f64;
    let mean = values.clone().sum::<f64>() / count;
    (mean, (values.map(|value| (value - mean).powi(2)).sum::<f64>() / count).sqrt())
}

impl Subject {
    /// The paper's w: the true covariates, with an indicator for each of the three regions.
    pub(crate) fn covariates(&self) -> [f64; 6] {
        let region = |region| f64::from(self.region == region);
        [self.severity, self.age, self.salary, region(0), region(1), region(2)]
    }

    /// The subject with no estimate of their severity or biomarkers: all are NaN.
    pub(crate) fn without_estimates(&self) -> Self {
        Self { severity: f64::NAN, markers: [[f64::NAN; MARKERS]; VISITS], ..self.clone() }
    }

    /// The subject with their surrogate as the estimate of their severity, and no other estimate.
    pub(crate) fn uncorrected(&self) -> Self {
        Self { severity: self.surrogate, ..self.without_estimates() }
    }

    fn draw(subgroup: usize, random: &mut Xoshiro256PlusPlus) -> Self {
        let (parameters, region) = (&SUBGROUPS[subgroup], random.random_range(0..ZIPS.len()));
        let mut normal = || random.sample::<f64, _>(StandardNormal);
        let severity = parameters.severity.0 + parameters.severity.1 * normal();
        let (surrogate, age) = (severity + parameters.noise * normal(), 10.0 * (0.2 * normal()).exp());
        let salary =
            std::iter::repeat_with(|| 5.0 + normal()).find(|&salary| salary >= 0.0).unwrap_or_default();
        let mut subject = Self {
            subgroup,
            severity,
            surrogate,
            age,
            salary,
            region,
            markers: Default::default(),
            attended: [true; VISITS],
            is_validated: false,
        };
        let (covariates, mut state) = (subject.covariates(), [0.0; 2]);
        for visit in &mut subject.markers {
            state = [0, 1].map(|dimension| {
                parameters.memory[dimension] * state[dimension]
                    + dot(&parameters.loadings[dimension], &covariates)
                    + normal()
            });
            *visit = BETA.map(|beta| dot(&beta, &state) + dot(&GAMMA, &covariates) + normal());
        }
        subject
    }
}

/// The chance of missing a visit. In the paper's four subgroups it is constant (MCAR), depends on age (MAR),
/// depends on the visit's own values (MNAR), or is zero.
pub(crate) struct Dropout {
    mechanism: DropoutMechanism,
    /// The mean and standard deviation of each cause.
    severity: (f64, f64),
    age: (f64, f64),
    markers: [(f64, f64); VISITS],
}

impl Dropout {
    fn new<'a>(mechanism: DropoutMechanism, subjects: impl Iterator<Item = &'a Subject> + Clone) -> Self {
        Self {
            mechanism,
            severity: mean_and_sd(subjects.clone().map(|subject| subject.severity)),
            age: mean_and_sd(
                subjects.clone().filter(|subject| subject.subgroup == 1).map(|subject| subject.age),
            ),
            markers: std::array::from_fn(|visit| {
                mean_and_sd(subjects.clone().flat_map(move |subject| subject.markers[visit]))
            }),
        }
    }

    pub(crate) fn chance(&self, subject: &Subject, visit: usize) -> f64 {
        let logistic = |slope: f64, value: f64, (mean, sd): (f64, f64)| {
            1.0 / (1.0 + (1.0 - USUAL_DROPOUT) / USUAL_DROPOUT * (-slope * (value - mean) / sd).exp())
        };
        match subject.subgroup {
            _ if self.mechanism == DropoutMechanism::Changing && visit < 2 => USUAL_DROPOUT,
            _ if self.mechanism == DropoutMechanism::Changing => {
                logistic(1.0, subject.severity, self.severity)
            }
            0 => 0.3,
            1 => logistic(0.8, subject.age, self.age),
            2 => logistic(
                1.0,
                subject.markers[visit].iter().sum::<f64>() / MARKERS as f64,
                self.markers[visit],
            ),
            _ => 0.0,
        }
    }
}

impl Cohort {
    /// A cohort `scale` times the paper's 8,000 subjects.
    pub fn draw(seed: u64, scale: f64) -> Self {
        Self::under(DropoutMechanism::Paper, seed, scale)
    }

    pub(crate) fn under(mechanism: DropoutMechanism, seed: u64, scale: f64) -> Self {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let subgroups = SUBGROUPS.iter().enumerate().flat_map(|(subgroup, parameters)| {
            std::iter::repeat_n(subgroup, (parameters.size as f64 * scale).round() as usize)
        });
        let mut training: Vec<Subject> =
            subgroups.map(|subgroup| Subject::draw(subgroup, &mut random)).collect();
        let dropout = Dropout::new(mechanism, training.iter());
        for subject in &mut training {
            subject.attended =
                std::array::from_fn(|visit| random.random::<f64>() >= dropout.chance(subject, visit));
        }
        training.shuffle(&mut random);
        let test = training.split_off(training.len() - training.len() / TESTED_ONE_IN);
        let validated = training.len() / VALIDATED_ONE_IN;
        training[..validated].iter_mut().for_each(|subject| subject.is_validated = true);
        training.shuffle(&mut random);
        Self { training, test, dropout }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_missing_rates_are_the_papers() {
        let cohort = Cohort::draw(0, 1.0);
        assert_eq!((cohort.training.len(), cohort.test.len()), (6400, 1600));
        assert_eq!(cohort.training.iter().filter(|subject| subject.is_validated).count(), 1280);

        let cohort = Cohort::draw(1, 10.0);
        let rate = |belongs: &dyn Fn(usize) -> bool| {
            let visits = cohort
                .training
                .iter()
                .filter(|subject| belongs(subject.subgroup))
                .flat_map(|subject| subject.attended);
            mean_and_sd(visits.map(|attended| f64::from(!attended))).0
        };
        for (subgroup, expected) in [0.30, 0.175, 0.29, 0.0].into_iter().enumerate() {
            assert!(
                (rate(&|candidate| candidate == subgroup) - expected).abs() < 0.015,
                "subgroup {subgroup}"
            );
        }
        assert!((rate(&|_| true) - 0.114).abs() < 0.004);
    }

    #[test]
    fn when_the_mechanism_changes_only_the_later_visits_are_missed_by_severity() {
        let subjects = Cohort::under(DropoutMechanism::Changing, 1, 5.0).training;
        let severity_difference = |visit: usize| {
            let severity =
                |attended| subjects.iter().filter(move |subject| subject.attended[visit] == attended);
            let [absent, present] = [false, true]
                .map(|attended| mean_and_sd(severity(attended).map(|subject| subject.severity)).0);
            absent - present
        };
        for visit in 0..VISITS {
            let difference = severity_difference(visit);
            assert!(
                if visit < 2 { difference.abs() < 0.05 } else { difference > 0.5 },
                "{visit}: {difference}"
            );
        }
    }
}
