//! Pooled means of values that each patient has, with their covariance.
//!
//! Each quantity is treated as a regression on an intercept alone. So a headcount withholds it if it rests on too few patients, bounds a patient
//! who would dominate it, and sets the variance of the secret weights.

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::disclosure::{
    Covered, Exposure, Flag, Groups, Headcount, HeadcountSums, Holdings, Influence, Predictor, Roll,
    SecretWeights, SiteSecret, Summands, disclosable,
};
use crate::math::glm::Family;
use crate::math::random::Seed;
use crate::sums::{MAX_SUM, Sum, Symmetric, sum};

/// Less weight than this is the rounding of a fixed-point sum.
const EMPTY: f64 = 1e-6;

/// One site's patients in one quantity. Its values should be about as large as 1, and the first should vary most.
#[derive(Clone, Default)]
pub(crate) struct Sample<const VALUES: usize>(Vec<(u32, f64, [f64; VALUES])>);

/// How many means there are.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) quantities: usize,
    /// The number of samples of each: one for each imputation, or one for their average.
    pub(crate) draws: usize,
    /// Whether their covariance is wanted.
    pub(crate) has_errors: bool,
}

/// How a site hides its patients in one set of sums.
#[derive(Clone, Copy)]
pub(crate) struct Concealment {
    pub(crate) secret: SiteSecret,
    pub(crate) weights: SecretWeights,
    /// The number of its patients.
    pub(crate) patients: usize,
}

sum! {
    struct Moments {
        /// The total of the weights, and then that of each value times its weight.
        totals: Vec<f64>,
        /// The products of each patient's parts of those.
        products: Option<Symmetric>,
    }
}

disclosable! {
    /// A site's sums for one step, or their total: those of the headcount, and then the moments of each sample of each quantity.
    #[derive(Default)]
    pub(crate) struct MeanSums {
        headcount: Option<HeadcountSums>,
        out_of_range: Vec<Flag>,
        moments: Vec<Vec<Covered<Moments>>>,
    }
}

/// The means of one sample, and their covariance if that is wanted.
#[derive(Clone, Serialize, Deserialize)]
struct Means {
    means: Vec<f64>,
    covariance: Vec<f64>,
}

/// The state of some means, each of which has so many `VALUES`. The coordinator keeps it, and sends it whole with each request.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct PooledMeans<const VALUES: usize> {
    headcount: Headcount,
    /// Once they are summed, the means of each quantity that is not withheld.
    found: Option<Vec<Option<Vec<Means>>>>,
}

impl<const VALUES: usize> Sample<VALUES> {
    /// The sample of some `rows`, each of which is a patient, a weight and some values.
    pub(crate) fn of(rows: impl IntoIterator<Item = (u32, f64, [f64; VALUES])>) -> Self {
        let mut sample = Self(Vec::new());
        sample.extend(rows);
        sample
    }

    /// Adds further `rows`. A patient has the total of their rows' weights, and the weighted mean of their values.
    pub(crate) fn extend(&mut self, rows: impl IntoIterator<Item = (u32, f64, [f64; VALUES])>) {
        self.0.extend(rows.into_iter().filter(|&(_, weight, _)| weight > 0.0));
        self.0.sort_by_key(|&(patient, ..)| patient);
        self.0.dedup_by(|(patient, weight, values), (known, total, means)| {
            if patient == known {
                *total += *weight;
                means
                    .iter_mut()
                    .zip(values)
                    .for_each(|(mean, value)| *mean += (*value - *mean) * *weight / *total);
            }
            patient == known
        });
    }

    fn influence(
        &self,
        groups: &Groups,
        headcount: &Headcount,
        quantity: usize,
        secret: SiteSecret,
    ) -> Influence {
        let summands = Summands {
            family: Family::Linear,
            values: DMatrix::from_fn(
                self.0.len(),
                2,
                |row, column| if column == 0 { 1.0 } else { self.0[row].2[0] },
            ),
            weights: self.0.iter().map(|&(_, weight, _)| weight).collect(),
            exposures: vec![1.0; self.0.len()],
            patients: self.0.iter().map(|&(patient, ..)| patient).collect(),
            are_episodes: false,
        };
        Influence::of(&summands, groups, headcount.crowds(quantity), secret.rule)
    }
}

fn intercept_alone() -> Groups {
    Groups::new(vec![Predictor::default()])
}

impl Moments {
    fn zero(values: usize, has_errors: bool) -> Self {
        Self { totals: vec![0.0; 1 + values], products: has_errors.then(|| Symmetric::zero(1 + values)) }
    }

    /// Each mean is a ratio of totals, whose variance comes from its linearisation.
    fn means(&self) -> Option<Means> {
        let (&weight, totals) = self.totals.split_first().filter(|(weight, _)| **weight > EMPTY)?;
        let means = DVector::from_column_slice(totals) / weight;
        let mut slopes = DMatrix::identity(means.len(), means.len()).insert_column(0, 0.0);
        slopes.set_column(0, &-&means);
        let covariance = self
            .products
            .as_ref()
            .map(|products| &slopes * products.matrix() * slopes.transpose() / weight.powi(2));
        Some(Means {
            means: means.data.into(),
            covariance: covariance.map_or(Vec::new(), |matrix| matrix.data.into()),
        })
    }
}

impl<const VALUES: usize> PooledMeans<VALUES> {
    pub(crate) fn new(roll: Roll) -> Self {
        Self { headcount: Headcount::after(roll), found: None }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.found.is_none()
    }

