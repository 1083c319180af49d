//! What a model believes about every cell of a row: the network's opinion, blended with the
//! mixture's for gaps and with the calibration's for gold.

use crate::calibration::Evidence;
use crate::engine::vectorised;
use crate::mixture::{Conditional, likelihoods};
use crate::model::Prepared;
use crate::network::Example;
use crate::opinion::{Consultation, Opinion};

/// A row as recorded, and as the model is shown it.
pub(crate) struct Case<'r> {
    pub(crate) row: &'r [f32],
    pub(crate) example: Example,
}

pub(crate) struct Belief<'a> {
    pub(crate) evidence: Evidence<'a>,
    pub(crate) network: &'a Opinion,
    /// The mixture's or the calibration's opinion; the network's where they have none.
    pub(crate) rival: &'a Opinion,
    pub(crate) blended: &'a Opinion,
    /// The branch taken at each depth.
    pub(crate) path: &'a [usize],
    pub(crate) subgroup: usize,
}

/// The first of the largest.
pub(crate) fn likeliest(probabilities: &[f64]) -> usize {
    (0..probabilities.len())
        .fold(0, |best, at| if probabilities[at] > probabilities[best] { at } else { best })
}

fn normalise(probabilities: &mut [f64]) {
    probabilities.iter_mut().for_each(|probability| *probability = probability.max(1e-9));
    let total: f64 = probabilities.iter().sum();
    probabilities.iter_mut().for_each(|probability| *probability /= total);
}

