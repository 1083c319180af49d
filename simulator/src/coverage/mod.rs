//! `simulator coverage`: how the regressions behave over many simulated studies.

mod crossed;
mod inference;
mod performance;
mod scenario;
mod single;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::Result;
use htree_model::{Analysis, Coefficient, Fitted, Rows};
use htree_plan::Plan;
use htree_support::files::{self, Access};
use htree_support::mistake;

use crate::in_memory::{ask_afterwards, completed_cells, federate, learners};
use crate::parallel::run_in_parallel;
pub use inference::{Inference, Rates};
pub use performance::{Coverage, Performance};
use scenario::Scenario;

const MULTIPLE_IMPUTATION: &str = "multiple imputation";
const RAKED: &str = "raked";
const WEIGHTED: &str = "weighted";
const NAIVE: &str = "naive";
const SINGLE_IMPUTATION: &str = "best-guess table";
/// The methods by which each regression is fitted. The study's own comes first.
const FIT_METHODS: [&str; 7] =
    [MULTIPLE_IMPUTATION, RAKED, WEIGHTED, "complete rows", NAIVE, SINGLE_IMPUTATION, "nothing missing"];

/// What `simulator coverage` is asked for.
#[derive(clap::Args)]
pub struct Studies {
    /// How many studies of each kind to simulate
    #[arg(long, value_name = "R", default_value_t = 200, value_parser = clap::value_parser!(u32).range(2..=100_000))]
    pub replicates: u32,
    /// The number of the first study; a later one gives fresh studies
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(..1_000_000_000))]
    pub first: u32,
    /// Only this kind of study; may be repeated. `crossed` stands for all that cross the features, and `cox/replicates` for those of them
    /// whose names have these parts
    #[arg(long, value_name = "KIND")]
    pub only: Vec<String>,
    /// Train without the regressions, and ask for them as a later question
    #[arg(long, conflicts_with = "write")]
    pub afterwards: bool,
    /// Fit nothing, and write each study's pooled table into this folder, for other programs
    #[arg(long, value_name = "DIR")]
    pub write: Option<PathBuf>,
}

/// One regression of one study.
struct Fits {
    /// A fit by each of the [`FIT_METHODS`].
    by_method: [Fitted; FIT_METHODS.len()],
    disagree: bool,
}

/// The index and name of each of the [`FIT_METHODS`] that is worth a line under `plan`.
fn shown_methods(plan: &Plan) -> Vec<(usize, &'static str)> {
    let is_private = plan.privacy.is_some();
    let shown = |(index, way)| match way {
        // Without surrogates or readings, the naive fit is that of the complete rows.
        NAIVE if plan.gold.is_empty() && plan.replicates.is_empty() => None,
        SINGLE_IMPUTATION if is_private => None,
        MULTIPLE_IMPUTATION if is_private => Some((index, "weighted, with noise")),
        _ => Some((index, way)),
    };
    FIT_METHODS.into_iter().enumerate().filter_map(shown).collect()
}

impl Fits {
    /// A `term`'s coefficient by one `method`. A naive fit names the surrogate, but has it at the place of the term.
    fn coefficient(&self, method: usize, term: &str) -> Option<&Coefficient> {
        let (fit, [pooled, ..]) = (&self.by_method[method], &self.by_method);
        let place = || pooled.coefficients.iter().position(|coefficient| coefficient.term == term);
        fit.coefficient(term)
            .or_else(|| fit.coefficients.get(place()?).filter(|_| FIT_METHODS[method] == NAIVE))
    }
}

impl Scenario {
    /// The fits of each regression in one study.
    fn study(&self, plan: &Plan, replicate: u32, is_asked_afterwards: bool) -> Result<Vec<Fits>> {
        let sites = self.sites(plan, replicate);
        let recorded = Vec::from_iter(sites.iter().map(|site| &site.recorded));
        let settings = Plan { seed: replicate.into(), ..plan.clone() }.settings();
        let mut learners = learners(recorded.iter().copied().cloned());
        let run = if is_asked_afterwards { ask_afterwards } else { federate };
        let (model, evaluation) = run(self.schema(plan)?, settings, &mut learners)?;
        let impute =
            |rows: &&Rows| Ok(Rows::new(model.schema().columns().len(), completed_cells(&model, rows)?));
        let imputed = recorded.iter().map(impute).collect::<Result<Vec<_>>>()?;
        let tables = [recorded, imputed.iter().collect(), sites.iter().map(|site| &site.truth).collect()];
        let fits = plan.regression.iter().zip(evaluation.regressions).map(|(regression, analysis)| {
            let Analysis { pooled, raked, weighted, naive, disagreement, .. } = analysis;
            let [complete, imputed, truth] =
                tables.each_ref().map(|sites| regression.fit_across(model.schema(), sites));
            let [raked, weighted] = [raked, weighted].map(Option::unwrap_or_default);
            Ok(Fits {
                by_method: [pooled, raked, weighted, complete?, naive, imputed?, truth?],
                disagree: disagreement.is_some(),
            })
        });
        fits.collect()
    }

