//! `simulator coverage`: how the regressions behave over many simulated studies.

mod scenarios;

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use clap::builder::PossibleValuesParser;
use htree_model::{Coefficient, Column, Fitted, Model, Pair, Rows, Schema};
use htree_proto::plan::Plan;
use htree_support::files::{self, Access};

use crate::in_memory::{federate, learners};
use crate::jobs::side_by_side;
use scenarios::{LABELLED, SCENARIOS, Scenario};

const IMPUTED: &str = "multiple imputation";
const NAIVE: &str = "naive";
const GUESSED: &str = "best-guess table";
/// How each regression is fitted. The study's own way comes first.
const WAYS: [&str; 5] = [IMPUTED, "complete rows", NAIVE, GUESSED, "nothing missing"];

/// What `simulator coverage` is asked for.
#[derive(clap::Args)]
pub struct Studies {
    /// How many studies of each kind to simulate
    #[arg(long, value_name = "R", default_value_t = 200, value_parser = clap::value_parser!(u32).range(2..=100_000))]
    pub replicates: u32,
    /// Only this kind of study; may be repeated
    #[arg(long, value_name = "KIND", value_parser = PossibleValuesParser::new(SCENARIOS.iter().map(|own| own.name)))]
    pub only: Vec<String>,
    /// Fit nothing, and write each study's pooled table into this folder, for other programs
    #[arg(long, value_name = "DIR")]
    pub write: Option<PathBuf>,
}

/// How one way of fitting does on one coefficient.
pub struct Line {
    /// The kind of study, the outcome and the term.
    pub coefficient: String,
    /// How the regression is fitted.
    pub way: &'static str,
    /// The mean error over the true value.
    pub bias: f64,
    /// The standard error of that, from the number of replicates.
    pub bias_error: f64,
    /// The share of 95% intervals that hold the true value.
    pub coverage: f64,
    /// Their mean width.
    pub width: f64,
}

/// What `simulator coverage` prints.
pub struct Coverage(pub Vec<Line>);

fn best_guesses(model: &Model, rows: &Rows) -> Result<Rows> {
    let mut cells = Vec::new();
    for (row, completion) in rows.iter().zip(model.complete(rows)?) {
        let first = cells.len();
        cells.extend_from_slice(row);
        completion
            .guesses
            .into_iter()
            .for_each(|(column, guess)| cells[first + column] = guess.cell() as f32);
    }
    Ok(Rows::new(model.schema().columns().len(), cells))
}

/// The place and name of each of the [`WAYS`] that is worth a line under `plan`.
fn shown_ways(plan: &Plan) -> Vec<(usize, &'static str)> {
    let is_private = plan.privacy.is_some();
    let shown = |(nth, way)| match way {
        // Without gold, the naive fit is that of the complete rows.
        NAIVE if plan.gold.is_empty() => None,
        GUESSED if is_private => None,
        IMPUTED if is_private => Some((nth, "weighted, with noise")),
        _ => Some((nth, way)),
    };
    WAYS.into_iter().enumerate().filter_map(shown).collect()
}

/// The coefficient of `fit` at the place that `term` has in the `pooled` fit, since a naive fit names the surrogate there.
fn counterpart<'a>(pooled: &Fitted, fit: &'a Fitted, term: &str) -> Result<&'a Coefficient, String> {
    let place = pooled.coefficients.iter().position(|own| own.term == term);
    let problem = || pooled.problem.as_deref().or(fit.problem.as_deref()).unwrap_or(term).to_owned();
    place.and_then(|place| fit.coefficients.get(place)).ok_or_else(problem)
}

impl Scenario {
    fn schema(&self, plan: &Plan) -> Result<Schema> {
        let column = |&name: &&str| match LABELLED.contains(&name) {
            true => Column::categorical(name, vec!["no".into(), "yes".into()]),
            false => Column::continuous(name),
        };
        let place = |name: &str| self.columns.iter().position(|&own| own == name);
        let pairs = plan
            .gold
            .iter()
            .filter_map(|(gold, own)| Some(Pair { gold: place(gold)?, surrogate: place(own)? }));
        Ok(Schema::new(self.columns.iter().map(column).collect(), pairs.collect())?)
    }

