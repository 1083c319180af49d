//! The average effect of a categorical term over all rows, by augmented inverse probability weighting (Robins, Rotnitzky and Zhao, 1994).
//!
//! The regression predicts each row's outcome in each group, and its residuals are weighted by the inverse chance of the row's own group. The
//! estimate is right if either of the two models is. Its variance is that of the patients' influences.

use serde::{Deserialize, Serialize};

use super::procedure::{Findings, FinishedFit, Procedure, SiteFit};
use super::propensity::Treatment;
use crate::analysis::estimation::{Estimate, StepSums};
use crate::analysis::summaries::{BEYOND_THE_BLUR, MeanSums, PooledMeans, Sample, Shape};
use crate::disclosure::{NoisyCount, Protection, disclosable};
use crate::math::glm::Family;
use crate::math::random::Seed;
use crate::results::{Balance, Coefficient, Statistic, StatisticKind, quoted};
use crate::settings::{Regression, Survival};
use crate::stage::{Caches, Memo};

const NAME: &str = "average effect";
/// A row is unlike a group if its chance of being in it is under this share of the usual one.
const UNLIKE: f64 = 0.1;
/// The groups hardly overlap if more than this share of the rows is unlike one of them.
const MOST_UNLIKE: f64 = 0.05;
/// A chance counts as at least this share of the usual one.
const LEAST_CHANCE: f64 = 0.01;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct AverageEffect {
    /// The fit of each propensity model to each imputation. It is empty if there are no groups to compare.
    propensities: Vec<Vec<Estimate>>,
    /// For each group but the reference: the difference from the reference, and the reference's mean.
    effects: PooledMeans<2>,
    /// For each covariate and group, without weights and with them: the mean of the covariate and of its square.
    balance: PooledMeans<2>,
    /// The number of rows that are unlike each group, once they are counted.
    unlike: Option<Vec<f64>>,
}

disclosable! {
    /// A site's sums for one step, or their total: those of the propensity models, and then the others.
    #[derive(Default)]
    pub(super) struct EffectSums {
        propensities: Vec<Vec<Option<StepSums>>>,
        effects: MeanSums,
        balance: MeanSums,
        unlike: Vec<NoisyCount>,
    }
}

/// A site's patients in each of the means, and its rows that are unlike each group.
struct Samples {
    effects: Vec<Vec<Sample<2>>>,
    balance: Vec<Vec<Sample<2>>>,
    unlike: Vec<f64>,
}

#[derive(Default)]
struct SampleCache(Memo<Samples>);

/// The terms of the propensity model whose balance is shown. Of a spline, that is the straight line.
fn covariates(treatment: &Treatment) -> Vec<usize> {
    let model = &treatment.models[0];
    model
        .slopes()
        .filter(|&term| model.terms[term].factors.iter().all(|factor| factor.component() == 0))
        .collect()
}

/// The shapes of the effects and of the balance.
fn shapes(fit: FinishedFit, treatment: &Treatment) -> [Shape; 2] {
    let groups = treatment.groups.len();
    [
        Shape { quantities: groups - 1, draws: fit.draws(), has_errors: true },
        Shape { quantities: covariates(treatment).len() * groups * 2, draws: 1, has_errors: false },
    ]
}

impl AverageEffect {
    fn estimates(&self) -> impl Iterator<Item = &Estimate> {
        self.propensities.iter().flatten()
    }

    /// Whether the propensity models have been fitted, so that the means can be summed.
    fn has_chances(&self) -> bool {
        !self.propensities.is_empty() && self.estimates().all(Estimate::has_converged)
    }

