//! `simulator inference`: how often each test rejects a true hypothesis, and how often each interval holds the truth.

mod findings;
mod studies;

use std::collections::BTreeMap;
use std::fmt;

use anyhow::Result;
use htree_model::{Evaluation, Rows};
use htree_plan::Plan;
use htree_support::mistake;

use super::scenario::{Scenario, SiteParameters, SiteTable};
use crate::in_memory::{federate, learners};
use crate::parallel::run_in_parallel;
use findings::{Check, Truth};
use studies::{STUDIES, Study};

/// The true values are those of a study with so many times the patients, and nothing missing.
const POPULATION: usize = 100;

/// What `simulator inference` is asked for.
#[derive(clap::Args)]
pub struct Inference {
    /// How many studies of each kind to simulate
    #[arg(long, value_name = "R", default_value_t = 200, value_parser = clap::value_parser!(u32).range(2..=100_000))]
    pub replicates: u32,
    /// The number of the first study; a later one gives fresh studies
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..1_000_000_000))]
    pub first: u32,
    /// Only this kind of study; may be repeated
    #[arg(long, value_name = "KIND")]
    pub only: Vec<String>,
}

/// How one test or interval fares over all replicates.
struct Rate {
    name: String,
    check: &'static Check,
    share: f64,
    /// The number of studies that did not give it.
    failures: usize,
}

/// What `simulator inference` prints.
pub struct Rates(Vec<Rate>);

fn evaluate(
    scenario: &Scenario,
    plan: &Plan,
    seed: u32,
    sites: impl Iterator<Item = Rows>,
) -> Result<Evaluation> {
    let settings = Plan { seed: seed.into(), ..plan.clone() }.settings();
    Ok(federate(scenario.schema(plan)?, settings, &mut learners(sites))?.1)
}

impl Study {
    fn tables(&self, scenario: &Scenario, plan: &Plan, replicate: u32) -> Vec<SiteTable> {
        match self.spread_between_sites {
            Some(spread) => scenario.tables_of(&SiteParameters::many(spread, replicate), plan, replicate),
            None => scenario.sites(plan, replicate),
        }
    }

    fn rates(&self, replicates: &[u32], is_interactive: bool) -> Result<Vec<Rate>> {
        let (scenario, large) = (self.scenario(1), self.scenario(POPULATION));
        let plan = Plan::parse(&scenario.plan, self.name)?;
        let population =
            evaluate(&large, &plan, 0, self.tables(&large, &plan, 0).into_iter().map(|site| site.truth))?;
        let study = |&replicate: &u32| {
            let sites = self.tables(&scenario, &plan, replicate);
            let found =
                evaluate(&scenario, &plan, replicate, sites.iter().map(|site| site.recorded.clone()))?;
            let truth = Truth {
                columns: &scenario.columns,
                spread: self.spread_between_sites,
                population: &population,
                sites: &sites,
            };
            Ok((replicate, Vec::from_iter(self.checks.iter().map(|check| check.score(&found, &truth)))))
        };
        let mut scores = BTreeMap::new();
        run_in_parallel(replicates, is_interactive, study, |(replicate, found)| {
            scores.insert(replicate, found);
            Ok(())
        })?;
        let rate = |(nth, check): (usize, &'static Check)| {
            let found = Vec::from_iter(scores.values().filter_map(|scores| scores[nth]));
            Rate {
                name: format!("{}: {check}", self.name),
                check,
                share: found.iter().sum::<f64>() / found.len() as f64,
                failures: scores.len() - found.len(),
            }
        };
        Ok(self.checks.iter().enumerate().map(rate).collect())
    }
}

impl Inference {
    /// Simulates the studies.
    pub fn run(&self, is_interactive: bool) -> Result<Rates> {
        let names = STUDIES.each_ref().map(|study| study.name);
        if let Some(kind) = self.only.iter().find(|kind| !names.contains(&kind.as_str())) {
            return Err(mistake!(
                "there is no study of the kind {kind:?}; choose among {}",
                names.join(", ")
            ));
        }
        let (replicates, mut rates) = (Vec::from_iter(self.first..self.first + self.replicates), Vec::new());
        for study in STUDIES
            .iter()
            .filter(|study| self.only.is_empty() || self.only.iter().any(|kind| kind == study.name))
        {
            rates.extend(study.rates(&replicates, is_interactive)?);
        }
        Ok(Rates(rates))
    }
}

impl fmt::Display for Rates {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = self.0.iter().map(|rate| rate.name.len()).max().unwrap_or_default();
        for Rate { name, check, share, failures } in &self.0 {
            let verb = if matches!(check, Check::Test(..)) { "rejects" } else { "covers" };
            write!(f, "{name:width$}  {verb:7}  {:5.1}%", 100.0 * share)?;
            (*failures > 0).then(|| write!(f, "  none in {failures}")).transpose()?;
            writeln!(f)?;
        }
        Ok(())
    }
}
