//! The `site-agent` command.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::{ArgMatches, Args, FromArgMatches, Parser, Subcommand};
use htree_proto::failure::is_mistake;
use htree_site_agent::{
    Agent, Approvals, Extras, Input, Meter, ModelFiles, Outcome, Policy, alone, check, compute, impute,
    total_spent,
};
use htree_support::mistake;
use htree_support::program::{Completions, Logging, print, print_json, until_stopped};
use tracing::level_filters::LevelFilter;

const EXAMPLES: &str = "\
Examples:
  site-agent check --data local.csv                    how the file is read, and what would be sent
  site-agent --data local.csv --invite north.invite    join a study; the invite is needed once
  site-agent --data local.csv --stay                   stay up for questions and next studies
  site-agent approve local.state                       read what waits for this site's approval
  site-agent --data local.csv --alone                  no coordinator: this table only
  site-agent impute --model local.state/model.safetensors --data new.csv --out new.completed.csv";

/// Fills a hospital's table and corrects its badly measured columns. No row leaves this machine.
#[derive(Parser)]
#[command(name = "site-agent", version, after_help = EXAMPLES, args_conflicts_with_subcommands = true, subcommand_negates_reqs = true, arg_required_else_help = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    input: Option<Input>,
    #[command(flatten)]
    training: Training,
    #[command(flatten)]
    logging: Logging,
}

#[derive(Args)]
struct Training {
    /// The invite from the study's operator; needed once
    #[arg(long, value_name = "FILE", conflicts_with = "alone")]
    invite: Option<PathBuf>,
    /// Train on this table only, without a coordinator
    #[arg(long)]
    alone: bool,
    /// The plan for --alone; a study's plan comes from its coordinator
    #[arg(long, value_name = "FILE")]
    plan: Option<PathBuf>,
    /// Where the site's key, the model and the site file are kept [default: local.state or local.alone, beside the data]
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
    /// The completed table; the report goes beside it [default: local.completed.csv, beside the data]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Beside each column that had gaps, write NAME.filled: 1 where the cell was filled
    #[arg(long)]
    mark: bool,
    /// What this site is willing to send; it is remembered for later runs
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// How long to keep trying a coordinator that cannot be reached [default: a day]
    #[arg(long, value_name = "N", conflicts_with = "alone")]
    retry_seconds: Option<u64>,
    /// Approve and wait for the coordinator's next study, instead of using the last one's model
    #[arg(long, conflicts_with = "alone")]
    next_study: bool,
    /// Stay up for questions and next studies, until this is stopped
    #[arg(long, conflicts_with_all = ["alone", "retry_seconds"])]
    stay: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Show how a table is read and what would be sent, without a coordinator
    Check {
        #[command(flatten)]
        input: Input,
        /// The study's plan
        #[arg(long, value_name = "FILE")]
        plan: Option<PathBuf>,
        /// This site's policy
        #[arg(long, value_name = "FILE")]
        policy: Option<PathBuf>,
        /// The state folder, whose ledger says what private studies have spent [default: local.state, beside the data]
        #[arg(long, value_name = "DIR")]
        state: Option<PathBuf>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Complete a table with a trained model
    Impute {
        #[command(flatten)]
        stored: ModelFiles,
        #[command(flatten)]
        input: Input,
        /// The completed table
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
        #[command(flatten)]
        extras: Extras,
        /// Columns under its `never_use` are neither read nor filled [default: that of the model's state folder]
        #[arg(long, value_name = "FILE")]
        policy: Option<PathBuf>,
    },
    /// Read the questions and the next study that wait for this site, or decide on one
    Approve {
        /// The site's state folder
        state: PathBuf,
        /// The question to approve, or next-study [default: print all that wait]
        name: Option<String>,
        /// Refuse it instead
        #[arg(long, requires = "name")]
        refuse: bool,
    },
    /// Verify the log of all that this site has sent, and sum it up
    Audit(Audit),
    /// Print a completion script for a shell
    Completions(Completions),
}

/// The arguments of `audit`, which are the coordinator's too.
struct Audit {
    command: htree_proto::audit::Command,
    /// The log whose site's total follows the summary. Nothing may follow JSON.
    total_of: Option<PathBuf>,
}

impl FromArgMatches for Audit {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let total_of = matches.get_one("log").filter(|_| !matches.get_flag("json")).cloned();
        Ok(Self { command: FromArgMatches::from_arg_matches(matches)?, total_of })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|audit| *self = audit)
    }
}