    fn samples(&self, site: SiteFit, treatment: &Treatment) -> Samples {
        let ([effects, balance], fit, draws) =
            (shapes(site.fit, treatment), site.fit, site.fit.draws() as f64);
        let (formula, groups, covariates) = (fit.formula, &treatment.groups, covariates(treatment));
        let mut samples = Samples {
            effects: vec![Vec::new(); effects.quantities],
            balance: vec![vec![Sample::of([])]; balance.quantities],
            unlike: vec![0.0; groups.len()],
        };
        for (draw, estimate) in fit.estimates.iter().enumerate() {
            let cells = (site.cells)(draw);
            let (design, coefficients) = (site.design(&cells), estimate.coefficients());
            let site_effect = design.at(coefficients, formula.intercept).site_effect();
            let chances = treatment.chances(|model| &self.propensities[model][draw], &design, &cells);
            let is_in = |group: usize, index: usize| {
                f64::from(cells.row(design.rows[index])[treatment.position] == groups[group].cell)
            };
            let inverse_chance = |group: usize, index: usize| {
                let (usual, chances) = &chances[group];
                is_in(group, index) / chances[index].max(LEAST_CHANCE * usual).max(f64::MIN_POSITIVE)
            };
            let mut row = Vec::new();
            let mut influence = |group: usize, index: usize| {
                cells.row(design.rows[index]).clone_into(&mut row);
                row[treatment.position] = groups[group].cell;
                let predictor: f64 = formula
                    .terms
                    .iter()
                    .zip(coefficients)
                    .map(|(term, coefficient)| term.value(&row) * coefficient)
                    .sum();
                let expected = formula.family.response(predictor + site_effect).0;
                expected + inverse_chance(group, index) * (design.observations[index].outcome - expected)
            };
            let rows = || {
                (0..design.rows.len())
                    .map(|index| (index, design.patient(index), design.observations[index].weight))
            };
            for (group, effects) in (1..).zip(&mut samples.effects) {
                effects.push(Sample::of(rows().map(|(index, patient, weight)| {
                    let of_reference = influence(0, index);
                    (patient, weight, [influence(group, index) - of_reference, of_reference])
                })));
            }
            for (nth, sample) in samples.balance.iter_mut().flatten().enumerate() {
                let (term, group, is_weighted) = (
                    &treatment.models[0].terms[covariates[nth / 2 / groups.len()]],
                    nth / 2 % groups.len(),
                    nth % 2 == 1,
                );
                sample.extend(rows().map(|(index, patient, weight)| {
                    let share = if is_weighted {
                        inverse_chance(group, index) * chances[group].0
                    } else {
                        is_in(group, index)
                    };
                    let value = term.value(cells.row(design.rows[index]));
                    (patient, weight * share / draws, [value, value * value])
                }));
            }
            for (unlike, (usual, chances)) in samples.unlike.iter_mut().zip(&chances) {
                *unlike += chances.iter().filter(|&&chance| chance < UNLIKE * usual).count() as f64 / draws;
            }
        }
        samples
    }

    /// The means of one group and of the reference, and their difference; and for risks, their ratio.
    fn statistics(&self, fit: FinishedFit, treatment: &Treatment, group: usize) -> Option<Vec<Statistic>> {
        let pooled = |named: usize, function: fn([f64; 2]) -> (f64, [f64; 2])| {
            Coefficient::pooled(
                &treatment.groups[named].name,
                &self.effects.estimates(group - 1, function)?,
                f64::INFINITY,
            )
            .ok()
        };
        let tested = |kind, pooled: &Coefficient, scale: &dyn Fn(f64) -> f64| Statistic {
            p_value: pooled.p_value,
            ..Statistic::estimate(kind, pooled, scale)
        };
        let (outcome, is_risk) = (&fit.formula.outcome, fit.formula.family == Family::Logistic);
        let kinds = if is_risk {
            [StatisticKind::Risk, StatisticKind::RiskDifference]
        } else {
            [StatisticKind::Mean, StatisticKind::MeanDifference]
        };
        let means = [
            pooled(0, |[_, reference]| (reference, [0.0, 1.0]))?,
            pooled(group, |[gap, reference]| (gap + reference, [1.0, 1.0]))?,
        ];
        // A normal interval that leaves the possible risks rests on a handful of events, or of patients without one.
        if is_risk && means.iter().any(|mean| mean.interval.0 <= 0.0 || mean.interval.1 >= 1.0) {
            return None;
        }
        let level = |mean: f64| if is_risk { mean } else { outcome.centre + outcome.unit * mean };
        let mut statistics = Vec::from_iter(
            means.iter().skip((group > 1).into()).map(|mean| Statistic::estimate(kinds[0], mean, level)),
        );
        statistics
            .push(tested(kinds[1], &pooled(group, |[gap, _]| (gap, [1.0, 0.0]))?, &|gap| outcome.unit * gap));
        let log_ratio = pooled(group, |[gap, reference]| {
            let risk = gap + reference;
            (risk.ln() - reference.ln(), [risk.recip(), risk.recip() - reference.recip()])
        });
        statistics.extend(
            log_ratio
                .filter(|_| is_risk)
                .map(|log_ratio| tested(StatisticKind::RiskRatio, &log_ratio, &f64::exp)),
        );
        Some(statistics)
    }

