//! A study that runs the sites' and the coordinator's model code, without the network.

use anyhow::{Context, Result};
use htree_model::{Evaluation, Fit, Learner, Model, Rows, Schema, Settings};
use htree_site_agent::Policy;

/// Fits one model to the rows of several sites, from the sums that the default policy lets out.
pub(crate) fn federate(schema: Schema, settings: Settings, sites: Vec<Rows>) -> Result<(Model, Evaluation)> {
    let mut fit = Fit::new(schema, settings, sites.len())?;
    let mut learners: Vec<_> = (1..)
        .zip(sites)
        .map(|(at, rows)| {
            Learner::new(rows, &format!("site-{at}")).withholding_below(Policy::default().min_count())
        })
        .collect();
    while let Some(question) = fit.question() {
        let mut total = vec![0.0; fit.answer_len()];
        for learner in &mut learners {
            total.iter_mut().zip(learner.answer(&question)?).for_each(|(total, part)| *total += part);
        }
        fit.absorb(&total)?;
    }
    Ok((fit.model().context("the fit gave no model")?.clone(), fit.evaluation().clone()))
}