    fn lines(
        &self,
        replicates: &[u32],
        is_asked_afterwards: bool,
        is_interactive: bool,
    ) -> Result<Vec<Performance>> {
        let (plan, mut studies, mut lines) =
            (Plan::parse(&self.plan, &self.name)?, BTreeMap::new(), Vec::new());
        run_in_parallel(
            replicates,
            is_interactive,
            |&replicate| Ok((replicate, self.study(&plan, replicate, is_asked_afterwards)?)),
            |(replicate, fits)| {
                studies.insert(replicate, fits);
                Ok(())
            },
        )?;
        for (number, (regression, truths)) in plan.regression.iter().zip(&self.truths).enumerate() {
            let all = Vec::from_iter(studies.values().filter_map(|fits| fits.get(number)));
            let alarms = all.iter().filter(|fits| fits.disagree).count() as f64 / all.len() as f64;
            if let Some(problem) = all.iter().find_map(|fits| fits.by_method[0].problem.as_ref()) {
                tracing::warn!("{}: a study has no fit. {problem}", self.name);
            }
            for &(term, truth) in truths {
                let name = format!("{}: {} on {term}", self.name, regression.outcome);
                for (method, way) in shown_methods(&plan) {
                    let found = Vec::from_iter(all.iter().map(|fits| fits.coefficient(method, term)));
                    let alarms = [RAKED, WEIGHTED].contains(&way).then_some(alarms);
                    lines.extend(
                        Performance::new(name.clone(), way, truth, &found)
                            .map(|line| Performance { alarms, ..line }),
                    );
                }
            }
        }
        Ok(lines)
    }

    fn write(&self, replicate: u32, folder: &Path) -> Result<()> {
        let mut text = format!("site,{}\n", self.columns.join(","));
        for (site, table) in (1..).zip(self.sites(&Plan::parse(&self.plan, &self.name)?, replicate)) {
            for row in table.recorded.iter() {
                let cells =
                    row.iter().map(|cell| if cell.is_nan() { String::new() } else { cell.to_string() });
                text += &format!("{site},{}\n", Vec::from_iter(cells).join(","));
            }
        }
        files::write(
            &folder.join(format!("{}.{replicate}.csv", self.name.replace('/', "."))),
            text,
            Access::Usual,
        )
    }
}

/// The scenarios of a `kind`: a single one by its name, or else the crossed ones whose names have all its parts.
fn of_kind(kind: &str) -> Result<Vec<Scenario>> {
    if let Some(scenario) = single::scenarios().find(|scenario| scenario.name == kind) {
        return Ok(vec![scenario]);
    }
    let has_parts = |scenario: &Scenario| {
        kind.split('/').all(|part| part == "crossed" || scenario.name.split('/').any(|has| has == part))
    };
    Some(Vec::from_iter(crossed::scenarios().filter(has_parts))).filter(|found| !found.is_empty()).ok_or_else(
        || {
            let names = single::scenarios().chain(crossed::scenarios()).map(|scenario| scenario.name);
            mistake!(
                "there is no study of the kind {kind:?}; choose among {}",
                Vec::from_iter(names).join(", ")
            )
        },
    )
}

impl Studies {
    /// Simulates the studies. There are no lines if the tables are only written.
    pub fn run(&self, is_interactive: bool) -> Result<Coverage> {
        let mut scenarios = Vec::from_iter(single::scenarios().filter(|_| self.only.is_empty()));
        for kind in &self.only {
            scenarios.extend(of_kind(kind)?);
        }
        let (replicates, mut lines) = (Vec::from_iter(self.first..self.first + self.replicates), Vec::new());
        for scenario in scenarios {
            let Some(folder) = &self.write else {
                lines.extend(scenario.lines(&replicates, self.afterwards, is_interactive)?);
                continue;
            };
            std::fs::create_dir_all(folder).map_err(|error| files::explain("create", folder, &error))?;
            replicates.iter().try_for_each(|&replicate| scenario.write(replicate, folder))?;
        }
        Ok(Coverage(lines))
    }
}
