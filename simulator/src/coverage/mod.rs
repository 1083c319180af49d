//! `simulator coverage`: how the regressions behave over many simulated studies.

mod scenarios;

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use clap::builder::PossibleValuesParser;
use htree_model::{Coefficient, Column, Fitted, Pair, Rows, Schema};
use htree_plan::Plan;
use htree_support::files::{self, Access};

use crate::in_memory::{completed_cells, federate, learners};
use crate::parallel::run_in_parallel;
use scenarios::{CATEGORICAL, SCENARIOS, Scenario};

const MULTIPLE_IMPUTATION: &str = "multiple imputation";
const NAIVE: &str = "naive";
const SINGLE_IMPUTATION: &str = "best-guess table";
/// The methods by which each regression is fitted. The study's own comes first.
const FIT_METHODS: [&str; 5] =
    [MULTIPLE_IMPUTATION, "complete rows", NAIVE, SINGLE_IMPUTATION, "nothing missing"];

/// What `simulator coverage` is asked for.
#[derive(clap::Args)]
pub struct Studies {
    /// How many studies of each kind to simulate
    #[arg(long, value_name = "R", default_value_t = 200, value_parser = clap::value_parser!(u32).range(2..=100_000))]
    pub replicates: u32,
    /// Only this kind of study; may be repeated
    #[arg(long, value_name = "KIND", value_parser = PossibleValuesParser::new(SCENARIOS.iter().map(|scenario| scenario.name)))]
    pub only: Vec<String>,
    /// Fit nothing, and write each study's pooled table into this folder, for other programs
    #[arg(long, value_name = "DIR")]
    pub write: Option<PathBuf>,
}

/// How one method of fitting performs on one coefficient, over all replicates.
pub struct Performance {
    /// The kind of study, the outcome and the term.
    pub coefficient: String,
    /// How the regression is fitted.
    pub way: &'static str,
    /// The mean error, as a share of the true value.
    pub bias: f64,
    /// The Monte Carlo standard error of the bias.
    pub bias_error: f64,
    /// The share of 95% intervals that hold the true value.
    pub coverage: f64,
    /// The mean width of the 95% intervals.
    pub width: f64,
}

/// What `simulator coverage` prints.
pub struct Coverage(pub Vec<Performance>);

/// The index and name of each of the [`FIT_METHODS`] that is worth a line under `plan`.
fn shown_methods(plan: &Plan) -> Vec<(usize, &'static str)> {
    let is_private = plan.privacy.is_some();
    let shown = |(index, way)| match way {
        // Without gold, the naive fit is that of the complete rows.
        NAIVE if plan.gold.is_empty() => None,
        SINGLE_IMPUTATION if is_private => None,
        MULTIPLE_IMPUTATION if is_private => Some((index, "weighted, with noise")),
        _ => Some((index, way)),
    };
    FIT_METHODS.into_iter().enumerate().filter_map(shown).collect()
}

/// The coefficient of `fit` at the index that `term` has in the `pooled` fit, since a naive fit names the surrogate there.
fn counterpart<'a>(pooled: &Fitted, fit: &'a Fitted, term: &str) -> Result<&'a Coefficient, String> {
    let index = pooled.coefficients.iter().position(|coefficient| coefficient.term == term);
    let problem = || pooled.problem.as_deref().or(fit.problem.as_deref()).unwrap_or(term).to_owned();
    index.and_then(|index| fit.coefficients.get(index)).ok_or_else(problem)
}

impl Scenario {
    fn schema(&self, plan: &Plan) -> Result<Schema> {
        let column = |&name: &&str| match CATEGORICAL.contains(&name) {
            true => Column::categorical(name, vec!["no".into(), "yes".into()]),
            false => Column::continuous(name),
        };
        let index_of = |name: &str| self.columns.iter().position(|&column| column == name);
        let pairs = plan.gold.iter().filter_map(|(gold, surrogate)| {
            Some(Pair { gold: index_of(gold)?, surrogate: index_of(surrogate)? })
        });
        Ok(Schema::new(self.columns.iter().map(column).collect(), pairs.collect())?)
    }

