//! The `simulator` command.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};
use htree_coordinator::results::REPORT;
use htree_proto::failure::is_mistake;
use htree_simulator::cohort::{Cohort, PLAN};
use htree_simulator::{Paper, SimulatedStudy, Trial, bench, coverage, demo};
use htree_support::program::{Completions, Logging, print, print_json};
use tokio::task::spawn_blocking;
use tracing::level_filters::LevelFilter;

const EXAMPLES: &str = "\
Examples:
  simulator demo
  simulator run --out results --plan study.toml north.csv south.csv
  simulator ask --out results review.toml north.csv south.csv
  simulator trial --data table.csv --site-column hospital
  simulator paper --out paper --replicates 5";

/// Runs a coordinator and several sites in one process, over gRPC and mutual TLS on loopback.
#[derive(Parser)]
#[command(name = "simulator", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logging: Logging,
}

#[derive(Subcommand)]
enum Command {
    /// Train on the paper's cohort over four sites, and compare the errors with the paper's
    Demo {
        /// Keep the tables, the model and the reports here
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
    },
    /// Train on your own tables, one per site
    Run {
        /// The folder for the model, the completed tables and the reports
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        /// The plan
        #[arg(long, value_name = "FILE")]
        plan: Option<PathBuf>,
        /// Every site's policy
        #[arg(long, value_name = "FILE")]
        policy: Option<PathBuf>,
        /// Train on all rows as one site: the reference that federation is judged against
        #[arg(long)]
        pooled: bool,
        /// Beside each column that had gaps, write NAME.filled: 1 where the cell was filled
        #[arg(long)]
        mark: bool,
        /// The tables; a site's name is its file's stem
        #[arg(value_name = "SITE.csv", required = true)]
        tables: Vec<PathBuf>,
    },
    /// Ask for further analyses of a study that `run` has finished; the results go to DIR/answers/NAME
    Ask {
        /// The folder of that study's results
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        /// The study's plan, for results of an earlier release [default: inferred from the model]
        #[arg(long, value_name = "FILE")]
        plan: Option<PathBuf>,
        /// Every site's policy [default: that of the study]
        #[arg(long, value_name = "FILE")]
        policy: Option<PathBuf>,
        /// The question, with the analysis sections of a plan; its stem is the question's NAME
        file: PathBuf,
        /// The tables as they now are; a site's name is its file's stem
        #[arg(value_name = "SITE.csv", required = true)]
        tables: Vec<PathBuf>,
    },
    /// See what federation would bring: cut one table into sites, hide cells, and compare the errors
    Trial(Box<Trial>),
    /// Reproduce the paper's study, with its three baselines, our default model and the Bayes limit
    Paper(Paper),
    /// Measure the bias and coverage of regressions over many simulated studies
    Coverage(coverage::Studies),
    /// Measure how often tests reject a true hypothesis and intervals hold the truth, over many simulated studies
    Inference(coverage::Inference),
    /// Time a training step on one thread, and a round without training
    Bench {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Time the step on Burn too, which a usual build does not optimise
        #[arg(long)]
        burn: bool,
    },
    /// Print a completion script for a shell
    Completions(Completions),
}

async fn run(command: Command, is_interactive: bool) -> Result<()> {
    match command {
        Command::Completions(completions) => completions.print::<Cli>(),
        Command::Demo { out } => {
            let _ = writeln!(
                std::io::stderr(),
                "Training on 6,400 simulated patients at four sites, over gRPC and mutual TLS."
            );
            let scratch = tempfile::tempdir()?;
            print(
                demo::run(
                    &Cohort::draw(0, 1.0),
                    PLAN,
                    out.as_deref().unwrap_or(scratch.path()),
                    is_interactive,
                )
                .await?,
            );
            print(out.map_or("Give --out DIR to keep the tables and reports.".into(), |out| {
                format!("Report: {}", out.join(REPORT).display())
            }));
        }
        Command::Trial(trial) => {
            let json = trial.json;
            let findings = spawn_blocking(move || trial.run()).await??;
            if json { print_json(&findings)? } else { print(findings) }
        }
        Command::Paper(paper) => print(spawn_blocking(move || paper.run(is_interactive)).await??),
        Command::Coverage(studies) => print(spawn_blocking(move || studies.run(is_interactive)).await??),
        Command::Inference(studies) => print(spawn_blocking(move || studies.run(is_interactive)).await??),
        Command::Bench { json, burn } => {
            let timings = bench::run(burn).await?;
            if json { print_json(&timings)? } else { print(timings) }
        }
        Command::Ask { out, plan, policy, file, tables } => {
            let study = SimulatedStudy { tables, plan, policy, out, mark: false, is_interactive };
            let (evaluation, folder) = study.ask(&file).await?;
            print(htree_report::answer_text(&evaluation));
            print(format!("Report: {}", folder.join(REPORT).display()));
        }
        Command::Run { out, plan, policy, pooled, mark, tables } => {
            let study = SimulatedStudy { tables, plan, policy, out, mark, is_interactive };
            let outcomes = if pooled { study.pool().await? } else { study.federate().await? };
            outcomes
                .iter()
                .take(1)
                .for_each(|(_, outcome)| print(htree_report::evaluation_text(&outcome.evaluation)));
            for (site, outcome) in &outcomes {
                print(format!("{site}: {}", outcome.summary));
                outcome.files.site.iter().for_each(|path| print(format!("Site file: {}", path.display())));
            }
            print(format!(
                "Model: {}\nReport: {}",
                study.model().display(),
                study.out.join(REPORT).display()
            ));
        }
    }
    Ok(())
}

fn main() -> ExitCode {
    if let Some(ended) = htree_site_agent::serve_as_decoder() {
        return ended;
    }
    let Cli { command, logging } = Cli::parse();
    // Several sites' logs in one stream would only confuse.
    let level = if matches!(command, Command::Paper(_) | Command::Coverage(_) | Command::Inference(_)) {
        LevelFilter::INFO
    } else {
        LevelFilter::WARN
    };
    logging.run(level, is_mistake, run(command, logging.is_interactive()))
}