    /// The standardised differences of one `group`. Both are in units of the spread without weights (Austin and Stuart, 2015).
    fn balance_of(&self, treatment: &Treatment, group: usize) -> impl Iterator<Item = Balance> {
        covariates(treatment).into_iter().enumerate().filter_map(move |(nth, term)| {
            let means = |is_weighted: usize| {
                let of_group = |group: usize| {
                    self.balance.means((nth * treatment.groups.len() + group) * 2 + is_weighted)
                };
                of_group(group).zip(of_group(0))
            };
            let (plain, weighted) = (means(0)?, means(1)?);
            let spread = ([plain.0, plain.1].map(|[mean, square]| square - mean * mean).iter().sum::<f64>()
                / 2.0)
                .sqrt();
            let [before, after] =
                [plain, weighted].map(|(of_group, of_reference)| (of_group[0] - of_reference[0]) / spread);
            let (group, term) =
                (treatment.groups[group].name.clone(), treatment.models[0].terms[term].name.clone());
            (before + after).is_finite().then_some(Balance { group, term, before, after })
        })
    }

    /// Says which groups many rows are unlike.
    fn doubt_about_overlap(&self, fit: FinishedFit, treatment: &Treatment) -> Option<String> {
        let rows = fit.estimates.first()?.rows();
        let (group, unlike) =
            treatment.groups.iter().zip(self.unlike.as_ref()?).max_by(|a, b| a.1.total_cmp(b.1))?;
        let is_poor = *unlike > (MOST_UNLIKE * rows).max(BEYOND_THE_BLUR as f64)
            || self.estimates().any(Estimate::is_separated);
        is_poor.then(|| format!(
            "The groups hardly overlap in the regression of {:?}: for about {:.0}% of its rows, the chance of {:?} is under a tenth of the usual one. The average effect then rests on extrapolation and on a few heavy weights, and its interval may be too narrow. Use `where` to keep the patients who could have been in any group.",
            fit.formula.name,
            (100.0 * unlike / rows).clamp(1.0, 100.0),
            group.name
        ))
    }
}

impl Procedure for AverageEffect {
    type Sums = EffectSums;

    fn is_asked(regression: &Regression, _: Option<&Survival>) -> bool {
        regression.effect_of.is_some()
    }

    fn start(fit: FinishedFit, Protection { roll, .. }: Protection) -> Option<Self> {
        let models = Treatment::of(fit).map_or(Vec::new(), |treatment| treatment.models);
        let propensities =
            models.iter().map(|model| vec![Estimate::among(model, roll, &[]); fit.draws()]).collect();
        fit.has_converged().then(|| Self {
            propensities,
            effects: PooledMeans::new(roll),
            balance: PooledMeans::new(roll),
            unlike: None,
        })
    }

    fn fits(&self, fit: FinishedFit) -> bool {
        let models = Treatment::of(fit).map_or(Vec::new(), |treatment| treatment.models);
        let all_fit = |(estimates, model): (&Vec<Estimate>, _)| {
            estimates.len() == fit.draws() && estimates.iter().all(|estimate| estimate.fits(model))
        };
        self.propensities.len() == models.len() && self.propensities.iter().zip(&models).all(all_fit)
    }

    fn is_open(&self) -> bool {
        self.estimates().any(Estimate::is_open)
            || (self.has_chances() && (self.effects.is_open() || self.balance.is_open()))
    }

    fn zero_sums(&self, fit: FinishedFit) -> EffectSums {
        let Some(treatment) = Treatment::of(fit) else { return EffectSums::default() };
        if !self.has_chances() {
            let of_model = |(estimates, model): (&Vec<Estimate>, _)| {
                estimates.iter().map(|estimate| estimate.zero_sums(model)).collect()
            };
            return EffectSums {
                propensities: self.propensities.iter().zip(&treatment.models).map(of_model).collect(),
                ..EffectSums::default()
            };
        }
        let [effects, balance] = shapes(fit, &treatment);
        EffectSums {
            propensities: Vec::new(),
            effects: self.effects.zero_sums(effects),
            balance: self.balance.zero_sums(balance),
            unlike: vec![
                NoisyCount::default();
                if self.unlike.is_none() { treatment.groups.len() } else { 0 }
            ],
        }
    }

