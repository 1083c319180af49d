//! Every kind of request that a site answers. The variants' stored names are part of the protocol, and a site refuses any other.

use serde::{Deserialize, Serialize};

use crate::analysis::{Analyses, MissingCheckRequest, PrivateRegressionRequest, ShiftEstimation};
use crate::data::Rows;
use crate::disclosure::Released;
use crate::error::Error;
use crate::evaluate::ScoreRequest;
use crate::roles::{ModelRecord, PrivateModel};
use crate::settings::Settings;
use crate::stage::{ClippedRequest, Phase, Priced, Request, Responder};
use crate::sums::ClippedSum;
use crate::train::bootstrap::{ChainedCalibrationStep, RefitRequest};
use crate::train::calibration_fit::CalibrationStep;
use crate::train::dp::{GaussianRequest, GradientRequest, Pairs, SurveyRequest, ZoomRequest};
use crate::train::mixture_em::EmStep;
use crate::train::network::{Round, TrainingRequest, ValidationLoss};
use crate::train::slopes_fit::SlopesFit;
use crate::train::statistics::{Bins, Counts, InitialEmStep, MomentRequest, ReadingErrors, RollCall};

/// Declares an enum with one variant for each request, which converts from each and can show it as `dyn $interface`.
/// A request that holds nothing is marked `#[serde(skip)]`, and travels as its name alone.
macro_rules! requests {
    (
        $(#[$doc:meta])*
        enum $name:ident: $interface:path {
            $($stored:literal => $variant:ident($(#[$attribute:meta])* $request:ty),)+
        }
    ) => {
        $(#[$doc])*
        #[derive(Clone, Serialize, Deserialize)]
        #[allow(clippy::large_enum_variant, reason = "there is one at a time")]
        pub(super) enum $name {
            $(#[serde(rename = $stored)] $variant($(#[$attribute])* $request),)+
        }

        impl $name {
            pub(super) fn get(&self) -> &dyn $interface {
                match self {
                    $(Self::$variant(request) => request,)+
                }
            }
        }

        $(impl From<$request> for $name {
            fn from(request: $request) -> Self {
                Self::$variant(request)
            }
        })+
    };
}

requests! {
    enum AnyRequest: Answerable {
        "RollCall" => RollCall(#[serde(skip)] RollCall),
        "Count" => Counts(#[serde(skip)] Counts),
        "Moments" => Moments(#[serde(skip)] MomentRequest),
        "Shape" => Bins(#[serde(skip)] Bins),
        "ReadingErrors" => ReadingErrors(#[serde(skip)] ReadingErrors),
        "Fill" => InitialEmStep(#[serde(skip)] InitialEmStep),
        "Train" => Round(Round),
        "Loss" => ValidationLoss(#[serde(skip)] ValidationLoss),
        "Expect" => EmStep(EmStep),
        "Calibrate" => CalibrationStep(#[serde(skip)] CalibrationStep),
        "Slopes" => Slopes(#[serde(skip)] SlopesFit),
        "Score" => Scores(#[serde(skip)] ScoreRequest),
        "Chain" => ChainedCalibrationStep(ChainedCalibrationStep),
        "MissingCheck" => MissingCheck(MissingCheckRequest),
        "Select" => ShiftEstimation(ShiftEstimation),
        "Analyse" => Analyses(Analyses),
        "Private" => Private(Priced<AnyClippedRequest>),
    }
}

requests! {
    /// The requests of a private study.
    enum AnyClippedRequest: ClippedRequest {
        "Survey" => Survey(SurveyRequest),
        "Zoom" => Zoom(ZoomRequest),
        "Gaussian" => Gaussian(GaussianRequest),
        "Gradient" => Gradient(GradientRequest),
        "Pairs" => Pairs(#[serde(skip)] Pairs),
        "Regression" => Regression(PrivateRegressionRequest),
    }
}

impl AnyRequest {
    /// Whether it belongs to a stage that analyses a finished model, which stays the same from sum to sum.
    pub(super) fn is_of_an_analysis(&self) -> bool {
        matches!(self, Self::MissingCheck(_) | Self::ShiftEstimation(_) | Self::Analyses(_))
    }

    /// Whether further analyses may ask it, of a bootstrap sample or else of all rows. They train and score nothing.
    pub(super) fn serves_further_analyses(&self, is_resampled: bool) -> bool {
        match self {
            Self::RollCall(_)
            | Self::Counts(_)
            | Self::Moments(_)
            | Self::Bins(_)
            | Self::ReadingErrors(_) => true,
            Self::InitialEmStep(_) | Self::MissingCheck(_) | Self::ShiftEstimation(_) | Self::Analyses(_) => {
                true
            }
            Self::Round(_) | Self::EmStep(_) | Self::ChainedCalibrationStep(_) => is_resampled,
            Self::Private(priced) => matches!(priced.request, AnyClippedRequest::Regression(_)),
            Self::ValidationLoss(_) | Self::CalibrationStep(_) | Self::Slopes(_) | Self::Scores(_) => false,
        }
    }
}

/// A [`Request`], whatever the role of its model.
pub(super) trait Answerable {
    fn roster_scope(&self) -> Option<Phase>;

    fn may_be_resampled(&self) -> bool;

    fn is_planned(&self, plan: &Settings) -> bool;

    fn answer(&self, model: ModelRecord, site: &mut Responder) -> Result<Released, Error>;
}

impl<R: Request> Answerable for R {
    fn roster_scope(&self) -> Option<Phase> {
        Request::roster_scope(self)
    }

    fn may_be_resampled(&self) -> bool {
        Request::may_be_resampled(self)
    }

    fn is_planned(&self, plan: &Settings) -> bool {
        Request::is_planned(self, plan)
    }

    fn answer(&self, model: ModelRecord, site: &mut Responder) -> Result<Released, Error> {
        Request::answer(self, &model.try_into()?, site)
    }
}

impl Request for Priced<AnyClippedRequest> {
    type Model = PrivateModel;

    fn roster_scope(&self) -> Option<Phase> {
        Some(self.request.get().roster_scope())
    }

    fn is_planned(&self, plan: &Settings) -> bool {
        self.request.get().is_planned(plan)
    }

    /// A private study's sums never leave without noise, so there is no such answer.
    fn answer(&self, _: &PrivateModel, _: &mut Responder) -> Result<Released, Error> {
        Err(needs_clipped_sum())
    }
}

pub(super) fn needs_clipped_sum() -> Error {
    Error::Malformed("a private study's question needs a clipped sum".into())
}

impl Priced<AnyClippedRequest> {
    pub(super) fn clipped_sum(&self, model: &PrivateModel, rows: &Rows) -> Result<ClippedSum, Error> {
        self.request.get().clipped_sum(model, rows, self.cost)
    }
}

impl From<TrainingRequest> for AnyRequest {
    fn from(request: TrainingRequest) -> Self {
        match request {
            TrainingRequest::Round(round) => round.into(),
            TrainingRequest::Loss(loss) => loss.into(),
        }
    }
}

impl From<RefitRequest> for AnyRequest {
    fn from(request: RefitRequest) -> Self {
        match request {
            RefitRequest::Network(round) => round.into(),
            RefitRequest::Mixture(step) => step.into(),
            RefitRequest::Calibration(step) => step.into(),
        }
    }
}

impl<R: ClippedRequest + Into<AnyClippedRequest>> From<Priced<R>> for AnyRequest {
    fn from(Priced { cost, request }: Priced<R>) -> Self {
        Self::Private(Priced { cost, request: request.into() })
    }
}
