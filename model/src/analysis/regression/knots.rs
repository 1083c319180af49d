//! Finding the knots of a regression's splines, at pooled quantiles of the recorded values. That comes before any other of its sums.

use serde::{Deserialize, Serialize};

use crate::analysis::design::{Formula, Transform};
use crate::analysis::frame::{AnalysisFrame, SiteContext};
use crate::analysis::summaries::{Histogram, HistogramSums, knot_ranks, knots_from};
use crate::data::Schema;
use crate::disclosure::{Protection, ProtectionSums, SiteSecret, disclosable};
use crate::math::random::Seed;

/// The knots of each spline: of the planned formula, and of the naive one.
pub(super) type Knots = [Vec<Vec<f64>>; 2];

/// The search for them. There are no histograms until it is known how the sites hide their patients.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct KnotSearch {
    started: Option<(Protection, Vec<Histogram>)>,
}

disclosable! {
    /// A site's sums for one step, or their total.
    pub(super) struct KnotSums {
        protection: Option<ProtectionSums>,
        histograms: Vec<HistogramSums>,
    }
}

/// The formulas whose knots are sought: the planned one, and the naive one if that reads other columns.
#[derive(Clone, Copy)]
pub(super) struct Splines<'a> {
    pub(super) planned: &'a Formula,
    pub(super) naive: Option<&'a Formula>,
}

/// A site's recorded values of the variable of each spline.
pub(crate) struct SplineValues {
    values: Vec<Vec<f32>>,
    secret: SiteSecret,
}

impl<'a> Splines<'a> {
    fn all(self) -> impl Iterator<Item = (&'a Formula, &'a Transform)> {
        [self.planned]
            .into_iter()
            .chain(self.naive)
            .flat_map(|formula| formula.splines().map(move |spline| (formula, spline)))
    }

    pub(super) fn values_at(self, site: &SiteContext) -> SplineValues {
        let values = |(formula, spline): (&Formula, _)| {
            formula.values_for_knots(
                spline,
                &AnalysisFrame::as_recorded(site, formula.columns.clone(), formula.outcome_columns),
            )
        };
        SplineValues { values: self.all().map(values).collect(), secret: site.secret }
    }
}

impl KnotSearch {
    pub(super) fn zero_sums(&self) -> KnotSums {
        let histograms =
            self.started.iter().flat_map(|(_, histograms)| histograms).map(Histogram::zero_sums).collect();
        KnotSums { protection: self.started.is_none().then(ProtectionSums::default), histograms }
    }

    pub(super) fn sums(&self, SplineValues { values, secret }: &SplineValues) -> KnotSums {
        let Some((protection, histograms)) = &self.started else {
            return KnotSums { protection: Some(secret.protection_sums()), histograms: Vec::new() };
        };
        let count = |(nth, (histogram, values)): (u64, (&Histogram, &Vec<f32>))| {
            histogram.sums(values, Seed(nth).named("knots"), secret.weights(protection.roll))
        };
        KnotSums {
            protection: None,
            histograms: (0..).zip(histograms.iter().zip(values)).map(count).collect(),
        }
    }

    /// Takes the total of the sites' sums, and after the last gives the knots. A column that hardly any row records takes those of its stand-in.
    pub(super) fn absorb(&mut self, splines: Splines, schema: &Schema, sums: &KnotSums) -> Option<Knots> {
        let Some((protection, histograms)) = &mut self.started else {
            let start = |(formula, spline): (&Formula, &Transform)| {
                Histogram::around(&spline.typical, spline.precision(schema, &formula.columns))
            };
            self.started = Some((sums.protection.as_ref()?.into(), splines.all().map(start).collect()));
            return None;
        };
        let mut found = Vec::new();
        for ((histogram, sums), (_, spline)) in histograms.iter_mut().zip(&sums.histograms).zip(splines.all())
        {
            let ranks = |total: f64| knot_ranks(spline.degrees, total, protection.min_count);
            histogram.absorb_towards(sums, ranks, *protection);
            found.push(knots_from(&ranks(histogram.total()), |rank| histogram.value_at(rank)));
        }
        let (planned, naive) = found.split_at(splines.planned.splines().count().min(found.len()));
        let naive = if naive.is_empty() { planned } else { naive };
        let planned = planned
            .iter()
            .zip(naive)
            .map(|(planned, naive)| if planned.is_empty() { naive } else { planned });
        (!histograms.iter().any(Histogram::is_open)).then(|| [planned.cloned().collect(), naive.to_vec()])
    }
}
