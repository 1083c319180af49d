//! The errors of the paper's Tables 1 and 2, for one method on one cohort.

use std::ops::Range;

use super::{SUBGROUPS, Subject};

/// Which cells are scored.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ScoredCells {
    Overall,
    Measurement,
    Imputation,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Measure {
    Mse,
    Rmse,
    Mae,
}

/// One of the errors. The subgroup is counted from 0; without one, all subjects count.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Score(pub(crate) ScoredCells, pub(crate) Measure, pub(crate) Option<usize>);

impl ScoredCells {
    pub(crate) const ALL: [Self; 3] = [Self::Overall, Self::Measurement, Self::Imputation];

    pub(crate) fn name(self) -> &'static str {
        ["Overall", "Measurement error", "Imputation"][self as usize]
    }

    /// The subgroups that have such cells. The last one misses no visit.
    pub(crate) fn subgroups(self) -> Range<usize> {
        0..SUBGROUPS.len() - usize::from(self == Self::Imputation)
    }
}

impl Measure {
    pub(crate) const ALL: [Self; 3] = [Self::Mse, Self::Rmse, Self::Mae];

    pub(crate) fn name(self) -> &'static str {
        ["MSE", "RMSE", "MAE"][self as usize]
    }
}

impl Score {
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        let subgroups = [None].into_iter().chain((0..SUBGROUPS.len()).map(Some));
        subgroups
            .flat_map(|subgroup| {
                ScoredCells::ALL.map(|task| Measure::ALL.map(|measure| Self(task, measure, subgroup)))
            })
            .flatten()
    }

    /// The name of the score's column in `replicates.csv`.
    pub(crate) fn column(self) -> String {
        let Self(task, measure, subgroup) = self;
        let subgroup = subgroup.map_or(String::new(), |subgroup| format!(" subgroup{}", subgroup + 1));
        format!("{} {}{subgroup}", task.name(), measure.name()).to_lowercase().replace(' ', "_")
    }

    /// The error of the `estimates` against the `truths`. It is NaN if there is no cell to score, or an estimate is
    /// NaN.
    pub(crate) fn of(self, estimates: &[Subject], truths: &[Subject]) -> f64 {
        let (Self(task, measure, subgroup), mut errors) = (self, Vec::new());
        for (estimate, truth) in estimates
            .iter()
            .zip(truths)
            .filter(|(_, truth)| subgroup.is_none_or(|wanted| wanted == truth.subgroup))
        {
            errors.extend((task != ScoredCells::Imputation).then_some(estimate.severity - truth.severity));
            for visit in (0..truth.attended.len())
                .filter(|&visit| !truth.attended[visit] && task != ScoredCells::Measurement)
            {
                errors.extend(
                    estimate.markers[visit]
                        .iter()
                        .zip(truth.markers[visit])
                        .map(|(estimate, truth)| estimate - truth),
                );
            }
        }
        let mean = |loss: fn(f64) -> f64| errors.iter().copied().map(loss).sum::<f64>() / errors.len() as f64;
        match measure {
            Measure::Mse => mean(|error| error * error),
            Measure::Rmse => mean(|error| error * error).sqrt(),
            Measure::Mae => mean(f64::abs),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cohort::{Cohort, posterior_means};

    #[test]
    fn each_score_counts_its_own_cells() {
        let mut truths = Cohort::draw(0, 0.01).test[..2].to_vec();
        (truths[0].subgroup, truths[0].attended) = (0, [false, true, true, true, true]);
        (truths[1].subgroup, truths[1].attended) = (3, [true; 5]);
        let off = |truth: &Subject| Subject {
            severity: truth.severity - 1.0,
            markers: truth.markers.map(|visit| visit.map(|value| value + 2.0)),
            ..truth.clone()
        };
        let estimates: Vec<_> = truths.iter().map(off).collect();
        for (score, expected) in [
            (Score(ScoredCells::Overall, Measure::Mse, None), 22.0 / 7.0),
            (Score(ScoredCells::Overall, Measure::Mae, Some(0)), 11.0 / 6.0),
            (Score(ScoredCells::Measurement, Measure::Mse, None), 1.0),
            (Score(ScoredCells::Imputation, Measure::Rmse, None), 2.0),
        ] {
            assert!((score.of(&estimates, &truths) - expected).abs() < 1e-9, "{}", score.column());
        }
        assert!(Score(ScoredCells::Imputation, Measure::Mse, Some(3)).of(&estimates, &truths).is_nan());
    }

    #[test]
    fn the_bayes_limit_is_that_of_an_independent_calculation() {
        let limit = |seed| {
            let cohort = Cohort::draw(seed, 1.0);
            let estimates = posterior_means(&cohort.test, &cohort.dropout);
            [ScoredCells::Imputation, ScoredCells::Measurement]
                .map(|task| Score(task, Measure::Mse, None).of(&estimates, &cohort.test))
        };
        let [imputation, measurement] = (1..=30)
            .map(limit)
            .fold([0.0; 2], |sum, errors| [0, 1].map(|task| sum[task] + errors[task] / 30.0));
        assert!(
            (imputation / 1.963 - 1.0).abs() < 0.02 && (measurement / 0.0094 - 1.0).abs() < 0.04,
            "{imputation} {measurement}"
        );
    }
}
