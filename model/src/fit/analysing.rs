//! The plan's regressions: each sum is one Newton step of all of them, on every draw at once.

use serde::{Deserialize, Serialize};

use super::{Fit, Stage};
use crate::analysis::{Analysis, Estimate, Fitted, Formula, Regression, pool};
use crate::completion::Guess;
use crate::draws::Place;
use crate::error::{Error, well_formed};
use crate::model::Model;
use crate::rows::Rows;
use crate::sums::Reader;

/// One regression in the making.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Analysing {
    pub(super) regression: Regression,
    draws: Vec<Estimate>,
    /// Or why the surrogates cannot stand in.
    naive: Result<Estimate, String>,
}

impl Analysing {
    fn estimates(&self) -> impl Iterator<Item = &Estimate> {
        self.draws.iter().chain(&self.naive)
    }
}

pub(super) fn sums_len(all: &[Analysing]) -> usize {
    all.iter().flat_map(Analysing::estimates).map(Estimate::sums_len).sum()
}

/// The columns and values that were drawn for one row.
type Drawn = Box<[(usize, f64)]>;

/// A site's draws of the columns that the regressions use, kept from one step to the next.
#[derive(Default)]
pub(super) struct Analyst {
    drawn_by: Option<(Model, Vec<usize>)>,
    /// For each draw, its rows.
    draws: Vec<Vec<Drawn>>,
}

impl Analyst {
    fn draw(&mut self, model: &Model, rows: &Rows, columns: Vec<usize>) -> Result<(), Error> {
        if self.drawn_by.as_ref().is_some_and(|(known, used)| known == model && *used == columns) {
            return Ok(());
        }
        let used = |row: Vec<(usize, Guess)>| {
            row.into_iter()
                .filter(|(column, _)| columns.contains(column))
                .map(|(column, guess)| (column, guess.cell()))
                .collect()
        };
        let draw = |draw| {
            Ok(model
                .draw(rows, Place { draw, first_row: 0, table_rows: rows.len() })?
                .into_iter()
                .map(used)
                .collect())
        };
        self.draws = (0..model.refits.len()).map(draw).collect::<Result<_, Error>>()?;
        self.drawn_by = Some((model.clone(), columns));
        Ok(())
    }

    pub(super) fn sums(
        &mut self,
        model: &Model,
        all: &[Analysing],
        rows: &Rows,
        least_rows: u64,
    ) -> Result<Vec<f64>, Error> {
        let formulas = all
            .iter()
            .map(|own| Formula::new(&own.regression, &model.schema, false))
            .collect::<Result<Vec<_>, _>>()?;
        let terms = formulas.iter().flat_map(|formula| formula.terms.iter().chain([&formula.outcome]));
        self.draw(model, rows, terms.map(|term| term.column).collect())?;
        let mut sums = Vec::new();
        for (own, formula) in all.iter().zip(&formulas) {
            well_formed(
                own.draws.len() == self.draws.len() && own.draws.iter().all(|own| own.fits(formula)),
                "regressions",
            )?;
            for (estimate, drawn) in own.draws.iter().zip(&self.draws) {
                let rows = rows.iter().zip(drawn).map(|(row, drawn)| {
                    move |at: usize| {
                        drawn
                            .iter()
                            .find(|(column, _)| *column == at)
                            .map_or(row[at].into(), |&(_, value)| value)
                    }
                });
                sums.extend(estimate.sums(formula, rows, least_rows));
            }
            if let Ok(estimate) = &own.naive {
                let formula = Formula::new(&own.regression, &model.schema, true)?;
                well_formed(estimate.fits(&formula), "regressions")?;
                sums.extend(estimate.sums(
                    &formula,
                    rows.iter().map(|row| move |at: usize| row[at].into()),
                    least_rows,
                ));
            }
        }
        Ok(sums)
    }
}

impl Fit {
    /// Fails before any training if a regression cannot be set up.
    pub(super) fn check_regressions(&self) -> Result<(), Error> {
        self.settings
            .regressions
            .iter()
            .try_for_each(|regression| Formula::new(regression, &self.draft.schema, false).map(drop))
    }

    pub(super) fn start_analysing(&self) -> Stage {
        let start = |regression: &Regression| {
            let estimate = |is_naive| {
                Formula::new(regression, &self.draft.schema, is_naive).map(|formula| Estimate::new(&formula))
            };
            Some(Analysing {
                regression: regression.clone(),
                draws: vec![estimate(false).ok()?; self.draft.refits.len()],
                naive: estimate(true).map_err(|error| format!("With surrogates in place of gold, {error}.")),
            })
        };
        let all: Vec<_> = self.settings.regressions.iter().filter_map(start).collect();
        if all.is_empty() { Stage::Done } else { Stage::Analysing(all) }
    }

    pub(super) fn absorb_analysis(&mut self, mut all: Vec<Analysing>, sums: &[f64]) -> Result<Stage, Error> {
        let (mut sums, mut results) = (Reader(sums), Vec::new());
        for Analysing { regression, draws, naive } in &mut all {
            let formula = Formula::new(regression, &self.draft.schema, false)?;
            draws.iter_mut().for_each(|estimate| estimate.absorb(&formula, sums.take(estimate.sums_len())));
            let naive = match naive {
                Ok(estimate) => {
                    let formula = Formula::new(regression, &self.draft.schema, true)?;
                    estimate.absorb(&formula, sums.take(estimate.sums_len()));
                    let mut fitted = pool(&formula, std::slice::from_ref(estimate));
                    fitted.problem =
                        fitted.problem.map(|problem| format!("{problem} This concerns the naive fit alone."));
                    fitted
                }
                Err(problem) => Fitted { problem: Some(problem.clone()), ..Fitted::default() },
            };
            let (outcome, family) = (formula.outcome.name.clone(), formula.family);
            results.push(Analysis {
                outcome,
                family,
                draws: draws.len(),
                pooled: pool(&formula, draws),
                naive,
            });
        }
        if sums_len(&all) > 0 {
            return Ok(Stage::Analysing(all));
        }
        let all_rows = self.evaluation.rows;
        for Analysis { outcome, pooled: Fitted { rows, problem, .. }, .. } in &results {
            if *rows < all_rows && problem.is_none() {
                self.evaluation.warn(&format!("The regression of {outcome:?} rests on {rows} of the {all_rows} rows, because some sites added nothing to it."));
            }
        }
        self.evaluation.regressions = results;
        Ok(Stage::Done)
    }
}
