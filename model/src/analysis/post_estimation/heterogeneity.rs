//! How a term's effect varies between the sites: a random-effects meta-analysis by the method of DerSimonian and Laird (1986).
//!
//! Each site fits the regression to its own patients. Only totals of its weight and its weighted estimate are sent, and it hides those patients
//! as if it had no masks.

use serde::{Deserialize, Serialize};

use super::procedure::{Findings, FinishedFit, Procedure, SiteFit};
use crate::analysis::estimation::{Estimate, PooledFit};
use crate::disclosure::{Count, Covered, Crowds, Exposure, Groups, Protection, Roll, Weighting, disclosable};
use crate::math::random::Seed;
use crate::results::{Coefficient, Statistic, StatisticKind, observed_share, t_quantile, upper_tail};
use crate::settings::{Regression, Survival};
use crate::stage::{Caches, Memo};
use crate::sums::{MAX_SUM, Sum, sum};

const NAME: &str = "heterogeneity";

/// One coefficient that is compared. Estimates are measured from the pooled one in its standard errors, so that fixed-point sums keep their digits.
#[derive(Clone, Serialize, Deserialize)]
struct Target {
    term: usize,
    pooled: f64,
    unit: f64,
    /// The sites that have an estimate, and Cochran's Q.
    sites: f64,
    q: f64,
    /// The variance of the sites' true effects.
    tau2: f64,
    /// Their mean, and its variance.
    mean: (f64, f64),
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Heterogeneity {
    roll: Roll,
    targets: Vec<Target>,
    /// The first sum has the weights of a common effect, and the second those of random effects.
    sums_left: u8,
    /// The sites that were asked.
    sites: f64,
}

sum! {
    #[derive(Default)]
    struct WeightedEstimates {
        sites: f64,
        weights: f64,
        squared_weights: f64,
        estimates: f64,
        squared_estimates: f64,
    }
}

disclosable! {
    /// A site's sums for one step, or their total.
    pub(super) struct HeterogeneitySums {
        sites: Count,
        targets: Vec<Covered<WeightedEstimates>>,
    }
}

/// A site's own coefficients, without secret weights. They wait in its caches until they are taken, and are never sent.
#[derive(Default)]
pub(crate) struct OwnEstimates(pub(crate) Vec<Coefficient>);

/// For each target, a site's estimate less the pooled one and its variance, if it may send those.
#[derive(Default)]
struct Departures(Memo<Vec<Option<(f64, f64)>>>);

impl Heterogeneity {
    /// For each target, the site's estimate and its variance in each imputation. The fits do without the `thin` terms, and without those that the pooled fit withholds.
    fn local_fits(
        &self,
        site: SiteFit,
        roll: Roll,
        weighting: &Weighting,
        thin: &[usize],
    ) -> Vec<Option<Vec<(f64, f64)>>> {
        let formula = site.fit.formula;
        let withheld = Vec::from_iter(
            formula.slopes().filter(|term| site.fit.withheld.contains(term) || thin.contains(term)),
        );
        let fits = site.each_draw(|draw| {
            let design = formula
                .design(&(site.cells)(draw), &site.frame.patients)
                .weighted(weighting.clone(), &withheld);
            let (estimate, confounded) = Estimate::at_one_site(formula, &design, roll, site.secret.rule);
            let of_target = |&Target { term, .. }: &Target| {
                let is_known =
                    !confounded.contains(&term) && estimate.lacking().all(|lacking| lacking != term);
                let (coefficients, covariance) = estimate.result(formula).ok().filter(|_| is_known)?;
                Some((coefficients[term], covariance[(term, term)] + estimate.noise(term)))
            };
            Vec::from_iter(self.targets.iter().map(of_target))
        });
        (0..self.targets.len()).map(|target| fits.iter().map(|fit| fit[target]).collect()).collect()
    }

    fn own_estimates(&self, site: SiteFit) -> Vec<Coefficient> {
        let fits =
            self.local_fits(site, Roll::default(), &Weighting::default(), &[]).into_iter().zip(&self.targets);
        let pooled = |(draws, target): (Option<Vec<_>>, &Target)| {
            Coefficient::pooled(&site.fit.formula.terms[target.term].name, &draws?, f64::INFINITY).ok()
        };
        fits.filter_map(pooled).collect()
    }