    /// One study's fits: for each regression, one in each of the [`FIT_METHODS`].
    fn study(&self, plan: &Plan, replicate: u32) -> Result<Vec<[Fitted; FIT_METHODS.len()]>> {
        let sites = self.sites(replicate);
        let recorded = Vec::from_iter(sites.iter().map(|site| &site.recorded));
        let settings = Plan { seed: replicate.into(), ..plan.clone() }.settings();
        let mut learners = learners(recorded.iter().copied().cloned());
        let (model, evaluation) = federate(self.schema(plan)?, settings, &mut learners)?;
        let impute =
            |rows: &&Rows| Ok(Rows::new(model.schema().columns().len(), completed_cells(&model, rows)?));
        let imputed = recorded.iter().map(impute).collect::<Result<Vec<_>>>()?;
        let tables = [recorded, imputed.iter().collect(), sites.iter().map(|site| &site.truth).collect()];
        let fits = plan.regression.iter().zip(evaluation.regressions).map(|(regression, analysis)| {
            let [complete, imputed, truth] =
                tables.each_ref().map(|sites| regression.fit_across(model.schema(), sites));
            Ok([analysis.pooled, complete?, analysis.naive, imputed?, truth?])
        });
        fits.collect()
    }

    fn lines(&self, replicates: u32, is_interactive: bool) -> Result<Vec<Performance>> {
        let (plan, mut studies, mut lines) =
            (Plan::parse(self.plan, self.name)?, BTreeMap::new(), Vec::new());
        run_in_parallel(
            &Vec::from_iter(1..=replicates),
            is_interactive,
            |&replicate| Ok((replicate, self.study(&plan, replicate)?)),
            |(replicate, fits)| {
                studies.insert(replicate, fits);
                Ok(())
            },
        )?;
        let methods = shown_methods(&plan);
        for (number, (regression, truths)) in plan.regression.iter().zip(self.truths).enumerate() {
            for &(term, truth) in *truths {
                let name = format!("{}: {} on {term}", self.name, regression.outcome);
                for &(index, way) in &methods {
                    let estimates = studies
                        .values()
                        .map(|fits| counterpart(&fits[number][0], &fits[number][index], term));
                    let estimates = estimates
                        .collect::<Result<Vec<_>, _>>()
                        .map_err(|problem| anyhow!("{way}: {problem}"))?;
                    lines.push(Performance::new(name.clone(), way, truth, &estimates));
                }
            }
        }
        Ok(lines)
    }

    fn write(&self, replicate: u32, folder: &Path) -> Result<()> {
        let mut text = format!("site,{}\n", self.columns.join(","));
        for (site, table) in (1..).zip(self.sites(replicate)) {
            for row in table.recorded.iter() {
                let cells =
                    row.iter().map(|cell| if cell.is_nan() { String::new() } else { cell.to_string() });
                text += &format!("{site},{}\n", Vec::from_iter(cells).join(","));
            }
        }
        files::write(&folder.join(format!("{}.{replicate}.csv", self.name)), text, Access::Usual)
    }
}

impl Performance {
    fn new(coefficient: String, way: &'static str, truth: f64, estimates: &[&Coefficient]) -> Self {
        let count = estimates.len() as f64;
        let mean = |statistic: &dyn Fn(f64, (f64, f64)) -> f64| {
            estimates
                .iter()
                .map(|fitted| statistic(fitted.estimate / truth - 1.0, fitted.interval))
                .sum::<f64>()
                / count
        };
        let bias = mean(&|error, _| error);
        Self {
            coefficient,
            way,
            bias,
            bias_error: (mean(&|error, _| (error - bias).powi(2)) / (count - 1.0)).sqrt(),
            coverage: mean(&|_, (low, high)| f64::from((low..=high).contains(&truth))),
            width: mean(&|_, (low, high)| high - low),
        }
    }
}

impl Studies {
    /// Simulates the studies. There are no lines if the tables are only written.
    pub fn run(&self, is_interactive: bool) -> Result<Coverage> {
        let mut lines = Vec::new();
        for scenario in SCENARIOS
            .iter()
            .filter(|scenario| self.only.is_empty() || self.only.iter().any(|name| name == scenario.name))
        {
            let Some(folder) = &self.write else {
                lines.extend(scenario.lines(self.replicates, is_interactive)?);
                continue;
            };
            std::fs::create_dir_all(folder).map_err(|error| files::explain("create", folder, &error))?;
            (1..=self.replicates).try_for_each(|replicate| scenario.write(replicate, folder))?;
        }
        Ok(Coverage(lines))
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(names) = self.0.iter().map(|line| line.coefficient.len()).max() else {
            return write!(f, "The tables are written.");
        };
        writeln!(
            f,
            "{:names$}  {:20}  {:>14}  {:>8}  {:>6}",
            "coefficient", "fit", "bias (its SE)", "coverage", "width"
        )?;
        self.0.iter().try_for_each(|Performance { coefficient, way, bias, bias_error, coverage, width }| {
            let bias = format!("{:+.1}% ({:.1})", 100.0 * bias, 100.0 * bias_error);
            writeln!(
                f,
                "{coefficient:names$}  {way:20}  {bias:>14}  {:>7.1}%  {width:>6.3}",
                100.0 * coverage
            )
        })
    }
}
