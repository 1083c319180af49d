//! The prediction for every cell of a row: the network's, stacked with that of a base learner. That is the
//! mixture for a gap, and a calibration for gold. The site's own stage then adjusts it.
//! A private study's model has no network to stack, and predicts a field that no base learner has by its column alone.

use super::Prepared;
use super::guide::Guidance;
use super::other_rows::Shift;
use super::shaped::Shaped;
use crate::adaptation::Scratch;
use crate::calibration::Evidence;
use crate::data::{Example, Field, FieldIndex, FieldKind, Hiding, Row};
use crate::math::{likeliest, normalise};
use crate::mixture::{MAX_COMPONENTS, MixturePredictor};
use crate::network::{Activations, Prediction, Predictor};
use crate::settings::Addition;

/// Where the blend's variance is so many times smaller than the network's, the bins are too coarse to use.
const MOST_NARROWING: f64 = 50.0;

/// A row as recorded, and as the model is shown it.
pub(crate) struct Case<'r> {
    pub(crate) row: &'r Row,
    pub(crate) example: Example,
    /// The fields whose prediction is wanted.
    pub(crate) targets: Vec<FieldIndex>,
    /// What the patient's other rows add.
    pub(crate) shifts: Vec<Shift>,
}

pub(crate) struct EnsemblePrediction<'a> {
    pub(crate) evidence: Evidence<'a>,
    pub(crate) network: &'a Prediction,
    /// The base learners'; the network's where they have none.
    pub(crate) base: &'a Prediction,
    pub(crate) blended: &'a Prediction,
    /// With a guide, the two that went into that: the site's own, and the shared model's.
    pub(crate) guided: Option<&'a [Prediction; 2]>,
    /// The branch taken at each depth.
    pub(crate) path: &'a [usize],
    pub(crate) subgroup: usize,
    pub(crate) targets: &'a [FieldIndex],
}

impl EnsemblePrediction<'_> {
    /// A number's distribution over its bins, if it has any and is not known more closely than they could tell.
    pub(crate) fn shaped<'f>(&self, field: &'f Field) -> Option<Shaped<'f>> {
        let FieldKind::Number(scale) = &field.kind else { return None };
        let (mean, variance) = self.blended.gaussian(field);
        let narrowing = self.network.gaussian(field).1 / variance;
        (field.bins.len() > 0 && narrowing < MOST_NARROWING)
            .then(|| Shaped::new(&scale.shape, self.network.bins(field), mean, narrowing))
    }
}

/// The predictions for the current row.
struct Stack {
    network: Prediction,
    base: Prediction,
    blended: Prediction,
    /// The network's, had it been shown the row's gold.
    with_gold: Prediction,
}

impl Stack {
    /// No base learner takes gold as an input, so the blend moves as far as gold moves the network.
    fn heed_gold(&mut self, field: &Field) {
        if field.is_number() {
            let [own, without, with] =
                [&self.blended, &self.network, &self.with_gold].map(|own| own.gaussian(field));
            return self
                .blended
                .set_gaussian(field, (own.0 + with.0 - without.0, own.1 * (with.1 / without.1).min(1.0)));
        }
        let ratios = self
            .with_gold
            .means(field)
            .iter()
            .zip(self.network.means(field))
            .map(|(with, without)| with / without.max(1e-9));
        self.blended.means_mut(field).iter_mut().zip(ratios).for_each(|(own, ratio)| *own *= ratio);
        normalise(self.blended.means_mut(field));
    }

    fn blend(&mut self, field: &Field, network_weight: f64) {
        let mix = |network: f64, base: f64| network_weight * network + (1.0 - network_weight) * base;
        match field.kind {
            FieldKind::Number(_) => {
                let (network, base) = (self.network.gaussian(field), self.base.gaussian(field));
                self.blended.set_gaussian(field, (mix(network.0, base.0), mix(network.1, base.1)));
            }
            FieldKind::Label => {
                let both = self.network.means(field).iter().zip(self.base.means(field));
                for (blended, (&network, &base)) in self.blended.means_mut(field).iter_mut().zip(both) {
                    *blended = mix(network, base);
                }
            }
        }
    }
}

