//! All that predicts a row at one site.

use rand::RngExt;
use rand_distr::StandardNormal;

use super::case::{Case, OtherRow};
use super::guide::Guide;
use super::personalised::{Personalised, SiteLayer};
use crate::data::{Field, Layout, PerField};
use crate::error::Error;
use crate::math::random::Seed;
use crate::roles::{Parameters, Prepared};
use crate::settings::Addition;

/// Knows what a patient's other rows say about a row.
pub(crate) trait OtherRowModel: Sync {
    /// Gives each case the effects of the rows that come with it, which are sorted nearest first.
    fn add_effects<'r>(&self, ensemble: &Ensemble, cases: &mut [(Case<'r>, &'r [OtherRow<'r>])]);
}

/// A prepared model, with whatever a site adds to it.
pub(crate) struct Ensemble<'m> {
    pub(super) prepared: Prepared<'m>,
    pub(super) personalised: Personalised<'m>,
    /// The private study's model that the guide holds.
    pub(super) guiding: Option<Box<Ensemble<'m>>>,
    pub(super) other_rows: Option<&'m dyn OtherRowModel>,
    /// Seeds the draws of the network's latent. Without it the network is not run, because nothing would read its prediction.
    pub(super) latent_seed: Option<Seed>,
    /// In a draw, how far this site's level of each number is taken to be from its estimate.
    pub(super) level_errors: PerField<f64>,
}

impl<'m> From<Prepared<'m>> for Ensemble<'m> {
    fn from(prepared: Prepared<'m>) -> Self {
        Self {
            personalised: Personalised { parameters: prepared.parameters, site: None, guide: None },
            prepared,
            guiding: None,
            other_rows: None,
            latent_seed: Some(Seed(0)),
            level_errors: PerField::new(),
        }
    }
}

impl<'m> Ensemble<'m> {
    pub(crate) fn at_site(mut self, site: Option<&'m dyn SiteLayer>) -> Self {
        self.personalised.site = site;
        self
    }

    pub(crate) fn guided_by(mut self, guide: Option<&'m Guide>) -> Result<Self, Error> {
        let guiding = guide.map(|guide| guide.study_model.prepare()).transpose()?;
        (self.personalised.guide, self.guiding) = (guide, guiding.map(|model| Box::new(model.into())));
        Ok(self)
    }

    pub(crate) fn with_other_rows(self, other_rows: Option<&'m dyn OtherRowModel>) -> Self {
        Self { other_rows, ..self }
    }

    /// Makes it ready for the draw with this `seed`, which sets the latents and the site's levels.
    pub(crate) fn for_drawing(self, seed: Seed) -> Self {
        let mut random = seed.named("levels").stream();
        let level_error = |field: &Field| {
            self.personalised.site_scales(field.index).map_or(0.0, |site| site.level_error)
                * random.sample::<f64, _>(StandardNormal)
        };
        let level_errors = self.layout().continuous_fields().iter().map(level_error).collect();
        let needs_network =
            self.draws_from_stack() || self.parameters().left_to_network(self.layout()).next().is_some();
        Self { latent_seed: needs_network.then_some(seed), level_errors, ..self }
    }

    pub(crate) fn parameters(&self) -> &'m Parameters {
        self.prepared.parameters
    }

    pub(crate) fn personalised(&self) -> Personalised<'m> {
        self.personalised
    }

    pub(crate) fn layout(&self) -> &Layout {
        self.prepared.layout()
    }

    /// Whether draws come from the stacked prediction. Otherwise each comes from a single base learner.
    pub(super) fn draws_from_stack(&self) -> bool {
        let hyperparameters = &self.parameters().hyperparameters;
        hyperparameters.has(Addition::Shapes) || hyperparameters.has(Addition::Adaptation)
    }

    /// Whether the case shows a gold value that can inform its other targets.
    pub(super) fn heeds_gold(&self, case: &Case) -> bool {
        self.parameters().hyperparameters.has(Addition::Shapes)
            && case.targets.iter().any(|&target| !self.layout().fields[target].is_gold())
            && self.layout().golds().any(|gold| case.example.seen(gold.index).is_some())
    }
}