impl Args for Audit {
    fn augment_args(command: clap::Command) -> clap::Command {
        htree_proto::audit::Command::augment_args(command)
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        htree_proto::audit::Command::augment_args_for_update(command)
    }
}

fn show(outcome: &Outcome) {
    let htree_site_agent::Traffic { sums, bytes_down, bytes_up, .. } = outcome.traffic;
    if sums > 0 {
        tracing::info!(target: "htree", "took part in {sums} sums: {:.1} MB received, {:.1} MB sent",
            bytes_down as f64 / 1e6,
            bytes_up as f64 / 1e6
        );
    }
    print(htree_report::evaluation_text(&outcome.evaluation));
    print(format!("{}{}", outcome.summary, outcome.files));
}

async fn train(input: Input, training: Training, meter: Meter) -> Result<()> {
    let Training { invite, plan, state, out, mark, policy, retry_seconds, next_study, stay, .. } = training;
    let defaults = Agent::new(input);
    let patience = retry_seconds.map_or(defaults.patience, Duration::from_secs);
    let agent =
        Agent { invite, state, out, mark, policy, patience, next_study, uses_proxy: true, ..defaults };
    if training.alone {
        compute(move || alone(&agent, plan.as_deref(), meter)).await?.map(|outcome| show(&outcome))
    } else if plan.is_some() {
        Err(mistake!(
            "a study's plan comes from its coordinator; leave out --plan, or add --alone to train on this table only"
        ))
    } else if stay {
        until_stopped(agent.run(true, meter, show)).await
    } else {
        agent.run(false, meter, show).await
    }
}

async fn run(command: Option<Command>, input: Option<Input>, training: Training, meter: Meter) -> Result<()> {
    match command {
        Some(Command::Check { input, plan, policy, state, json }) => {
            let policy = Policy::load(policy.as_deref())?;
            let findings =
                compute(move || check(&input, plan.as_deref(), &policy, state.as_deref())).await??;
            if json {
                print_json(&findings)?
            } else {
                print(&findings)
            }
            findings.verdict()?;
        }
        Some(Command::Impute { stored, input, out, extras, policy }) => {
            let (summary, used) =
                compute(move || impute(stored, &input, extras, policy.as_deref(), &out)).await??;
            print(format!("{summary}{used}"))
        }
        Some(Command::Approve { state, name, refuse }) => {
            let approvals = Approvals::open(&state)?;
            print(match name {
                Some(name) => approvals.decide(&name, refuse)?,
                None => approvals.list()?,
            })
        }
        Some(Command::Completions(completions)) => completions.print::<Cli>(),
        Some(Command::Audit(Audit { command, total_of })) => {
            command.run()?;
            total_of.as_deref().and_then(total_spent).into_iter().for_each(print);
        }
        None => {
            train(
                input.ok_or_else(|| mistake!("no table is named; give it with --data FILE"))?,
                training,
                meter,
            )
            .await?
        }
    }
    Ok(())
}

fn main() -> ExitCode {
    if let Some(ended) = htree_site_agent::serve_as_decoder() {
        return ended;
    }
    let Cli { command, input, training, logging } = Cli::parse();
    logging.run(
        LevelFilter::INFO,
        is_mistake,
        run(command, input, training, Meter::new(logging.is_interactive())),
    )
}
