//! The coordinator's half of a stage.

use super::progress::Phase;
use crate::data::{ColumnIndex, ColumnKind, Schema};
use crate::disclosure::Roll;
use crate::error::Error;
use crate::results::Evaluation;
use crate::settings::Settings;

/// What all stages of a study share, beside the model.
#[derive(Clone)]
pub(crate) struct Study {
    pub(crate) settings: Settings,
    /// The number of sites that it began with.
    pub(crate) sites: usize,
    /// What the roll call before training found. A private study has none, and nor has one that began under format 2.
    pub(crate) roll: Option<Roll>,
    /// Whether these are further analyses of a model that was trained earlier.
    pub(crate) is_further: bool,
    /// The places in the plan of the analyses that need no imputation, once the sites have said so.
    pub(crate) complete_analyses: Vec<usize>,
    /// What has been measured so far.
    pub(crate) evaluation: Evaluation,
    /// Scales and category shares that are given and not measured. A site that fits a model by itself after a private study
    /// takes them from the study's model where it lacks the values. They are not stored.
    pub(crate) given_columns: Vec<(ColumnIndex, ColumnKind)>,
}

impl Study {
    pub(crate) fn new(settings: Settings, sites: usize, evaluation: Evaluation) -> Self {
        Self {
            settings,
            sites,
            roll: None,
            is_further: false,
            complete_analyses: Vec::new(),
            evaluation,
            given_columns: Vec::new(),
        }
    }

    /// Whether some analysis needs imputations.
    pub(crate) fn imputes(&self) -> bool {
        self.complete_analyses.len() < self.settings.analysis_count()
    }

    /// Overrides what was measured of the [given columns](Self::given_columns).
    pub(crate) fn apply_given_columns(&self, schema: &mut Schema) {
        self.given_columns.iter().for_each(|(column, kind)| schema.columns[*column].kind = kind.clone());
    }
}

/// What a stage does after a total.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Flow {
    /// It asks for another sum.
    Again,
    Done,
}

impl Flow {
    pub(crate) fn done_if(is_done: bool) -> Self {
        if is_done { Self::Done } else { Self::Again }
    }

    /// Counts one step off, and is done if that was the last.
    pub(crate) fn count_down(steps_left: &mut u32) -> Self {
        *steps_left = steps_left.saturating_sub(1);
        Self::done_if(*steps_left == 0)
    }
}

/// One step of a job: it asks the sites for sums until it has what it needs. Its fields are stored in the checkpoint.
pub(crate) trait Stage {
    /// The model, in the role in which this stage works on it.
    type Model;
    /// What it asks of the sites, beside showing them the model.
    type Request
    where
        Self: Sized;

    fn phase(&self) -> Phase;

    /// Sums with the same scope have parts in common, so two of them over different sites would show by their difference what
    /// those sites hold. A scope therefore keeps the roster that it was first summed over.
    fn roster_scope(&self) -> Option<Phase> {
        Some(self.phase())
    }

    fn request(&self, model: &Self::Model, study: &Study) -> Self::Request
    where
        Self: Sized;

    /// The number of the bootstrap sample that the sites are to use in place of their rows, if any.
    fn bootstrap_sample(&self) -> Option<usize> {
        None
    }

    /// How many numbers answer the current request.
    fn answer_len(&self, model: &Self::Model, study: &Study) -> usize;

    /// Takes the `total` of the sites' answers, which is finite and has [that length](Self::answer_len).
    fn absorb(&mut self, total: &[f64], model: &mut Self::Model, study: &mut Study) -> Result<Flow, Error>;

    /// Gives up its remaining sums, because a site of its roster has left, and says what is lost by that. With `None` the study
    /// cannot do without them, and nothing has changed.
    fn give_up(&mut self, _model: &mut Self::Model) -> Option<&'static str> {
        None
    }

    /// Forgets its sums so far, so that fewer sites can take them again. With `false` it cannot, and nothing has changed.
    fn begin_again(&mut self, _model: &mut Self::Model, _study: &mut Study) -> bool {
        false
    }

    /// Takes note that other sites will answer than did before.
    fn roster_changed(&mut self) {}

    /// The most rounds of training that the study will take, or zero while that is unknown.
    fn most_rounds(&self, study: &Study) -> u32 {
        match self.phase() {
            Phase::Statistics => study.settings.training.rounds.unwrap_or(0),
            _ => study.evaluation.rounds,
        }
    }
}

pub(crate) fn impossible_sums() -> Error {
    Error::Malformed(
        "the sites' sums cannot come from any rows; check that all sites run the same release".into(),
    )
}
