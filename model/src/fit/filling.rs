//! Before training: one Gaussian over the covariates, which gives the network its fill and the mixture its start.

use nalgebra::DMatrix;

use super::training::Training;
use super::{Fit, Stage, impossible_sums, subgrouping};

use crate::error::Error;
use crate::mixture::Search;
use crate::network::LinearFill;
use crate::settings::Addition;
use crate::sums::Sum;

impl Fit {
    pub(super) fn start_filling(&mut self, training: Box<Training>) -> Stage {
        let (covariates, draft) = (self.choose_covariates(), &mut self.draft);
        if covariates.continuous() < 2 || !draft.hyperparameters.has(Addition::Filling) {
            return Stage::Training(training);
        }
        (draft.components, draft.covariates) = (Search::start(covariates.len()), covariates);
        Stage::Filling(Search::default(), training)
    }

    pub(super) fn absorb_fill(
        &mut self,
        mut search: Search,
        mut training: Box<Training>,
        sums: &[f64],
    ) -> Result<Stage, Error> {
        let (moments, draft) = (subgrouping::zero(&self.draft).read(sums), &mut self.draft);
        let (numbers, size) = (draft.covariates.continuous(), draft.covariates.len());
        if moments.is_empty() {
            draft.components.clear();
            return Ok(Stage::Training(training));
        }
        search.advance(&mut draft.components, numbers, &moments).ok_or_else(impossible_sums)?;
        if !search.is_about_to_split() {
            return Ok(Stage::Filling(search, training));
        }
        let (fields, all) =
            (draft.covariates.iter().take(numbers).map(|own| own.field), &draft.components[0]);
        let covariance =
            DMatrix::from_fn(numbers, numbers, |row, column| all.covariance[row * size + column]);
        draft.fill = LinearFill::new(fields.collect(), all.mean[..numbers].to_vec(), covariance)
            .ok_or_else(impossible_sums)?
            .into();
        training.heed_fill(self);
        Ok(Stage::Training(training))
    }
}
