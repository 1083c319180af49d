//! The plan's regressions: each sum is one Newton step of all of them, on every draw at once.

use serde::{Deserialize, Serialize};

use super::{Fit, Stage};
use crate::analysis::{Analysis, Estimate, Fitted, Formula, StepSums, pool, recorded};
use crate::data::{ColumnIndex, Rows};
use crate::error::{Error, well_formed};
use crate::impute::{Guess, Model, Place};
use crate::settings::Regression;
use crate::sums::{Sum, sum};

/// One regression in the making.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Analysing {
    pub(super) regression: Regression,
    draws: Vec<Estimate>,
    /// Or why the surrogates cannot stand in.
    naive: Result<Estimate, String>,
}

sum! {
    /// For one regression. An estimate that has settled has no sums.
    pub(super) struct AnalysisSums {
        draws: Vec<Option<StepSums>>,
        naive: Option<StepSums>,
    }
}

pub(super) fn zero(all: &[Analysing]) -> Vec<AnalysisSums> {
    let zero = |own: &Analysing| AnalysisSums {
        draws: own.draws.iter().map(Estimate::zero_sums).collect(),
        naive: own.naive.as_ref().ok().and_then(Estimate::zero_sums),
    };
    all.iter().map(zero).collect()
}

/// The columns and values that were drawn for one row.
type Drawn = Box<[(ColumnIndex, f64)]>;

/// A site's draws of the columns that the regressions use, kept from one step to the next.
#[derive(Default)]
pub(super) struct Analyst {
    drawn_by: Option<(Model, Vec<ColumnIndex>)>,
    /// For each draw, its rows.
    draws: Vec<Vec<Drawn>>,
}

impl Analyst {
    fn draw(&mut self, model: &Model, rows: &Rows, columns: Vec<ColumnIndex>) -> Result<(), Error> {
        if self.drawn_by.as_ref().is_some_and(|(known, used)| known == model && *used == columns) {
            return Ok(());
        }
        let used = |row: Vec<(usize, Guess)>| {
            row.into_iter()
                .map(|(column, guess)| (column.into(), guess.cell()))
                .filter(|(column, _)| columns.contains(column))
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
    ) -> Result<Vec<AnalysisSums>, Error> {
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
            let draw = |(estimate, drawn): (&Estimate, &Vec<Drawn>)| {
                let completed = recorded(rows).zip(drawn).map(|(row, drawn)| {
                    move |column| {
                        drawn.iter().find(|own| own.0 == column).map_or_else(|| row(column), |own| own.1)
                    }
                });
                estimate.sums(formula, completed, least_rows)
            };
            let mut naive = None;
            if let Ok(estimate) = &own.naive {
                let formula = Formula::new(&own.regression, &model.schema, true)?;
                well_formed(estimate.fits(&formula), "regressions")?;
                naive = estimate.sums(&formula, recorded(rows), least_rows);
            }
            sums.push(AnalysisSums { draws: own.draws.iter().zip(&self.draws).map(draw).collect(), naive });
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
        let (sums, mut results) = (zero(&all).read(sums), Vec::new());
        for (Analysing { regression, draws, naive }, sums) in all.iter_mut().zip(sums) {
            let formula = Formula::new(regression, &self.draft.schema, false)?;
            for (estimate, sums) in draws.iter_mut().zip(&sums.draws) {
                sums.iter().for_each(|sums| estimate.absorb(&formula, sums));
            }
            let naive = match naive {
                Ok(estimate) => {
                    let formula = Formula::new(regression, &self.draft.schema, true)?;
                    sums.naive.iter().for_each(|sums| estimate.absorb(&formula, sums));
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
        if zero(&all).size() > 0 {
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
