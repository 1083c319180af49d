//! `simulator paper`: the study of the paper's sections 5 and 6, and its open questions.

mod figures;
mod methods;
mod replicates;
mod spread;
mod tables;

use std::path::PathBuf;

use anyhow::{Context, Result};
use htree_support::files::{self, Access};
use htree_support::mistake;
use maud::html;

use crate::cohort::Score;
use crate::parallel::run_in_parallel;
use methods::{Method, OpenQuestion};
use replicates::Replicates;

/// The arguments of `simulator paper`.
#[derive(clap::Args)]
pub struct Paper {
    /// The folder for replicates.csv and report.html; what it already holds is not run again
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// How many cohorts to draw
    #[arg(long, value_name = "R", default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    replicates: u32,
    /// Also answer these open questions
    #[arg(long, value_name = "QUESTION", value_delimiter = ',')]
    with: Vec<OpenQuestion>,
    /// Run only this kind, or KIND/VARIANT, as replicates.csv names it; may be repeated
    #[arg(long, value_name = "METHOD")]
    only: Vec<String>,
}

impl Paper {
    fn methods(&self) -> Result<Vec<Method>> {
        let mut methods = methods::all();
        methods.retain(|method| method.question.is_none_or(|question| self.with.contains(&question)));
        let is_called = |method: &Method, name: &String| method.kind == name || method.name() == *name;
        if let Some(name) =
            self.only.iter().find(|name| !methods.iter().any(|method| is_called(method, name)))
        {
            let known: Vec<String> = methods.iter().map(Method::name).collect();
            return Err(mistake!(
                "there is no method {name:?}; choose from {known:?}, or add its question with --with"
            ));
        }
        methods.retain(|method| self.only.is_empty() || self.only.iter().any(|name| is_called(method, name)));
        Ok(methods)
    }

    /// Runs what is not yet done, writes the results, and returns the headline figures.
    pub fn run(&self, is_interactive: bool) -> Result<String> {
        let (methods, table, report) =
            (self.methods()?, self.out.join("replicates.csv"), self.out.join("report.html"));
        files::create_folder(&self.out, Access::Usual)?;
        let _lock = files::try_lock(&self.out.join("lock"))?.ok_or_else(|| {
            mistake!(
                "another study is running in {}; wait for it, or choose another --out",
                self.out.display()
            )
        })?;
        let stored = files::read_if_present(&table)?.map(|text| Replicates::parse(&text)).transpose();
        let mut done = stored
            .map_err(|error| {
                mistake!(
                    "cannot resume from {}: {error}; move it away, or choose another --out",
                    table.display()
                )
            })?
            .unwrap_or_default();

        let fits =
            (1..=self.replicates).flat_map(|replicate| methods.iter().map(move |method| (method, replicate)));
        let fits: Vec<_> = fits.filter(|&(method, replicate)| !done.has(method, replicate)).collect();
        tracing::info!("{} fits to do", fits.len());
        let work = |&(method, replicate): &(&Method, u32)| {
            let cohort = method.cohort(replicate);
            let estimates = method
                .estimates(&cohort, replicate)
                .with_context(|| format!("{}, replicate {replicate}", method.name()))?;
            Ok((
                method.clone(),
                replicate,
                Score::all().map(|score| score.of(&estimates, &cohort.test)).collect(),
            ))
        };
        run_in_parallel(&fits, is_interactive, work, |(method, replicate, scores)| {
            done.insert(&method, replicate, scores);
            files::write(&table, done.to_csv()?, Access::Usual)
        })?;

        let mut shown = methods::all();
        shown.retain(|method| done.count(method) > 0);
        let main_study: Vec<Method> =
            shown.iter().filter(|method| method.question.is_none()).cloned().collect();
        let content = html! {
            (tables::main_study(&main_study, &done, &Replicates::published()?)) (figures::all(&main_study, &done)) (tables::questions(&shown, &done))
        };
        let subtitle = "Simulated cohorts of 8,000 subjects; errors on the 1,600 test subjects of each";
        files::write(
            &report,
            htree_report::page("The HTree-VAE study", subtitle, None, &content),
            Access::Usual,
        )?;
        Ok(format!(
            "{}Replicates: {}\nReport: {}",
            tables::text(&shown, &done),
            table.display(),
            report.display()
        ))
    }
}
