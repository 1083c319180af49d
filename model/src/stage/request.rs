//! A site's half of a stage.

use super::caches::Caches;
use super::progress::Phase;
use crate::data::Rule;
use crate::disclosure::{Disclosable, Released};
use crate::error::Error;
use crate::roles::ModelRecord;
use crate::settings::Settings;
use crate::site_data::Split;

/// One kind of sum that a site can be asked for. Its fields travel in the question, so they must be treated as unchecked.
///
/// A stage whose request holds nothing, or the stage's whole state, is its own request.
pub(crate) trait Request {
    /// The role in which the answer needs the model.
    type Model: TryFrom<ModelRecord, Error = Error>;

    /// The [roster scope](super::Stage::roster_scope) of its sum, unless that is taken over a bootstrap sample.
    fn roster_scope(&self) -> Option<Phase>;

    /// Whether it may be asked of a bootstrap sample.
    fn may_be_resampled(&self) -> bool {
        false
    }

    /// Whether a study with this `plan`, which has no `[privacy]`, asks it. There is no default, so that a site answers no request
    /// that it has not checked.
    fn is_planned(&self, plan: &Settings) -> bool;

    /// This site's part of the sum.
    fn answer(&self, model: &Self::Model, site: &mut Responder) -> Result<Released, Error>;
}

/// What a site answers from.
pub(crate) struct Responder<'a> {
    pub(crate) split: Split<'a>,
    /// The rules that its rows keep, though the plan does not state them.
    pub(crate) found_rules: &'a [Rule],
    pub(crate) caches: &'a mut Caches,
}

impl Responder<'_> {
    /// Applies the disclosure rule, which is the only way to an answer.
    pub(crate) fn release(&self, sums: impl Disclosable) -> Released {
        self.split.disclosure.release(sums, self.split.weights)
    }
}
