//! One kind of simulated study, and its sites' tables.

use anyhow::Result;
use htree_model::{Column, Pair, Rows, Schema};
use htree_plan::Plan;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::{Exp1, StandardNormal};

/// The columns that hold `no` or `yes`, and those that hold one of the [`GRADES`]. The others hold numbers.
const CATEGORICAL: [&str; 7] = ["exposed", "exposed_reported", "smoker", "event", "died", "drug", "coded"];
const GRADED: [&str; 2] = ["stage", "grade"];
const GRADES: [&str; 3] = ["I", "II", "III"];
/// The number of sites in a study of how they differ.
const MANY_SITES: usize = 20;

/// A cell's value, and the chance that it is missing.
pub(super) type Cell = (f64, f64);

/// Draws one patient's rows.
type DrawPatient = dyn Fn(&SiteParameters, &mut Sampler) -> Vec<Vec<Cell>> + Send + Sync;

pub(super) struct Scenario {
    pub(super) name: String,
    pub(super) columns: Vec<&'static str>,
    pub(super) plan: String,
    /// For each of the plan's regressions, the terms that are scored and their true coefficients.
    pub(super) truths: Vec<Vec<(&'static str, f64)>>,
    /// The number of rows over all sites.
    pub(super) rows: usize,
    pub(super) patient: Box<DrawPatient>,
}

/// One site's rows, as they are and as recorded.
pub(super) struct SiteTable {
    pub(super) truth: Rows,
    pub(super) recorded: Rows,
}

pub(super) struct SiteParameters {
    share: f64,
    /// Moves the means of age and dose, and the odds of being exposed.
    pub(super) shift: f64,
    /// The standard deviation of the reported dose's error. Over all sites the reliability is 0.6.
    pub(super) noise: f64,
    pub(super) sensitivity: f64,
    pub(super) specificity: f64,
}

const SITES: [SiteParameters; 4] = [
    SiteParameters { share: 0.4, shift: 0.0, noise: 0.85, sensitivity: 0.8, specificity: 0.9 },
    SiteParameters { share: 0.3, shift: 0.4, noise: 0.7, sensitivity: 0.85, specificity: 0.85 },
    SiteParameters { share: 0.2, shift: -0.5, noise: 1.0, sensitivity: 0.75, specificity: 0.9 },
    SiteParameters { share: 0.1, shift: 0.8, noise: 1.1, sensitivity: 0.7, specificity: 0.8 },
];

impl SiteParameters {
    /// Sites of one size, whose shifts are drawn with this standard deviation.
    pub(super) fn many(spread: f64, replicate: u32) -> [Self; MANY_SITES] {
        let shifts = Sampler(Xoshiro256PlusPlus::seed_from_u64(!u64::from(replicate))).normals();
        shifts.map(|shift| Self { share: (MANY_SITES as f64).recip(), shift: spread * shift, ..SITES[0] })
    }
}

pub(super) struct Sampler(Xoshiro256PlusPlus);

impl Sampler {
    pub(super) fn uniform(&mut self) -> f64 {
        self.0.random()
    }

    pub(super) fn exponential(&mut self) -> f64 {
        self.0.sample(Exp1)
    }

    pub(super) fn normals<const N: usize>(&mut self) -> [f64; N] {
        [(); N].map(|()| self.0.sample(StandardNormal))
    }

    pub(super) fn bernoulli(&mut self, probability: f64) -> f64 {
        self.0.random_bool(probability).into()
    }
}

pub(super) fn logistic(log_odds: f64) -> f64 {
    1.0 / (1.0 + (-log_odds).exp())
}

/// A cell that is never missing.
pub(super) fn recorded(cell: f64) -> Cell {
    (cell, 0.0)
}

impl Scenario {
    pub(super) fn schema(&self, plan: &Plan) -> Result<Schema> {
        let column = |&name: &&str| match CATEGORICAL.contains(&name) {
            true => Column::categorical(name, vec!["no".into(), "yes".into()]),
            false if GRADED.contains(&name) => Column::categorical(name, GRADES.map(String::from).into()),
            false => Column::continuous(name),
        };
        let index_of = |name: &String| self.columns.iter().position(|column| column == name);
        let pairs = plan.gold.iter().filter_map(|(gold, surrogate)| {
            Some(Pair { gold: index_of(gold)?, surrogate: index_of(surrogate)? })
        });
        let mut schema = Schema::new(self.columns.iter().map(column).collect(), pairs.collect())?;
        for (column, readings) in
            plan.replicates.iter().filter_map(|(name, readings)| Some((index_of(name)?, readings)))
        {
            schema = schema.with_replicates(column, &Vec::from_iter(readings.iter().filter_map(index_of)))?;
        }
        Ok(schema.with_patient(plan.patient.clone()).with_rules(plan.rules())?)
    }

    /// Each site's table in one replicate.
    pub(super) fn sites(&self, plan: &Plan, replicate: u32) -> Vec<SiteTable> {
        self.tables_of(&SITES, plan, replicate)
    }

    pub(super) fn tables_of(&self, sites: &[SiteParameters], plan: &Plan, replicate: u32) -> Vec<SiteTable> {
        let mut sampler = Sampler(Xoshiro256PlusPlus::seed_from_u64(replicate.into()));
        let table = |site: &SiteParameters| {
            let ([mut truth, mut recorded], mut patients) = ([Vec::new(), Vec::new()], Vec::new());
            while patients.len() < (site.share * self.rows as f64).round() as usize {
                let rows = (self.patient)(site, &mut sampler);
                patients.resize(patients.len() + rows.len(), patients.len() as u32);
                for (cell, chance) in rows.into_iter().flatten() {
                    truth.push(cell as f32);
                    recorded.push(if sampler.0.random_bool(chance) { f32::NAN } else { cell as f32 });
                }
            }
            let [truth, recorded] =
                [truth, recorded].map(|cells| match Rows::new(self.columns.len(), cells) {
                    rows if plan.patient.is_some() => rows.of_patients(patients.clone(), Vec::new()),
                    rows => rows,
                });
            SiteTable { truth, recorded }
        };
        sites.iter().map(table).collect()
    }
}