    /// The next step's sums, all zero. They are empty once there is nothing more to sum.
    pub(crate) fn zero_sums(&self, Shape { quantities, draws, has_errors }: Shape) -> MeanSums {
        match self.headcount.zero_sums(&vec![intercept_alone(); quantities]) {
            _ if !self.is_open() => MeanSums::default(),
            None => MeanSums {
                headcount: None,
                out_of_range: vec![Flag::default(); quantities],
                moments: vec![vec![Covered::empty(Moments::zero(VALUES, has_errors)); draws]; quantities],
            },
            headcount => MeanSums { headcount, ..MeanSums::default() },
        }
    }

    /// A site's sums for the next step. `samples` holds those of each quantity.
    pub(crate) fn sums(
        &self,
        shape: Shape,
        samples: &[Vec<Sample<VALUES>>],
        Concealment { secret, weights, patients }: Concealment,
    ) -> MeanSums {
        let (mut sums, groups) = (self.zero_sums(shape), intercept_alone());
        let influences = |quantity: usize| {
            let (of_quantity, groups) = (samples.get(quantity).into_iter().flatten(), &groups);
            of_quantity.map(move |sample| sample.influence(groups, &self.headcount, quantity, secret))
        };
        if sums.headcount.is_some() {
            sums.headcount = self.headcount.sums(
                &vec![intercept_alone(); shape.quantities],
                secret,
                |quantity| {
                    influences(quantity).map(|influence| influence.holdings).reduce(Holdings::worst_of)
                },
                |quantity| influences(quantity).next(),
                |quantity| weights.freshened(Seed(quantity as u64)),
            );
        }
        let quantities = sums.moments.par_iter_mut().zip(&mut sums.out_of_range).zip(samples).enumerate();
        quantities.filter(|(quantity, _)| self.headcount.crowds(*quantity).withheld.is_empty()).for_each(
            |(quantity, ((sums, out_of_range), samples))| {
                for (draw, (sums, sample)) in sums.iter_mut().zip(samples).enumerate() {
                    let exposure = match secret.rule.is_exact() {
                        true => Exposure::default(),
                        false => Exposure::new(
                            &sample.influence(&groups, &self.headcount, quantity, secret),
                            weights,
                            patients,
                        ),
                    };
                    let weighting = exposure
                        .weighting(weights.freshened(Seed(quantity as u64).at(draw as u64)), shape.draws > 1);
                    let (mut totals, mut products) =
                        (DVector::zeros(1 + VALUES), DMatrix::zeros(1 + VALUES, 1 + VALUES));
                    let mut part = totals.clone();
                    for &(patient, weight, values) in
                        sample.0.iter().filter(|(patient, ..)| weighting.bound(*patient) > 0.0)
                    {
                        part.iter_mut()
                            .zip([1.0].iter().chain(&values))
                            .for_each(|(part, value)| *part = weight * weighting.bound(patient) * value);
                        totals.axpy(weighting.secret(patient), &part, 1.0);
                        products.ger(
                            weighting.secret(patient) * (1.0 + weighting.variance(patient)),
                            &part,
                            &part,
                            1.0,
                        );
                    }
                    let moments = Moments {
                        totals: totals.data.into(),
                        products: shape.has_errors.then(|| Symmetric::lower_of(&products)),
                    };
                    if moments.is_within(MAX_SUM) {
                        *sums = weighting.covering(moments)
                    } else {
                        out_of_range.raise()
                    }
                }
            },
        );
        sums
    }

    /// Takes the total of the sites' sums.
    pub(crate) fn absorb(&mut self, MeanSums { headcount, out_of_range, moments }: &MeanSums) {
        let means = |(draws, out_of_range): (&Vec<Covered<Moments>>, &Flag)| {
            draws.iter().map(|moments| moments.means().filter(|_| !out_of_range.is_raised())).collect()
        };
        match headcount {
            Some(sums) => self.headcount.absorb(sums),
            None => {
                _ = self.found.get_or_insert_with(|| moments.iter().zip(out_of_range).map(means).collect())
            }
        }
    }

    fn of(&self, quantity: usize) -> Option<&[Means]> {
        self.found.as_ref()?.get(quantity)?.as_deref()
    }

    /// The means in the first sample of a `quantity`; `None` if it is withheld or empty.
    pub(crate) fn means(&self, quantity: usize) -> Option<[f64; VALUES]> {
        self.of(quantity)?.first()?.means[..].try_into().ok()
    }

    /// For each sample of a `quantity`, a function of its means with the variance of that. `function` gives the value and its derivatives.
    pub(crate) fn estimates(
        &self,
        quantity: usize,
        function: impl Fn([f64; VALUES]) -> (f64, [f64; VALUES]),
    ) -> Option<Vec<(f64, f64)>> {
        let estimate = |Means { means, covariance }: &Means| {
            let (value, slopes) = function(means[..].try_into().ok()?);
            let terms = covariance.iter().enumerate().map(|(entry, covariance)| {
                slopes[entry % VALUES] * slopes[entry / VALUES % VALUES] * covariance
            });
            Some((value, terms.sum::<f64>().max(0.0)))
        };
        self.of(quantity)?.iter().map(estimate).collect()
    }

    /// Whether some patient got less weight in a `quantity`, because they would have outweighed the others.
    pub(crate) fn is_bounded(&self, quantity: usize) -> bool {
        !self.headcount.crowds(quantity).bounds.is_empty()
    }
}
