//! The Bayes limit: the posterior mean of a subject's unknown values under the cohort's true parameters.

use nalgebra::{DMatrix, DVector};

use super::{BETA, Dropout, GAMMA, MARKERS, SUBGROUPS, Subgroup, Subject, VISITS, dot};

const CELLS: usize = VISITS * MARKERS;
/// S_true and S_obs come before the biomarkers.
const SIZE: usize = 2 + CELLS;

/// Within a subgroup, and given age, salary and region, all these are jointly Gaussian.
struct Joint {
    /// Of each biomarker on the true covariates.
    slopes: [[f64; 6]; CELLS],
    covariance: DMatrix<f64>,
}

impl Joint {
    fn of(group: &Subgroup) -> Self {
        // What a push to one dimension of the state, at an earlier visit, does to a biomarker.
        let effect = |cell: usize, earlier: usize, dimension: usize| {
            let lag = (cell / MARKERS).checked_sub(earlier);
            lag.map_or(0.0, |lag| BETA[cell % MARKERS][dimension] * group.memory[dimension].powi(lag as i32))
        };
        let pushes = || (0..VISITS).flat_map(|visit| [(visit, 0), (visit, 1)]);
        let slopes: [[f64; 6]; CELLS] = std::array::from_fn(|cell| {
            std::array::from_fn(|term| {
                let loading = |dimension: usize| group.loadings[dimension].get(term).copied().unwrap_or(0.0);
                GAMMA[term] + pushes().map(|(visit, at)| effect(cell, visit, at) * loading(at)).sum::<f64>()
            })
        });
        let on_severity = |at: usize| at.checked_sub(2).map_or(1.0, |cell| slopes[cell][0]);
        let covariance = DMatrix::from_fn(SIZE, SIZE, |a, b| {
            let own = match (a, b) {
                (1, 1) => group.noise.powi(2),
                (2.., 2..) => {
                    let shared =
                        pushes().map(|(visit, at)| effect(a - 2, visit, at) * effect(b - 2, visit, at));
                    shared.sum::<f64>() + f64::from(a == b)
                }
                _ => 0.0,
            };
            own + group.severity.1.powi(2) * on_severity(a) * on_severity(b)
        });
        Self { slopes, covariance }
    }

    /// The subject as expected if they were of this subgroup, and the log-density of what is recorded.
    fn condition(&self, subject: &Subject, subgroup: usize) -> (Subject, f64) {
        let mut guess = Subject { subgroup, severity: SUBGROUPS[subgroup].severity.0, ..subject.clone() };
        let markers = self.slopes.iter().map(|slopes| dot(slopes, &guess.covariates()));
        let prior = DVector::from_iterator(SIZE, [guess.severity; 2].into_iter().chain(markers));
        let seen: Vec<usize> =
            (1..SIZE).filter(|&at| at == 1 || subject.attended[(at - 2) / MARKERS]).collect();
        let value = |at: usize| {
            at.checked_sub(2).map_or(subject.surrogate, |cell| subject.markers.as_flattened()[cell])
        };
        let surprise = DVector::from_iterator(seen.len(), seen.iter().map(|&at| value(at) - prior[at]));
        let cross = self.covariance.select_columns(&seen);
        let factor = cross.select_rows(&seen).cholesky().expect("every recorded value has noise of its own");
        let solved = factor.solve(&surprise);
        let posterior = prior + cross * &solved;
        guess.severity = posterior[0];
        guess.markers.as_flattened_mut().copy_from_slice(&posterior.as_slice()[2..]);
        (guess, -0.5 * (surprise.dot(&solved) + factor.ln_determinant()))
    }
}

/// Each of `subjects` with its severity and biomarkers at their posterior means. Where the chance of
/// missing a visit depends on unknown values, it is taken at their conditional means.
pub(crate) fn posterior_means(subjects: &[Subject], dropout: &Dropout) -> Vec<Subject> {
    let joints = SUBGROUPS.each_ref().map(Joint::of);
    let mean = |subject: &Subject| {
        let views: [(Subject, f64); 4] = std::array::from_fn(|subgroup| {
            let (guess, log_density) = joints[subgroup].condition(subject, subgroup);
            let attendance = subject.attended.iter().enumerate().map(|(visit, &attended)| {
                let missing = dropout.chance(&guess, visit);
                if attended { 1.0 - missing } else { missing }.ln()
            });
            let log_weight = log_density + attendance.sum::<f64>() + (SUBGROUPS[subgroup].size as f64).ln();
            (guess, log_weight)
        });
        let largest = views.iter().fold(f64::MIN, |largest, view| largest.max(view.1));
        let average = |value: &dyn Fn(&Subject) -> f64| {
            let weighted =
                views.iter().map(|(guess, log_weight)| (value(guess), (log_weight - largest).exp()));
            let (sum, total) = weighted
                .fold((0.0, 0.0), |(sum, total), (value, weight)| (sum + weight * value, total + weight));
            sum / total
        };
        Subject {
            severity: average(&|guess| guess.severity),
            markers: std::array::from_fn(|visit| {
                std::array::from_fn(|at| average(&|guess| guess.markers[visit][at]))
            }),
            ..subject.clone()
        }
    };
    subjects.iter().map(mean).collect()
}