/// Adds the base learners to the network's prediction, for one row after another.
pub(crate) struct Ensemble<'m> {
    prepared: &'m Prepared<'m>,
    mixture: MixturePredictor<'m>,
    stack: Stack,
    path: Vec<usize>,
    covariates: Vec<f64>,
    terms: Vec<f64>,
    scratch: Scratch,
    activations: Activations,
    guidance: Option<Box<Guidance<'m>>>,
}

impl<'m> Ensemble<'m> {
    pub(crate) fn new(prepared: &'m Prepared<'m>) -> Self {
        let blank = || Prediction::blank(prepared.layout());
        let network = if prepared.model.privacy.is_some() {
            Prediction::marginal(&prepared.model.schema, prepared.layout())
        } else {
            blank()
        };
        Self {
            prepared,
            mixture: MixturePredictor::new(
                &prepared.mixture,
                &prepared.model.covariates,
                !prepared.model.is_for_inference,
            ),
            stack: Stack { network, base: blank(), blended: blank(), with_gold: blank() },
            path: Vec::new(),
            covariates: Vec::new(),
            terms: Vec::new(),
            scratch: Scratch::default(),
            activations: Activations::default(),
            guidance: Guidance::new(prepared).map(Box::new),
        }
    }

    /// If the model has a network, its prediction and path must be those for `case`.
    pub(crate) fn predict<'a>(
        &'a mut self,
        case @ Case { row, example, targets, shifts }: &'a Case,
    ) -> EnsemblePrediction<'a> {
        let (model, layout) = (self.prepared.model, self.prepared.layout());
        self.stack.base.copy_from(&self.stack.network);
        self.stack.blended.copy_from(&self.stack.network);
        self.predict_gaps(example);
        let subgroup = self.subgroup();

        let (covariates, stack) = (&model.covariates, &mut self.stack);
        let evidence =
            Evidence { layout, covariates, row, example, mixture: &self.mixture, filled: &self.covariates };
        for calibration in &model.calibrations {
            calibration.predict(&evidence, &stack.blended, &mut self.terms, &mut stack.base);
            stack.blend(&layout.fields[calibration.field], model.stacking_weights[calibration.field]);
        }
        let wanted = || targets.iter().map(|&target| &layout.fields[target]);
        if self.prepared.heeds_gold(case) {
            wanted().filter(|field| !field.is_gold()).for_each(|field| stack.heed_gold(field));
        }
        let Stack { network, base, blended, .. } = stack;
        if let Some(adaptation) = &model.adaptation {
            adaptation.apply(&evidence, wanted(), blended, &mut self.scratch);
        }
        if let Some(guidance) = &mut self.guidance {
            guidance.apply(model, &evidence, wanted(), blended);
        }
        shifts.iter().for_each(|shift| shift.apply(&layout.fields, blended));
        let guided = self.guidance.as_mut().map(|own| {
            own.both
                .iter_mut()
                .for_each(|own| shifts.iter().for_each(|shift| shift.apply(&layout.fields, own)));
            &own.both
        });
        EnsemblePrediction { evidence, network, base, blended, guided, path: &self.path, subgroup, targets }
    }

    /// Blends in the mixture, and leaves the row's covariates without a gap.
    fn predict_gaps(&mut self, example: &Example) {
        let (model, layout, stack) = (self.prepared.model, self.prepared.layout(), &mut self.stack);
        self.covariates.clear();
        self.covariates.extend(model.covariates.point(example));
        self.mixture.condition(&self.covariates, example);
        let rare = || model.covariates.iter().filter(|own| model.is_for_inference && own.is_rare());
        let holds_a_rare_label =
            rare().any(|own| example.seen(own.field).map(|cell| cell as usize) == own.label());
        for gap in self.mixture.gaps() {
            let field = &layout.fields[gap.field];
            match field.kind {
                FieldKind::Number(_) => stack.base.set_gaussian(field, self.mixture.gaussian(&gap)),
                FieldKind::Label => {
                    let shares = model.schema.columns[field.column].shares();
                    self.mixture.label_probabilities(&gap, shares, stack.base.means_mut(field));
                }
            }
            // The network sees too little of a rare label, and would halve its effects. The mixture's are not shrunk.
            stack.blend(field, if holds_a_rare_label { 0.0 } else { model.stacking_weights[gap.field] });
            for label in rare().filter(|own| own.field == gap.field).filter_map(|own| own.label()) {
                stack.blended.means_mut(field)[label] = stack.base.means(field)[label];
                normalise(stack.blended.means_mut(field));
            }
        }
        for (value, covariate) in self.covariates.iter_mut().zip(model.covariates.iter()) {
            if value.is_nan() {
                *value = covariate.expected(layout, &stack.blended);
            }
        }
        let Some(shallow) = &model.shallow else { return };
        shallow.show(
            &self.covariates,
            model.covariates.point(example).map(f64::is_nan),
            &mut self.activations,
        );
        let numbers = model.covariates.iter().take(model.covariates.continuous()).enumerate();
        for (place, own) in numbers.filter(|own| example.seen(own.1.field).is_none()) {
            stack.blended.means_mut(&layout.fields[own.field])[0] += shallow.output(&self.activations, place);
        }
    }

    /// The likeliest subgroup of the mixture; without one, the number of the row's path.
    fn subgroup(&self) -> usize {
        let model = self.prepared.model;
        if model.components.is_empty() {
            return self
                .path
                .iter()
                .fold(0, |number, branch| number * model.hyperparameters.branches + branch);
        }
        let mut subgroups = [0.0; MAX_COMPONENTS];
        for (responsibility, component) in self.mixture.responsibilities().zip(&model.components) {
            subgroups[component.subgroup] += responsibility;
        }
        likeliest(&subgroups)
    }
}

