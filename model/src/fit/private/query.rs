//! What a private study asks of a site, and the site's exact answer.

use serde::{Deserialize, Serialize};

use super::descent::Round;
use super::zoom::Window;
use super::{descent, gaussian, pairs, survey, zoom};
use crate::analysis::PrivateRequest;
use crate::data::{ColumnIndex, Layout, Rows};
use crate::error::{Error, well_formed};
use crate::fit::{Phase, Question, Task};
use crate::impute::Model;
use crate::settings::Settings;
use crate::sums::ClippedSum;

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Measure {
    Survey(Vec<ColumnIndex>),
    Zoom(Vec<Window>),
    /// With the number of covariates that a row usually has.
    Gaussian(f64),
    Gradient(Round),
    Pairs,
    Regression(Box<PrivateRequest>),
}

#[derive(Clone, Serialize, Deserialize)]
pub(in crate::fit) struct Query {
    pub(in crate::fit) cost: f64,
    pub(super) measure: Measure,
}

impl Query {
    /// The cells of its sum.
    pub(in crate::fit) fn len(&self, model: &Model) -> usize {
        match &self.measure {
            Measure::Survey(columns) => survey::len(&model.schema, columns),
            Measure::Zoom(windows) => zoom::len(windows),
            Measure::Gaussian(_) => gaussian::len(model),
            Measure::Gradient(round) => round.network.len(),
            Measure::Pairs => pairs::len(&Layout::new(&model.schema)),
            Measure::Regression(request) => request.len(&model.schema),
        }
    }

    pub(in crate::fit) fn topic(&self) -> Phase {
        match self.measure {
            Measure::Survey(_) | Measure::Zoom(_) | Measure::Gaussian(_) => Phase::Statistics,
            Measure::Gradient(_) => Phase::Training,
            Measure::Pairs => Phase::Calibration,
            Measure::Regression(_) => Phase::Regressions,
        }
    }

    pub(in crate::fit) fn is_planned(&self, settings: &Settings) -> bool {
        let Measure::Regression(request) = &self.measure else { return true };
        settings.regressions.contains(&request.regression)
    }
}

impl Question {
    /// In a private study, what answering it takes of the [budget](crate::Privacy::budget): a ρ of zero-concentrated
    /// differential privacy.
    pub fn cost(&self) -> Option<f64> {
        if let Task::Private(query) = &self.task { Some(query.cost) } else { None }
    }

    /// In a private study, the sum over a site's `rows` that it asks for. Nothing else about the site goes into it.
    pub fn clipped_sum(&self, rows: &Rows) -> Result<ClippedSum, Error> {
        let (Task::Private(query), model) = (&self.task, &self.draft) else {
            return Err(Error::Malformed("the question is not that of a private study".into()));
        };
        let (schema, width) = (&model.schema, model.schema.columns.len());
        schema.check()?;
        well_formed(rows.width() == width && model.privacy.is_some(), "columns")?;
        let check = |columns: Vec<ColumnIndex>| {
            well_formed(
                columns.len() <= survey::MOST_COLUMNS && columns.iter().all(|own| own.0 < width),
                "columns",
            )
        };
        let size = || (query.len(model), query.cost);
        match &query.measure {
            Measure::Survey(columns) => {
                check(columns.clone())?;
                ClippedSum::of(rows, size(), || survey::writer(schema, columns, rows))
            }
            Measure::Zoom(windows) => {
                check(windows.iter().map(|own| own.column).collect())?;
                ClippedSum::of(rows, size(), || zoom::writer(windows, rows))
            }
            Measure::Gaussian(count) => {
                let score = gaussian::Score::new(model.prepare()?, *count)?;
                ClippedSum::of(rows, size(), || score.writer(rows))
            }
            Measure::Gradient(round) => {
                let (prepared, covariates) = (model.prepare()?, &model.covariates);
                well_formed(round.network.fits(covariates.len(), covariates.continuous()), "weights")?;
                ClippedSum::of(rows, size(), || descent::writer(&prepared, round, rows))
            }
            Measure::Pairs => {
                let prepared = model.prepare()?;
                well_formed(pairs::any(prepared.layout()), "pairs")?;
                ClippedSum::of(rows, size(), || pairs::writer(&prepared, rows))
            }
            Measure::Regression(request) => request.clipped_sum(schema, rows, query.cost),
        }
    }
}
