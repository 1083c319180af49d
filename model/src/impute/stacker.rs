//! Runs the base learners on one row after another, and stacks their predictions.

use super::base_learners::{self, BaseLearner, Stack};
use super::case::Case;
use super::ensemble::Ensemble;
use crate::calibration::Evidence;
use crate::data::Example;
use crate::math::likeliest;
use crate::mixture::{MAX_COMPONENTS, MixturePredictor};
use crate::network::Activations;
use crate::roles::{PerBaseLearner, Purpose};

pub(super) type BaseLearners<'m> = PerBaseLearner<Box<dyn BaseLearner + 'm>>;

pub(super) struct Stacker<'m> {
    ensemble: &'m Ensemble<'m>,
    learners: BaseLearners<'m>,
    stack: Stack,
    /// The mixture given the current row. It is evidence for the calibrations and the site's layer too.
    mixture: MixturePredictor<'m>,
    /// The current row's covariates.
    covariates: Vec<f64>,
    activations: Activations,
}

/// The result for one row, which later steps may still change.
pub(super) struct Stacked<'a, 'm> {
    pub(super) evidence: Evidence<'a>,
    pub(super) stack: &'a mut Stack,
    pub(super) learners: &'a BaseLearners<'m>,
    pub(super) subgroup: usize,
}

impl<'m> Stacker<'m> {
    pub(super) fn new(ensemble: &'m Ensemble<'m>) -> Self {
        let (prepared, parameters) = (&ensemble.prepared, ensemble.parameters());
        let reads_missing_count = parameters.purpose == Purpose::Prediction;
        Self {
            ensemble,
            learners: PerBaseLearner::from_fn(|kind| base_learners::new(kind, ensemble)),
            stack: Stack::new(prepared),
            mixture: MixturePredictor::new(&prepared.mixture, &parameters.covariates, reads_missing_count),
            covariates: Vec::new(),
            activations: Activations::default(),
        }
    }

    /// How many cases [`Self::begin_block`] takes.
    pub(super) fn block_len(&self) -> usize {
        self.learners.iter().filter_map(|learner| learner.block_len()).min().unwrap_or(1)
    }

    /// Announces the cases of the next calls of [`Self::predict`]. Only a model without a network can do without this.
    pub(super) fn begin_block(&mut self, cases: &[Case]) {
        self.learners.iter_mut().for_each(|learner| learner.begin_block(cases));
    }

    pub(super) fn predict<'a>(&'a mut self, case: &'a Case) -> Stacked<'a, 'm> {
        let (layout, covariates) = (self.ensemble.layout(), &self.ensemble.parameters().covariates);
        let Case { row, example, targets, .. } = case;
        self.covariates.clear();
        self.covariates.extend(covariates.point(example));
        self.mixture.condition(&self.covariates, example);

        let evidence = Evidence { layout, covariates, row, example, mixture: &self.mixture, filled: &[] };
        for learner in self.learners.iter_mut().filter(|learner| !learner.needs_filled_covariates()) {
            learner.predict(case, &evidence, &mut self.stack);
        }
        self.fill_covariates();
        self.add_shallow_network(example);

        let (mixture, filled) = (&self.mixture, &self.covariates);
        let evidence = Evidence { layout, covariates, row, example, mixture, filled };
        for learner in self.learners.iter_mut().filter(|learner| learner.needs_filled_covariates()) {
            learner.predict(case, &evidence, &mut self.stack);
        }
        if self.ensemble.heeds_gold(case) {
            let fields = targets.iter().map(|&target| &layout.fields[target]);
            fields.filter(|field| !field.is_gold()).for_each(|field| self.stack.heed_gold(field));
        }
        Stacked {
            evidence,
            subgroup: self.subgroup(example),
            stack: &mut self.stack,
            learners: &self.learners,
        }
    }

    /// Gives each missing covariate its stacked prediction.
    fn fill_covariates(&mut self) {
        for (value, covariate) in self.covariates.iter_mut().zip(self.ensemble.parameters().covariates.iter())
        {
            if value.is_nan() {
                *value = covariate.expected(self.ensemble.layout(), &self.stack.stacked);
            }
        }
    }

    /// A private study's small network was trained on the Gaussian's errors, so it adds to the prediction.
    fn add_shallow_network(&mut self, example: &Example) {
        let Some(shallow) = self.ensemble.prepared.shallow else { return };
        let (layout, covariates) = (self.ensemble.layout(), &self.ensemble.parameters().covariates);
        shallow.forward(&self.covariates, covariates.point(example).map(f64::is_nan), &mut self.activations);
        for (place, number) in covariates.iter().take(covariates.continuous()).enumerate() {
            if example.seen(number.field).is_none() {
                self.stack.stacked.means_mut(&layout.fields[number.field])[0] +=
                    shallow.output(&self.activations, place);
            }
        }
    }

    /// The row's likeliest subgroup in the mixture. Without a mixture, each path through the network's tree is a subgroup.
    fn subgroup(&self, example: &Example) -> usize {
        let parameters = self.ensemble.parameters();
        if parameters.components.is_empty() {
            let branches = parameters.hyperparameters.branches;
            return self.stack.path.iter().fold(0, |number, branch| number * branches + branch);
        }
        let mut subgroups = [0.0; MAX_COMPONENTS];
        for (responsibility, component) in self.mixture.responsibilities().zip(&parameters.components) {
            let Some(field) =
                component.divide.as_ref().and_then(|divide| self.ensemble.layout().fields.get(divide.field))
            else {
                subgroups[component.subgroup] += responsibility;
                continue;
            };
            for (category, &predicted) in self.stack.stacked.means(field).iter().enumerate() {
                let probability =
                    example.seen(field.index).map_or(predicted, |cell| f64::from(cell as usize == category));
                subgroups[component.subgroup_with(Some(category))] += responsibility * probability;
            }
        }
        likeliest(&subgroups)
    }
}
