//! The Bayes limit: the posterior mean of a subject's unknown values under the cohort's true parameters.

use nalgebra::{DMatrix, DVector};

use super::{BETA, Dropout, GAMMA, MARKERS, SUBGROUPS, SubgroupParameters, Subject, VISITS, dot};

const CELLS: usize = VISITS * MARKERS;
/// S_true and S_obs come before the biomarkers.
const SIZE: usize = 2 + CELLS;

/// The distribution of S_true, S_obs and the biomarkers. Within a subgroup, and given age, salary and region, they
/// are jointly Gaussian.
struct JointGaussian {
    /// The slopes of each biomarker on the true covariates.
    slopes: [[f64; 6]; CELLS],
    covariance: DMatrix<f64>,
}

impl JointGaussian {
    fn of(parameters: &SubgroupParameters) -> Self {
        // What an innovation in one dimension of the state, at an earlier visit, does to a biomarker.
        let effect = |cell: usize, earlier: usize, dimension: usize| {
            let lag = (cell / MARKERS).checked_sub(earlier);
            lag.map_or(0.0, |lag| {
                BETA[cell % MARKERS][dimension] * parameters.memory[dimension].powi(lag as i32)
            })
        };
        let innovations = || (0..VISITS).flat_map(|visit| [(visit, 0), (visit, 1)]);
        let slopes: [[f64; 6]; CELLS] = std::array::from_fn(|cell| {
            std::array::from_fn(|term| {
                let loading =
                    |dimension: usize| parameters.loadings[dimension].get(term).copied().unwrap_or(0.0);
                GAMMA[term]
                    + innovations()
                        .map(|(visit, dimension)| effect(cell, visit, dimension) * loading(dimension))
                        .sum::<f64>()
            })
        });
        let on_severity = |index: usize| index.checked_sub(2).map_or(1.0, |cell| slopes[cell][0]);
        let covariance = DMatrix::from_fn(SIZE, SIZE, |a, b| {
            let residual = match (a, b) {
                (1, 1) => parameters.noise.powi(2),
                (2.., 2..) => {
                    let shared = innovations().map(|(visit, dimension)| {
                        effect(a - 2, visit, dimension) * effect(b - 2, visit, dimension)
                    });
                    shared.sum::<f64>() + f64::from(a == b)
                }
                _ => 0.0,
            };
            residual + parameters.severity.1.powi(2) * on_severity(a) * on_severity(b)
        });
        Self { slopes, covariance }
    }

    /// The subject as expected if they were of this subgroup, and the log-density of what is recorded.
    fn condition(&self, subject: &Subject, subgroup: usize) -> (Subject, f64) {
        let mut estimate = Subject { subgroup, severity: SUBGROUPS[subgroup].severity.0, ..subject.clone() };
        let markers = self.slopes.iter().map(|slopes| dot(slopes, &estimate.covariates()));
        let prior = DVector::from_iterator(SIZE, [estimate.severity; 2].into_iter().chain(markers));
        let observed: Vec<usize> =
            (1..SIZE).filter(|&index| index == 1 || subject.attended[(index - 2) / MARKERS]).collect();
        let value = |index: usize| {
            index.checked_sub(2).map_or(subject.surrogate, |cell| subject.markers.as_flattened()[cell])
        };
        let deviation =
            DVector::from_iterator(observed.len(), observed.iter().map(|&index| value(index) - prior[index]));
        let cross = self.covariance.select_columns(&observed);
        let factor =
            cross.select_rows(&observed).cholesky().expect("every recorded value has noise of its own");
        let solved = factor.solve(&deviation);
        let posterior = prior + cross * &solved;
        estimate.severity = posterior[0];
        estimate.markers.as_flattened_mut().copy_from_slice(&posterior.as_slice()[2..]);
        (estimate, -0.5 * (deviation.dot(&solved) + factor.ln_determinant()))
    }
}

/// Each of `subjects` with its severity and biomarkers at their posterior means. Where the chance of
/// missing a visit depends on unknown values, it is taken at their conditional means.
pub(crate) fn posterior_means(subjects: &[Subject], dropout: &Dropout) -> Vec<Subject> {
    let joints = SUBGROUPS.each_ref().map(JointGaussian::of);
    let mean = |subject: &Subject| {
        let by_subgroup: [(Subject, f64); 4] = std::array::from_fn(|subgroup| {
            let (estimate, log_density) = joints[subgroup].condition(subject, subgroup);
            let attendance = subject.attended.iter().enumerate().map(|(visit, &attended)| {
                let missing = dropout.chance(&estimate, visit);
                if attended { 1.0 - missing } else { missing }.ln()
            });
            let log_weight = log_density + attendance.sum::<f64>() + (SUBGROUPS[subgroup].size as f64).ln();
            (estimate, log_weight)
        });
        let largest = by_subgroup.iter().fold(f64::MIN, |largest, candidate| largest.max(candidate.1));
        let average = |value: &dyn Fn(&Subject) -> f64| {
            let weighted = by_subgroup
                .iter()
                .map(|(estimate, log_weight)| (value(estimate), (log_weight - largest).exp()));
            let (sum, total) = weighted
                .fold((0.0, 0.0), |(sum, total), (value, weight)| (sum + weight * value, total + weight));
            sum / total
        };
        Subject {
            severity: average(&|estimate| estimate.severity),
            markers: std::array::from_fn(|visit| {
                std::array::from_fn(|marker| average(&|estimate| estimate.markers[visit][marker]))
            }),
            ..subject.clone()
        }
    };
    subjects.iter().map(mean).collect()
}