    fn sums(&self, site: SiteFit, caches: &mut Caches) -> EffectSums {
        let Some(treatment) = Treatment::of(site.fit) else { return EffectSums::default() };
        let name = |part: &str| format!("{NAME} of {}: {part}", treatment.groups[0].name);
        if !self.has_chances() {
            let of_model = |(nth, (estimates, model)): (usize, (&Vec<Estimate>, _))| {
                site.each_draw(|draw| {
                    let cells = estimates[draw].is_open().then(|| (site.cells)(draw))?;
                    let design = Treatment::design(model, &site.design(&cells), &cells);
                    estimates[draw].sums(
                        model,
                        &site.weighted(design, (draw, &name(&nth.to_string())), &[]),
                        site.secret.rule,
                    )
                })
            };
            let propensities =
                self.propensities.iter().zip(&treatment.models).enumerate().map(of_model).collect();
            return EffectSums { propensities, ..EffectSums::default() };
        }
        let ([effects, balance], digest) =
            (shapes(site.fit, &treatment), Seed::of(&(site.digest.0, &self.propensities)));
        let samples = caches.get::<SampleCache>().0.get(digest, || self.samples(site, &treatment));
        let unlike = (0..).zip(&samples.unlike).filter(|_| self.unlike.is_none());
        EffectSums {
            propensities: Vec::new(),
            effects: self.effects.sums(effects, &samples.effects, site.concealment(&name("means"))),
            balance: self.balance.sums(balance, &samples.balance, site.concealment(&name("balance"))),
            unlike: unlike
                .map(|(group, &rows)| {
                    NoisyCount::of_cell(rows, Seed(group).named(&name("")), site.weights_for(NAME))
                })
                .collect(),
        }
    }

    fn absorb(&mut self, fit: FinishedFit, sums: &EffectSums) {
        if self.has_chances() {
            self.effects.absorb(&sums.effects);
            self.balance.absorb(&sums.balance);
            self.unlike.get_or_insert_with(|| sums.unlike.iter().map(|count| count.get()).collect());
        }
        let models = Treatment::of(fit).map_or(Vec::new(), |treatment| treatment.models);
        for ((estimates, sums), model) in self.propensities.iter_mut().zip(&sums.propensities).zip(&models) {
            let steps = estimates
                .iter_mut()
                .zip(sums)
                .filter_map(|(estimate, sums)| Some((estimate, sums.as_ref()?)));
            steps.for_each(|(estimate, sums)| estimate.absorb(model, sums));
        }
    }

    fn report(&self, fit: FinishedFit, findings: &mut Findings) {
        let (outcome, column) = (&fit.formula.name, fit.regression.effect_of.as_deref().unwrap_or_default());
        let none = |reason: &str| {
            format!("The regression of {outcome:?} gives no average effect of {column:?}. {reason}")
        };
        let Some(treatment) = Treatment::of(fit) else {
            return findings.warnings.push(none(
                "One of its groups is too small; leave that out with `where`, or join it with another.",
            ));
        };
        let mut fits = self
            .propensities
            .iter()
            .zip(&treatment.models)
            .flat_map(|(estimates, model)| estimates.iter().map(move |estimate| estimate.result(model)));
        if let Some(problem) = fits.find_map(Result::err) {
            return findings.warnings.push(none(&format!("The groups may hardly overlap, since the chance of being in each cannot be estimated. {problem}")));
        }
        findings.warnings.extend(self.doubt_about_overlap(fit, &treatment));
        for group in 1..treatment.groups.len() {
            match self.statistics(fit, &treatment, group) {
                Some(statistics) => findings.statistics.extend(statistics),
                None => findings.warnings.push(none(&format!(
                    "That of {:?} would rest on too few patients or events.",
                    treatment.groups[group].name
                ))),
            }
            findings.warnings.extend(self.effects.is_bounded(group - 1).then(|| format!(
                "In the average effect of {column:?} on {outcome:?}, a patient who would have outweighed the others got less weight, which can bias it."
            )));
            let balance = Vec::from_iter(self.balance_of(&treatment, group));
            let names = covariates(&treatment).into_iter().map(|term| &treatment.models[0].terms[term].name);
            let absent = names.filter(|name| balance.iter().all(|shown| shown.term != **name));
            findings.warnings.extend(quoted(absent).map(|absent| format!(
                "In the regression of {outcome:?}, the balance of {absent} is not shown for {:?}, because one of the groups has too few such patients. The groups may not overlap there.",
                treatment.groups[group].name
            )));
            findings.balance.extend(balance);
        }
    }
}