impl Prepared<'_> {
    /// A row with nothing hidden.
    pub(crate) fn case<'r>(&self, row: &'r [f32]) -> Case<'r> {
        let fields = &self.network.layout.fields;
        let cells = fields.iter().map(|field| field.encode(row)).collect();
        Case { row, example: Example { cells, hidden: vec![false; fields.len()] } }
    }

    /// Calls `each` with the belief about every case in turn.
    pub(crate) fn believe<'r>(
        &self,
        mut cases: impl Iterator<Item = Case<'r>>,
        mut each: impl FnMut(&Belief),
    ) {
        let (layout, design) = (&self.network.layout, &self.network.design);
        let mut consultation =
            Consultation::new(&self.network, &self.model.weights, design.draws_in_a_guess());
        consultation.seed = self.latent_seed.unwrap_or(consultation.seed);
        let (mut conditional, mut labels_alone) =
            (Conditional::new(&self.mixture, true), Conditional::new(&self.labels, false));
        let continuous = self.model.continuous_covariates();
        let [mut network, mut rival, mut blended] = <[Opinion; 3]>::default();
        (network.means, network.variances) = (vec![0.0; layout.outputs], vec![1.0; layout.continuous]);
        let (mut filled, mut terms, mut path) = (Vec::new(), Vec::new(), Vec::new());
        loop {
            let block: Vec<Case> = cases.by_ref().take(consultation.block).collect();
            if block.is_empty() {
                return;
            }
            if self.latent_seed.is_some() {
                consultation.run(block.iter().map(|case| &case.example));
            }
            for (at, Case { row, example }) in block.iter().enumerate() {
                if self.latent_seed.is_some() {
                    consultation.read(at, &mut network, &mut path);
                }
                for opinion in [&mut rival, &mut blended] {
                    opinion.means.clone_from(&network.means);
                    opinion.variances.clone_from(&network.variances);
                }
                let covariates = &self.model.covariates;
                filled.clear();
                filled.extend(covariates.iter().map(|covariate| covariate.seen(example).unwrap_or(f64::NAN)));
                if self.mixture.len() > 0 {
                    vectorised(
                        #[inline(always)]
                        || conditional.on(&filled),
                    );
                    if conditional.gaps.last().is_some_and(|&gap| gap >= continuous) {
                        labels_alone.on(&filled[continuous..]);
                    }
                    self.hear_mixture(&conditional, &labels_alone, &mut rival);
                    conditional
                        .gaps
                        .iter()
                        .for_each(|&gap| self.blend(covariates[gap].field, &network, &rival, &mut blended));
                }
                for (value, covariate) in
                    filled.iter_mut().zip(covariates).filter(|(value, _)| value.is_nan())
                {
                    *value = covariate.standardise(blended.means[covariate.feature(layout)]);
                }
                let evidence =
                    Evidence { layout, covariates, row, example, conditional: &conditional, filled: &filled };
                self.hear_calibrations(&evidence, &mut terms, &network, &mut rival, &mut blended);
                let subgroup = self.subgroup(&conditional, &path);
                each(&Belief {
                    evidence,
                    network: &network,
                    rival: &rival,
                    blended: &blended,
                    path: &path,
                    subgroup,
                });
            }
        }
    }

    fn hear_mixture(&self, conditional: &Conditional, labels: &Conditional, rival: &mut Opinion) {
        let covariates = &self.model.covariates;
        let mut nth = 0;
        for gaps in conditional.gaps.chunk_by(|&a, &b| covariates[a].field == covariates[b].field) {
            let at = covariates[gaps[0]].field;
            let field = &self.network.layout.fields[at];
            let own = nth..nth + gaps.len();
            nth = own.end;
            if field.scale.is_some() {
                (rival.means[at], rival.variances[at]) = conditional.gap(own.start);
                continue;
            }
            let (shares, probabilities) =
                (self.model.schema.columns[field.column].shares(), &mut rival.means[field.output.clone()]);
            let indicators = || gaps.iter().map(|&gap| covariates[gap]);
            let levels: Vec<_> = indicators()
                .map(|indicator| (indicator.standardise(0.0), indicator.standardise(1.0)))
                .collect();
            let likelihoods = likelihoods(conditional, labels, own.clone(), &levels);
            // From the other labels first. What an indicator's label gains, the commonest loses.
            let mut candidate = vec![0; shares.len()];
            probabilities.copy_from_slice(shares);
            for (later, indicator) in indicators().enumerate() {
                let label = indicator.feature(&self.network.layout) - field.output.start;
                let probability = indicator
                    .restore(labels.gap(own.start + later + labels.gaps.len() - conditional.gaps.len()).0);
                probabilities[likeliest(shares)] += shares[label] - probability;
                (probabilities[label], candidate[label]) = (probability, later + 1);
            }
            let largest = likelihoods[likeliest(&likelihoods)];
            for ((probability, share), candidate) in probabilities.iter_mut().zip(shares).zip(candidate) {
                *probability = probability.max(0.02 * share) * likelihoods[candidate] / largest;
            }
            normalise(probabilities);
        }
    }

    fn hear_calibrations(
        &self,
        evidence: &Evidence,
        terms: &mut Vec<f64>,
        network: &Opinion,
        rival: &mut Opinion,
        blended: &mut Opinion,
    ) {
        let fields = &self.network.layout.fields;
        for calibration in &self.model.calibrations {
            let gold = &fields[calibration.field];
            let Some(surrogate) = gold.surrogate().map(|surrogate| surrogate.field) else { continue };
            let guess = (
                &blended.means[fields[surrogate].output.clone()],
                blended.variances.get(surrogate).copied().unwrap_or(0.0),
            );
            let variance = calibration.predict(evidence, guess, terms, &mut rival.means[gold.output.clone()]);
            match gold.scale {
                Some(_) => rival.variances[calibration.field] = variance,
                None => normalise(&mut rival.means[gold.output.clone()]),
            }
            self.blend(calibration.field, network, rival, blended);
        }
    }

    fn blend(&self, field: usize, network: &Opinion, rival: &Opinion, blended: &mut Opinion) {
        let weight = self.model.network_weights[field];
        let mix = |network: f64, rival: f64| weight * network + (1.0 - weight) * rival;
        for at in self.network.layout.fields[field].output.clone() {
            blended.means[at] = mix(network.means[at], rival.means[at]);
        }
        if let Some(variance) = blended.variances.get_mut(field) {
            *variance = mix(network.variances[field], rival.variances[field]);
        }
    }

    /// The likeliest subgroup of the mixture; without one, the number of the row's path.
    fn subgroup(&self, conditional: &Conditional, path: &[usize]) -> usize {
        if self.mixture.len() == 0 {
            return path.iter().fold(0, |number, branch| number * self.network.design.branches + branch);
        }
        let mut subgroups = [0.0; crate::mixture::MAX_COMPONENTS];
        for (view, component) in conditional.views.iter().zip(&self.model.components) {
            subgroups[component.subgroup] += view.responsibility;
        }
        likeliest(&subgroups)
    }
}
