//! Every stage of every job. The variants' stored names are part of the checkpoint's format.

use serde::{Deserialize, Serialize};

use super::requests::AnyRequest;
use crate::analysis::{Analyses, MissingCheck, NoisyRegression, ShiftEstimation};
use crate::evaluate::{Scoring, StackingFit};
use crate::roles::{AnalysisModel, Draft};
use crate::stage::{PrivateDraft, Stage, Study};
use crate::train::auxiliary_gaussian::AuxiliaryGaussian;
use crate::train::bootstrap::Bootstrap;
use crate::train::calibration_fit::CalibrationFit;
use crate::train::dp::{Descent, GaussianFit, Pairs, Survey, Zoom};
use crate::train::mixture_fit::{MixtureRefinement, MixtureSearch};
use crate::train::network::NetworkTraining;
use crate::train::slopes_fit::SlopesFit;
use crate::train::statistics::{Bins, ColumnMoments, Counts, LinearInitialisation, ReadingErrors, RollCall};

/// Declares an enum with one variant for each stage that works on a `$model`. A stage with nothing to store is marked
/// `#[serde(skip)]`.
macro_rules! stages {
    (
        $(#[$doc:meta])*
        enum $name:ident on $model:ty {
            $($stored:literal => $(#[$attribute:meta])* $stage:ident,)+
        }
    ) => {
        $(#[$doc])*
        #[derive(Clone, Serialize, Deserialize)]
        #[allow(clippy::large_enum_variant, reason = "there is one at a time")]
        pub(super) enum $name {
            $(#[serde(rename = $stored)] $stage($(#[$attribute])* $stage),)+
        }

        impl $name {
            pub(super) fn get(&self) -> &dyn Stage<Model = $model> {
                match self {
                    $(Self::$stage(stage) => stage,)+
                }
            }

            pub(super) fn get_mut(&mut self) -> &mut dyn Stage<Model = $model> {
                match self {
                    $(Self::$stage(stage) => stage,)+
                }
            }

            pub(super) fn request(&self, model: &$model, study: &Study) -> AnyRequest {
                match self {
                    $(Self::$stage(stage) => stage.request(model, study).into(),)+
                }
            }
        }
    };
}

stages! {
    /// The stages that fit a model, to the rows and then to each bootstrap sample.
    enum TrainingStage on Draft {
        "RollCall" => #[serde(skip)] RollCall,
        "Counting" => #[serde(skip)] Counts,
        "Measuring" => ColumnMoments,
        "Shaping" => #[serde(skip)] Bins,
        "ReadingErrors" => #[serde(skip)] ReadingErrors,
        "Filling" => LinearInitialisation,
        "Training" => NetworkTraining,
        "Subgrouping" => MixtureSearch,
        "Calibrating" => CalibrationFit,
        "Slopes" => #[serde(skip)] SlopesFit,
        "Blending" => #[serde(skip)] StackingFit,
        "Evaluating" => #[serde(skip)] Scoring,
        "Refining" => MixtureRefinement,
        "Refitting" => Bootstrap,
    }
}

stages! {
    /// The stages that make up for what a trained model lacks for further analyses.
    enum PreparationStage on Draft {
        "RollCall" => #[serde(skip)] RollCall,
        "Counting" => #[serde(skip)] Counts,
        "Measuring" => ColumnMoments,
        "Shaping" => #[serde(skip)] Bins,
        "ReadingErrors" => #[serde(skip)] ReadingErrors,
        "Refitting" => Bootstrap,
        "Gaussian" => AuxiliaryGaussian,
    }
}

stages! {
    /// The stages that work with a trained model and its refits.
    enum AnalysisStage on AnalysisModel {
        "MissingCheck" => #[serde(skip)] MissingCheck,
        "Selecting" => ShiftEstimation,
        "Analysing" => Analyses,
    }
}

stages! {
    /// The stages of a private study, which share one budget.
    enum PrivateStage on PrivateDraft {
        "Survey" => #[serde(skip)] Survey,
        "Zoom" => Zoom,
        "Gaussian" => GaussianFit,
        "Descent" => Descent,
        "Pairs" => #[serde(skip)] Pairs,
        "Regression" => NoisyRegression,
    }
}
