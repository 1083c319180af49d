//! The plan's regressions: each sum is one Newton step of all of them, on every draw at once.

use serde::{Deserialize, Serialize};

use super::local::Local;
use super::scaling::measured;
use super::{Fit, Site, Stage, adapting};
use crate::analysis::{Analysis, Estimate, Fitted, Formula, StepSums, Versions, pool, recorded};
use crate::data::{ColumnIndex, Rows, Rule};
use crate::error::{Error, well_formed};
use crate::impute::{Filled, Guess, Model, Place};
use crate::settings::Regression;
use crate::sums::{Screened, Sum, disclosable};

/// One regression in the making.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Analysing {
    pub(super) regression: Regression,
    draws: Vec<Estimate>,
    /// Or why the surrogates cannot stand in.
    naive: Result<Estimate, String>,
}

disclosable! {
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

/// One regression at one site: its formula and its rows, for the draws and for the naive fit.
struct Design {
    pooled: (Formula, Screened),
    naive: Option<(Formula, Screened)>,
}

/// A site's draws of the columns that the regressions use, and their rows, kept from one step to the next.
#[derive(Default)]
pub(super) struct Analyst {
    made_for: Option<(Model, Vec<Regression>)>,
    /// For each draw, its rows.
    draws: Vec<Vec<Drawn>>,
    designs: Vec<Design>,
    /// The site's own stage, with which they were drawn.
    pub(super) site: Option<Site>,
}

impl Analyst {
    fn cell(&self, rows: &Rows, draw: usize, row: usize, column: ColumnIndex) -> f64 {
        let drawn = self.draws[draw][row].iter().find(|own| own.0 == column);
        drawn.map_or_else(|| recorded(rows)(row, column), |own| own.1)
    }

    fn prepare(
        &mut self,
        model: &Model,
        regressions: Vec<Regression>,
        local: Local,
        found: &[Rule],
    ) -> Result<(), Error> {
        let (schema, rows, mut ledger) = (&model.schema, local.all.rows, local.ledger("regressions"));
        let formulas: Vec<_> =
            regressions.iter().map(|own| Formula::new(own, schema, false)).collect::<Result<_, _>>()?;
        let columns: Vec<ColumnIndex> = formulas.iter().flat_map(Formula::columns).collect();
        let used = |row: Vec<(usize, Guess)>| {
            row.into_iter()
                .map(|(column, guess)| (column.into(), guess.cell()))
                .filter(|own| columns.contains(&own.0))
                .collect()
        };
        let adapted = self.site.insert(adapting::adapt(model, local, found)?).adapt(model.clone())?;
        let draw = |draw| {
            let drawn = Filled::new(
                &adapted,
                rows,
                Some(Place { draw, first_row: 0, table_rows: rows.len() }),
                false,
            )?;
            Ok((0..rows.len()).filter_map(|row| drawn.get(row)).map(|own| used(own.guesses)).collect())
        };
        self.draws = (0..model.refits.len()).map(draw).collect::<Result<_, Error>>()?;

        let statistics = |formula: &Formula| measured(schema, formula.columns().into_iter(), local);
        let versions = Versions {
            recorded: rows,
            count: self.draws.len(),
            cell: |draw, row, column| self.cell(rows, draw, row, column),
        };
        // The fits that matter most choose their rows first.
        let pooled: Vec<_> = formulas
            .iter()
            .map(|own| versions.screen(own, schema, &mut ledger, &Vec::from_iter(&statistics(own))))
            .collect();
        let naive = regressions.iter().map(|regression| {
            let formula = Formula::new(regression, schema, true).ok()?;
            let screened =
                formula.screen_complete(schema, rows, &mut ledger, &Vec::from_iter(&statistics(&formula)));
            Some((formula, screened))
        });
        self.designs = formulas
            .into_iter()
            .zip(pooled)
            .zip(naive)
            .map(|(pooled, naive)| Design { pooled, naive })
            .collect();
        self.made_for = Some((model.clone(), regressions));
        Ok(())
    }

    pub(super) fn sums(
        &mut self,
        model: &Model,
        all: &[Analysing],
        local: Local,
        found: &[Rule],
    ) -> Result<Vec<AnalysisSums>, Error> {
        let (regressions, rows) =
            (Vec::from_iter(all.iter().map(|own| own.regression.clone())), local.all.rows);
        if !self.made_for.as_ref().is_some_and(|(known, own)| known == model && *own == regressions) {
            self.made_for = None;
            self.prepare(model, regressions, local, found)?;
        }
        let one = |(own, Design { pooled: (formula, screened), naive }): (&Analysing, &Design)| {
            let naive = own.naive.as_ref().ok().zip(naive.as_ref());
            let fits = own.draws.len() == self.draws.len()
                && own.draws.iter().all(|estimate| estimate.fits(formula))
                && own.naive.is_ok() == naive.is_some_and(|(estimate, (formula, _))| estimate.fits(formula));
            well_formed(fits, "regressions")?;
            let draw = |(draw, estimate): (usize, &Estimate)| {
                estimate.sums(formula, screened, |row, column| self.cell(rows, draw, row, column))
            };
            Ok(AnalysisSums {
                draws: own.draws.iter().enumerate().map(draw).collect(),
                naive: naive.and_then(|(estimate, (formula, screened))| {
                    estimate.sums(formula, screened, recorded(rows))
                }),
            })
        };
        all.iter().zip(&self.designs).map(one).collect()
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
                self.evaluation.warn(&format!("The regression of {outcome:?} rests on {rows} of the {all_rows} rows, because sites leave out rows in which one of its columns does not apply, or that would show a few patients, and may have missed it. If the outcome is rare, that can bias the fit, above all its intercept."));
            }
        }
        self.evaluation.regressions = results;
        Ok(Stage::Done)
    }
}
