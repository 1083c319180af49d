//! A study that runs the sites' and the coordinator's model code, without the network.

use anyhow::{Context, Result};
use htree_model::{Evaluation, Fit, Learner, Model, Rows, Schema, Settings};
use htree_site_agent::Policy;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

/// A learner for each site, which releases the sums that the default policy would behind masks.
pub(crate) fn learners(sites: impl IntoIterator<Item = Rows>) -> Vec<Learner> {
    let sites = Vec::from_iter(sites);
    let is_masked = sites.len() > 1;
    let learner = |(number, rows)| {
        let mut learner = Policy::default().learner(rows, &format!("site-{number}"));
        learner.set_masked(is_masked);
        learner
    };
    (1..).zip(sites).map(learner).collect()
}

/// Takes all the sums that a `fit` needs. `seed` gives the noise, which may follow from the plan here alone, since nothing leaves the process.
fn finish(fit: &mut Fit, seed: u64, sites: &mut [Learner]) -> Result<Model> {
    let mut noise_keys = Xoshiro256PlusPlus::seed_from_u64(seed);
    while let Some(question) = fit.question() {
        let mut total = vec![0.0; fit.answer_len()];
        for site in &mut *sites {
            let answer = match question.cost() {
                Some(_) => question.clipped_sum(site.rows())?.with_noise(noise_keys.random(), 1)?,
                None => site.answer(&question)?,
            };
            total.iter_mut().zip(answer).for_each(|(total, part)| *total += part);
        }
        fit.absorb(&total)?;
    }
    fit.model().cloned().context("the fit gave no model")
}

/// Fits one model to the rows of several sites.
pub(crate) fn federate(
    schema: Schema,
    settings: Settings,
    sites: &mut [Learner],
) -> Result<(Model, Evaluation)> {
    let seed = settings.seed;
    let mut fit = Fit::new(schema, settings, sites.len())?;
    Ok((finish(&mut fit, seed, sites)?, fit.evaluation().clone()))
}

/// Gives what [`federate`] does, but trains without the analyses of the `settings`, and asks for them afterwards.
pub(crate) fn ask_afterwards(
    schema: Schema,
    settings: Settings,
    sites: &mut [Learner],
) -> Result<(Model, Evaluation)> {
    let (seed, mut bare) = (settings.seed, settings.clone());
    bare.clear_analyses();
    let mut study = Fit::new(schema, bare, sites.len())?;
    let model = finish(&mut study, seed, sites)?;
    let mut question = study.further(&model, model.schema().clone(), settings, sites.len())?;
    finish(&mut question, !seed, sites)?;
    Ok((model, question.evaluation().clone()))
}

/// The cells of `rows`, row by row, with the missing values that `model` imputes filled in.
pub(crate) fn completed_cells(model: &Model, rows: &Rows) -> Result<Vec<f32>> {
    let mut cells = Vec::new();
    for (row, completion) in rows.iter().zip(model.complete(rows)?) {
        let start = cells.len();
        cells.extend_from_slice(row);
        for (column, imputed) in completion.guesses {
            cells[start + column] = imputed.cell() as f32;
        }
    }
    Ok(cells)
}