    /// The imputations take the effect to be the same everywhere, so they pull a site's estimate towards the pooled one by the share of its information
    /// that is missing. That is undone here.
    fn departures(&self, site: SiteFit) -> Vec<Option<(f64, f64)>> {
        let (formula, rule, weights) =
            (site.fit.formula, site.secret.rule.masked(false), site.weights_for(NAME));
        let design = formula.design(&(site.cells)(0), &site.frame.patients);
        let influence = design.influence(&Groups::new(formula.predictors()), &Crowds::default(), rule);
        let exposure = if rule.is_exact() {
            Exposure::default()
        } else {
            Exposure::new(&influence, weights, site.frame.patient_count())
        };
        let weighting = exposure.weighting(weights, false);
        // A site without masks would withhold the terms that few of its patients hold. They then stay in the fit, with the first category.
        let thin = Vec::from_iter(influence.holdings.thin_columns().filter(|_| !rule.is_exact()));
        let fits = self.local_fits(site, self.roll, &weighting, &thin);
        let departure = |(draws, &Target { term, .. }): (Option<Vec<(f64, f64)>>, &Target)| {
            // A thin product with the term would make its estimate that of a few patients too.
            let positions = || formula.terms[term].factors.iter().flat_map(|factor| factor.positions());
            let is_related = |column: usize| {
                formula
                    .terms
                    .get(column)
                    .is_none_or(|other| column == 0 || positions().any(|&position| other.reads(position)))
            };
            let is_thin = influence
                .holdings
                .thin_columns()
                .any(|column| !site.fit.withheld.contains(&column) && is_related(column));
            let is_recorded = positions().all(|&position| site.frame.is_recorded(position));
            let (draws, count) = (draws.filter(|_| is_recorded && !is_thin)?, site.fit.draws() as f64);
            let pooled =
                site.fit.estimates.iter().map(|estimate| Some(estimate.result(formula).ok()?.0[term]));
            let gaps = draws
                .iter()
                .zip(pooled)
                .map(|((local, _), pooled)| Some(local - pooled?))
                .collect::<Option<Vec<_>>>()?;
            let (mean, within) = (
                gaps.iter().sum::<f64>() / count,
                draws.iter().map(|(_, variance)| variance).sum::<f64>() / count,
            );
            let between = gaps.iter().map(|gap| (gap - mean).powi(2)).sum::<f64>() / (count - 1.0).max(1.0);
            let observed = observed_share(between / within);
            Some((mean / observed, (within * observed + between / count) / observed.powi(2)))
        };
        fits.into_iter().zip(&self.targets).map(departure).collect()
    }
}

impl Procedure for Heterogeneity {
    type Sums = HeterogeneitySums;

    fn is_asked(regression: &Regression, _: Option<&Survival>) -> bool {
        regression.heterogeneity.is_some()
    }

    fn start(fit: FinishedFit, protection: Protection) -> Option<Self> {
        let (pooled, terms) = (
            PooledFit::new(fit.formula, fit.estimates).ok()?,
            fit.formula.terms_named(fit.regression.heterogeneity.as_ref()?),
        );
        let target = |term: usize| {
            let Coefficient { estimate, standard_error, .. } =
                pooled.fits.coefficient("", term).filter(|found| found.standard_error > 0.0)?;
            Some(Target {
                term,
                pooled: estimate,
                unit: standard_error,
                sites: 0.0,
                q: 0.0,
                tau2: 0.0,
                mean: (0.0, 0.0),
            })
        };
        let targets =
            terms.into_iter().filter(|&term| fit.has_coefficient(term)).filter_map(target).collect();
        Some(Self { roll: protection.roll, targets, sums_left: 2, sites: 0.0 })
    }

    fn fits(&self, fit: FinishedFit) -> bool {
        let named =
            fit.regression.heterogeneity.as_ref().map_or(Vec::new(), |name| fit.formula.terms_named(name));
        self.targets.len() <= named.len() && self.targets.iter().all(|target| named.contains(&target.term))
    }