impl Prepared<'_> {
    /// A row with nothing hidden, and with no targets.
    pub(crate) fn case<'r>(&self, row: &'r Row) -> Case<'r> {
        Case {
            row,
            example: Example::new(self.layout().fields.iter().map(|field| field.encode(row)).collect()),
            targets: Vec::new(),
            shifts: Vec::new(),
        }
    }

    pub(crate) fn without_gold<'r>(&self, row: &'r Row) -> Case<'r> {
        let mut case = self.case(row);
        case.example.hide_gold(self.layout(), true);
        case
    }

    pub(crate) fn hiding<'r>(&self, row: &'r Row, Hiding { hidden, targets }: Hiding) -> Case<'r> {
        let mut case = Case { targets, ..self.case(row) };
        case.example.hidden = hidden;
        case
    }

    fn heeds_gold(&self, case: &Case) -> bool {
        self.model.hyperparameters.has(Addition::Shapes)
            && case.targets.iter().any(|&target| !self.layout().fields[target].is_gold())
            && self.layout().golds().any(|gold| case.example.seen(gold.index).is_some())
    }

    /// Calls `each` with the prediction for every case in turn.
    pub(crate) fn predict<'r>(
        &self,
        mut cases: impl Iterator<Item = Case<'r>>,
        mut each: impl FnMut(&EnsemblePrediction),
    ) {
        if self.model.privacy.is_some() {
            let mut ensemble = Ensemble::new(self);
            return cases.for_each(|case| each(&ensemble.predict(&case)));
        }
        let draws = self.model.hyperparameters.draws_in_a_guess();
        let (mut network, mut ensemble) =
            (Predictor::new(&self.network, &self.model.weights, draws), Ensemble::new(self));
        let mut with_gold = Predictor::new(&self.network, &self.model.weights, draws);
        with_gold.shows_gold = true;
        loop {
            let block: Vec<Case> = cases.by_ref().take(network.block).collect();
            if block.is_empty() {
                return;
            }
            if let Some(seed) = self.latent_seed {
                network.seed = seed;
                network.run(block.iter().map(|case| &case.example));
            }
            if block.iter().any(|case| self.heeds_gold(case)) {
                with_gold.run(block.iter().map(|case| &case.example));
            }
            for (row, case) in block.iter().enumerate() {
                if self.heeds_gold(case) {
                    with_gold.read(row, &mut ensemble.stack.with_gold, &mut ensemble.path);
                }
                if self.latent_seed.is_some() {
                    network.read(row, &mut ensemble.stack.network, &mut ensemble.path);
                }
                each(&ensemble.predict(case));
            }
        }
    }
}
