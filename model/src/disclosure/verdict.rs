//! A site's answers to the steps of a headcount, for one regression.

use nalgebra::DMatrix;
use rand::RngExt;
use rand_distr::{Gamma, StandardNormal};

use super::bounds::SiteScale;
use super::crowds::NORM;
use super::influence::{Holding, PatientInfluence};
use super::weights::factor;
use super::{Crowds, DisclosureRule, Groups, Holdings, Influence, Roll, SecretWeights};

/// What is left of a count when any one site takes its part away is understated by this much on average, with this variance.
const UNDERSTATEMENT: f64 = 1.0;
/// Beyond `min_count`, a count is also understated by up to this share. Many groups count the same rows, and a fixed amount of noise
/// could be averaged away.
const LARGEST_DISCOUNT: f64 = 0.1;
/// A site rounds the odds of its share up to one of so many steps in each doubling, so that its own count does not show.
const STEPS_PER_OCTAVE: f64 = 6.0;
/// A few patients who stand out at their site may not have more than this share of what a predictor adds over all sites.
const LARGEST_POOLED_SHARE: f64 = 0.75;

/// One site, and what is known so far of one regression.
#[derive(Clone, Copy)]
pub(super) struct Witness<'a> {
    pub(super) groups: &'a Groups,
    pub(super) crowds: &'a Crowds,
    pub(super) roll: Roll,
    pub(super) rule: DisclosureRule,
    pub(super) weights: SecretWeights,
}

/// A share of a count, rounded up.
fn rounded_share(count: f64, total: f64) -> f64 {
    if count <= 0.0 || count >= total {
        return f64::from(count > 0.0);
    }
    let odds = (((count / (total - count)).log2() * STEPS_PER_OCTAVE).ceil() / STEPS_PER_OCTAVE).exp2();
    odds / (1.0 + odds)
}

impl Witness<'_> {
    /// Whether this site's patients can hide another's. Those of an exact site add no noise, and so cannot hide anyone who needs it.
    pub(super) fn adds_to_the_crowds(self) -> bool {
        self.rule.is_masked() && self.rule.is_exact() == self.roll.is_exact()
    }

    /// The site's count of each group, understated by a secret amount. That blurs it, and can only make a threshold stricter.
    pub(super) fn counts(self, Holdings(holdings): &Holdings) -> Vec<f64> {
        // Gamma noise is positive, and the sites' parts add up to a gamma variable again.
        let random = self.weights.blur(&format!("counts without {:?}", self.crowds.withheld));
        let mut noise = random.zip(Gamma::new(UNDERSTATEMENT * self.weights.noise_share, 1.0).ok());
        let understate = |&Holding { patients, .. }: &Holding| {
            let Some((random, gamma)) = &mut noise else { return patients };
            let spare = (patients - self.rule.min_count() as f64).max(0.0);
            patients - random.sample(*gamma) - LARGEST_DISCOUNT * spare * random.random::<f64>()
        };
        holdings.iter().map(understate).collect()
    }

    /// The site's share of each group's count, to the power of [`NORM`].
    pub(super) fn share_powers(self, holdings: &Holdings) -> impl Iterator<Item = f64> {
        self.counts(holdings)
            .into_iter()
            .zip(&self.crowds.sizes)
            .map(|(count, &total)| rounded_share(count, total).powi(NORM))
    }

    /// The columns that must be withheld for these `groups` of the site's patients.
    pub(super) fn vetoes(
        self,
        Holdings(holdings): &Holdings,
        groups: impl Iterator<Item = usize>,
    ) -> impl Iterator<Item = usize> {
        groups.filter_map(move |group| {
            holdings[group].at_stake.filter(|_| self.crowds.is_thin(group, self.rule))
        })
    }

    /// For each quantity that has a bound, two sums that give its pooled scale. At first they are for a geometric mean of the sites'
    /// scales, which one outlier hardly moves. From then on they are the squares within the bound and their squares, in typical units.
    pub(super) fn scale_sums(self, influence: &Influence) -> Vec<[f64; 2]> {
        let mut random = self.weights.blur(&format!(
            "scales from {:?}",
            Vec::from_iter(self.crowds.scales.iter().map(|scale| scale.typical))
        ));
        let sums = |(quantity, &SiteScale { scale, leverage }): (usize, &SiteScale)| {
            let Some(random) = random.as_mut().filter(|_| scale.total > 0.0) else { return [0.0; 2] };
            let [typical, total] = [scale.typical, scale.total]
                .map(|value| value * factor(random.sample(StandardNormal), leverage));
            match self.crowds.scales.get(quantity) {
                None => [total / typical, total / typical * typical.ln()],
                Some(pooled) if pooled.typical > 0.0 => {
                    [total / pooled.typical, total * typical / pooled.typical.powi(2)]
                }
                Some(_) => [0.0; 2],
            }
        };
        influence.scales.iter().enumerate().map(sums).collect()
    }

    /// The cross-products of the predictors, with secret weights, over the patients who are `chosen`.
    pub(super) fn products(
        self,
        influence: &Influence,
        chosen: impl Fn(&PatientInfluence) -> bool,
    ) -> DMatrix<f64> {
        let (weights, mut values) = (
            self.weights.freshened_for("products"),
            influence.values.columns(0, self.groups.predictors()).into_owned(),
        );
        let secret = |patient: &PatientInfluence| {
            if chosen(patient) { weights.of(patient.patient, patient.leverage()) } else { 0.0 }
        };
        let secrets = Vec::from_iter(influence.patients.iter().map(secret));
        values
            .row_iter_mut()
            .zip(&influence.rows)
            .for_each(|(mut row, &(patient, weight))| row *= (weight * secrets[patient]).sqrt());
        values.tr_mul(&values)
    }

    /// The predictors that a few of this site's patients carry over all sites. The counts miss those where the site fits these patients
    /// exactly by earlier predictors, and so cannot see what else they are exceptions to.
    pub(super) fn vetoes_by_leverage(self, influence: &Influence) -> Vec<usize> {
        let predictors = self.groups.predictors();
        if self.crowds.whitening.len() != predictors * predictors {
            return Vec::new();
        }
        let whitening = DMatrix::from_column_slice(predictors, predictors, &self.crowds.whitening);
        let shares = (&whitening * self.products(influence, |patient| patient.stands_out))
            .component_mul(&whitening)
            .column_sum();
        (0..predictors)
            .filter(|&predictor| {
                shares[predictor] > LARGEST_POOLED_SHARE && self.crowds.is_thin(predictor, self.rule)
            })
            .collect()
    }
}