    fn is_open(&self) -> bool {
        self.sums_left > 0
    }

    fn zero_sums(&self, _: FinishedFit) -> HeterogeneitySums {
        HeterogeneitySums {
            sites: Count::default(),
            targets: vec![Covered::empty(WeightedEstimates::default()); self.targets.len()],
        }
    }

    fn sums(&self, site: SiteFit, caches: &mut Caches) -> HeterogeneitySums {
        let mut sums = HeterogeneitySums { sites: Count::of(1), ..self.zero_sums(site.fit) };
        if self.sums_left > 1 {
            caches.get::<OwnEstimates>().0 = self.own_estimates(site);
        }
        let digest = Seed::of(&(
            site.digest.0,
            self.roll,
            Vec::from_iter(self.targets.iter().map(|target| target.term)),
        ));
        let departures = caches.get::<Departures>().0.get(digest, || self.departures(site));
        for ((sums, target), departure) in sums.targets.iter_mut().zip(&self.targets).zip(departures) {
            let Some((gap, variance)) = departure else { continue };
            let (estimate, weight) =
                (gap / target.unit, (variance / target.unit.powi(2) + target.tau2).recip());
            let mut part = WeightedEstimates {
                sites: 1.0,
                weights: weight,
                estimates: weight * estimate,
                ..WeightedEstimates::default()
            };
            if self.sums_left > 1 {
                (part.squared_weights, part.squared_estimates) =
                    (weight * weight, weight * estimate * estimate);
            }
            if part.is_within(MAX_SUM) {
                *sums = Weighting::default().covering(part);
            }
        }
        sums
    }

    fn absorb(&mut self, _: FinishedFit, sums: &HeterogeneitySums) {
        for (target, sums) in self.targets.iter_mut().zip(&sums.targets).filter(|(_, sums)| sums.sites > 1.5)
        {
            let WeightedEstimates { sites, weights, squared_weights, estimates, squared_estimates } = **sums;
            target.mean = (estimates / weights, weights.recip());
            if self.sums_left > 1 {
                (target.sites, target.q) =
                    (sites.round(), squared_estimates - estimates * estimates / weights);
                target.tau2 =
                    ((target.q - (target.sites - 1.0)) / (weights - squared_weights / weights)).max(0.0);
            }
        }
        let needs_weights = self.targets.iter().any(|target| target.tau2 > 0.0 && target.sites > 2.0);
        (self.sites, self.sums_left) = (sums.sites.get(), if needs_weights { self.sums_left - 1 } else { 0 });
    }

    fn report(&self, fit: FinishedFit, findings: &mut Findings) {
        for &Target { term, pooled, unit, sites, q, tau2, mean: (mean, variance) } in &self.targets {
            let (name, outcome, degrees) = (&fit.formula.terms[term].name, &fit.formula.name, sites - 1.0);
            if sites < self.sites || degrees < 1.0 {
                let found = if degrees < 1.0 { "fewer than two".into() } else { format!("only {sites}") };
                findings.warnings.push(format!(
                    "The heterogeneity of {name:?} in the regression of {outcome:?} can rest on {found} of the {} sites. A site needs enough patients and events to estimate that term by itself.",
                    self.sites
                ));
            }
            if degrees < 1.0 {
                continue;
            }
            let i2 = Statistic::new(StatisticKind::I2, name, (1.0 - degrees / q.max(degrees)).max(0.0));
            findings.statistics.push(Statistic {
                degrees_of_freedom: Some(degrees),
                p_value: upper_tail(q / degrees, degrees, f64::INFINITY),
                ..i2
            });
            findings.statistics.push(Statistic::new(StatisticKind::Tau2, name, tau2 * unit * unit));
            // The interval of Higgins, Thompson and Spiegelhalter (2009) needs three sites.
            if sites > 2.0 {
                let (centre, reach) =
                    (pooled + unit * mean, unit * t_quantile(sites - 2.0) * (tau2 + variance).sqrt());
                let interval = Some((centre - reach, centre + reach));
                findings.statistics.push(Statistic {
                    interval,
                    ..Statistic::new(StatisticKind::PredictionInterval, name, centre)
                });
            }
        }
    }
}
