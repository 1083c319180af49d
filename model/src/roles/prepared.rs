//! Checking that a model's parts fit together, as those from a file or a peer may not.

use super::{NetworkParameters, Parameters};
use crate::data::Layout;
use crate::error::{Error, well_formed};
use crate::mixture::Mixture;
use crate::network::{Network, ShallowNetwork};
use crate::settings::{Addition, ModelKind};

/// A model whose parts fit together, with its base learners ready to be run.
pub(crate) struct Prepared<'m> {
    pub(crate) parameters: &'m Parameters,
    /// The network's architecture, and the layout of the fields.
    pub(crate) network: Network,
    /// The network's weights. A private study's model has none.
    pub(crate) weights: &'m [f32],
    /// The small network that a private study's model may have instead.
    pub(crate) shallow: Option<&'m ShallowNetwork>,
    pub(crate) mixture: Mixture,
}

impl<'m> Prepared<'m> {
    pub(super) fn with_network(
        parameters: &'m Parameters,
        NetworkParameters { weights, fill, engine }: &'m NetworkParameters,
    ) -> Result<Self, Error> {
        let mut network = architecture(parameters)?;
        (network.fill, network.engine) = (fill.clone(), *engine);
        well_formed(fill.fits(&network.layout), "fills")?;
        // Without an early exit, so that the loop is vectorised.
        let are_finite = weights.iter().fold(true, |finite, weight| finite & weight.is_finite());
        well_formed(
            are_finite && network.layout.inputs > 0 && weights.len() == network.layers.len(),
            "weights",
        )?;
        Self::checked(parameters, network, weights, None)
    }

    pub(super) fn without_network(
        parameters: &'m Parameters,
        shallow: Option<&'m ShallowNetwork>,
    ) -> Result<Self, Error> {
        let (network, covariates) = (architecture(parameters)?, &parameters.covariates);
        let has_no_bins = network.layout.bins == 0 && !parameters.hyperparameters.has(Addition::Shapes);
        let shallow_fits =
            shallow.is_none_or(|shallow| shallow.fits(covariates.len(), covariates.continuous()));
        well_formed(has_no_bins && shallow_fits, "weights")?;
        Self::checked(parameters, network, &[], shallow)
    }

    fn checked(
        parameters: &'m Parameters,
        network: Network,
        weights: &'m [f32],
        shallow: Option<&'m ShallowNetwork>,
    ) -> Result<Self, Error> {
        let (Parameters { schema, hyperparameters, calibrations, stacking, shifts, .. }, layout) =
            (parameters, &network.layout);
        let mixture = parameters.mixture(layout)?;
        let basis = parameters.basis(layout);
        well_formed(calibrations.iter().all(|calibration| calibration.fits(basis)), "calibrations")?;
        well_formed(stacking.fits(layout), "blends")?;
        let may_have_bins = hyperparameters.has(Addition::Shapes) && hyperparameters.kind == ModelKind::Htree;
        well_formed(layout.bins == 0 || may_have_bins, "shapes")?;
        well_formed(shifts.iter().all(|shift| shift.fits(schema)), "shifts")?;
        Ok(Self { parameters, network, weights, shallow, mixture })
    }

    pub(crate) fn layout(&self) -> &Layout {
        &self.network.layout
    }

    pub(crate) fn has_network(&self) -> bool {
        !self.weights.is_empty()
    }
}

fn architecture(Parameters { schema, hyperparameters, .. }: &Parameters) -> Result<Network, Error> {
    schema.check()?;
    hyperparameters.check()?;
    Ok(Network::new(schema, hyperparameters))
}