    /// One study's fits: for each regression, one in each of the [`WAYS`].
    fn study(&self, plan: &Plan, replicate: u32) -> Result<Vec<[Fitted; WAYS.len()]>> {
        let sites = self.sites(replicate);
        let recorded = Vec::from_iter(sites.iter().map(|site| &site.recorded));
        let settings = Plan { seed: replicate.into(), ..plan.clone() }.settings();
        let mut learners = learners(recorded.iter().copied().cloned());
        let (model, evaluation) = federate(self.schema(plan)?, settings, &mut learners)?;
        let guessed = recorded.iter().map(|rows| best_guesses(&model, rows)).collect::<Result<Vec<_>>>()?;
        let tables = [recorded, guessed.iter().collect(), sites.iter().map(|site| &site.truth).collect()];
        let fits = plan.regression.iter().zip(evaluation.regressions).map(|(regression, analysis)| {
            let [complete, guessed, truth] =
                tables.each_ref().map(|sites| regression.fit_across(model.schema(), sites));
            Ok([analysis.pooled, complete?, analysis.naive, guessed?, truth?])
        });
        fits.collect()
    }

    fn lines(&self, replicates: u32, is_interactive: bool) -> Result<Vec<Line>> {
        let (plan, mut studies, mut lines) =
            (Plan::parse(self.plan, self.name)?, BTreeMap::new(), Vec::new());
        side_by_side(
            &Vec::from_iter(1..=replicates),
            is_interactive,
            |&replicate| Ok((replicate, self.study(&plan, replicate)?)),
            |(replicate, fits)| {
                studies.insert(replicate, fits);
                Ok(())
            },
        )?;
        let ways = shown_ways(&plan);
        for (number, (regression, truths)) in plan.regression.iter().zip(self.truths).enumerate() {
            for &(term, truth) in *truths {
                let name = format!("{}: {} on {term}", self.name, regression.outcome);
                for &(nth, way) in &ways {
                    let found =
                        studies.values().map(|fits| counterpart(&fits[number][0], &fits[number][nth], term));
                    let found = found
                        .collect::<Result<Vec<_>, _>>()
                        .map_err(|problem| anyhow!("{way}: {problem}"))?;
                    lines.push(Line::new(name.clone(), way, truth, &found));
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

impl Line {
    fn new(coefficient: String, way: &'static str, truth: f64, found: &[&Coefficient]) -> Self {
        let count = found.len() as f64;
        let mean = |value: &dyn Fn(f64, (f64, f64)) -> f64| {
            found.iter().map(|own| value(own.estimate / truth - 1.0, own.interval)).sum::<f64>() / count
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
    /// Simulates them. There are no lines if the tables are only written.
    pub fn run(&self, is_interactive: bool) -> Result<Coverage> {
        let mut lines = Vec::new();
        for own in SCENARIOS
            .iter()
            .filter(|own| self.only.is_empty() || self.only.iter().any(|name| name == own.name))
        {
            let Some(folder) = &self.write else {
                lines.extend(own.lines(self.replicates, is_interactive)?);
                continue;
            };
            std::fs::create_dir_all(folder).map_err(|error| files::explain("create", folder, &error))?;
            (1..=self.replicates).try_for_each(|replicate| own.write(replicate, folder))?;
        }
        Ok(Coverage(lines))
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(names) = self.0.iter().map(|own| own.coefficient.len()).max() else {
            return write!(f, "The tables are written.");
        };
        writeln!(
            f,
            "{:names$}  {:20}  {:>14}  {:>8}  {:>6}",
            "coefficient", "fit", "bias (its SE)", "coverage", "width"
        )?;
        self.0.iter().try_for_each(|Line { coefficient, way, bias, bias_error, coverage, width }| {
            let bias = format!("{:+.1}% ({:.1})", 100.0 * bias, 100.0 * bias_error);
            writeln!(
                f,
                "{coefficient:names$}  {way:20}  {bias:>14}  {:>7.1}%  {width:>6.3}",
                100.0 * coverage
            )
        })
    }
}
