//! The `coordinator` command.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::{Parser, Subcommand};
use htree_coordinator::{Archived, Folder, Server, StudyStatus, results, serve_status_page};
use htree_proto::failure::is_mistake;
use htree_proto::identity::SiteName;
use htree_support::program::{Completions, Logging, print, print_json, until_stopped};
use tracing::level_filters::LevelFilter;

const EXAMPLES: &str = "\
Examples:
  coordinator init study --host study.example.org
  coordinator invite study north --out north.invite
  coordinator serve study --http 8080
  coordinator status study
  coordinator ask study review.toml";

/// Runs a study in which hospitals train one model together, without sharing a row.
#[derive(Parser)]
#[command(name = "coordinator", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logging: Logging,
}

#[derive(Subcommand)]
enum Command {
    /// Make a study folder, with its keys and its plan
    Init {
        /// The study folder
        dir: PathBuf,
        /// A name or IP address by which sites reach this machine; invites use the first
        #[arg(long = "host", value_name = "NAME_OR_IP", default_values = ["127.0.0.1", "localhost"])]
        hosts: Vec<String>,
        /// The port that sites connect to
        #[arg(long, value_name = "N", default_value_t = 7443, value_parser = clap::value_parser!(u16).range(1..))]
        port: u16,
        /// A plan to copy, instead of the commented one
        #[arg(long, value_name = "FILE")]
        plan: Option<PathBuf>,
    },
    /// Add a site, and write the file with which it enrols
    Invite {
        /// The study folder
        dir: PathBuf,
        /// The site's name
        site: SiteName,
        /// Where to write the invite [default: SITE.invite]
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
        /// How long the invite can be used
        #[arg(long, value_name = "HOURS", default_value_t = 14 * 24)]
        valid_hours: u32,
    },
    /// Run or resume the study, and answer its open questions
    Serve {
        /// The study folder
        dir: PathBuf,
        /// Where to listen [default: the study's port, on every address unless its hosts are all loopback]
        #[arg(long, value_name = "ADDR")]
        listen: Option<SocketAddr>,
        /// Serve a read-only status page, /healthz and /metrics here; a port alone means loopback
        #[arg(long, value_name = "ADDR", value_parser = http_address)]
        http: Option<SocketAddr>,
        /// When the study is done, keep the page up until this is stopped
        #[arg(long, requires = "http")]
        keep_page: bool,
        /// Stay up for questions, late sites and next studies, until this is stopped
        #[arg(long)]
        stay: bool,
    },
    /// Ask for further analyses of the finished study; the results go to DIR/answers/NAME
    Ask {
        /// The study folder
        dir: PathBuf,
        /// The question, with the analysis sections of a plan; its stem is the question's NAME
        file: PathBuf,
    },
    /// End a question that has not been answered yet
    Withdraw {
        /// The study folder
        dir: PathBuf,
        /// The question's name
        name: String,
    },
    /// Show how far the study has come, and the state of each site and question
    Status {
        /// The study folder
        dir: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Serve the status page here until this is stopped, also for a finished study
        #[arg(long, value_name = "ADDR", value_parser = http_address, conflicts_with = "json")]
        http: Option<SocketAddr>,
    },
    /// Shut a site out at once
    Revoke {
        /// The study folder
        dir: PathBuf,
        /// The site's name
        site: SiteName,
    },
    /// Verify the study's audit log, and sum it up
    Audit(htree_proto::audit::Command),
    /// Put the study away under DIR/earlier, so that a new one can run with the same sites
    Next {
        /// The study folder
        dir: PathBuf,
    },
    /// Print a completion script for a shell
    Completions(Completions),
}

/// Parses the value of `--http`. A port alone means that port on loopback.
fn http_address(text: &str) -> Result<SocketAddr, &'static str> {
    let port = text.trim_start_matches("localhost").trim_start_matches(':').parse::<u16>();
    let address = port.map(|port| (Ipv4Addr::LOCALHOST, port).into()).or_else(|_| text.parse());
    address.map_err(|_| "give a port, such as 8080, or an IP address and a port, such as 0.0.0.0:8080")
}

/// A span of hours as "14 days" or "1 hour".
fn hours_in_words(hours: u32) -> String {
    let (count, unit) =
        if hours > 0 && hours.is_multiple_of(24) { (hours / 24, "day") } else { (hours, "hour") };
    format!("{count} {unit}{}", if count == 1 { "" } else { "s" })
}

/// Stores a question, and waits for its answer for as long as `serve` is running.
async fn ask(dir: &Path, file: &Path) -> Result<()> {
    let folder = Folder::open(dir)?;
    let asked = folder.ask(file)?;
    let was_answered = folder.answer_to(&asked)?.is_some();
    folder.await_answer(&asked).await?;
    let Some(evaluation) = folder.answer_to(&asked)? else {
        print(format!(
            "The question {:?} is stored, but `serve` is not running. Start `coordinator serve {}`, and then have each site run its agent. The results will be in {}.",
            asked.name.as_str(),
            dir.display(),
            folder.answer_path(&asked.name).display()
        ));
        return Ok(());
    };
    print(htree_report::answer_text(&evaluation));
    if was_answered {
        print(
            "This question was answered earlier. To ask it of the tables as they now are, give its file another name.",
        );
    }
    print(format!("Report: {}", folder.answer_path(&asked.name).join(results::REPORT).display()));
    Ok(())
}

async fn run(command: Command) -> Result<()> {
    match command {
        Command::Completions(completions) => completions.print::<Cli>(),
        Command::Init { dir, hosts, port, plan } => {
            let folder = Folder::init(&dir, &hosts, port, plan.as_deref())?;
            let reach = if folder.listen_address().ip().is_loopback() {
                format!(", from this machine only (see `hosts` in {})", folder.settings_path().display())
            } else {
                String::new()
            };
            print(format!("Sites will connect to {} on port {port}{reach}.", hosts[0]));
            print(format!("The authority's fingerprint: {}", folder.fingerprint()?));
            print(format!(
                "Edit {}, then add each site with `coordinator invite {} SITE`.",
                folder.plan_path().display(),
                dir.display()
            ));
        }
        Command::Invite { dir, site, out, valid_hours } => {
            let out = out.unwrap_or_else(|| format!("{site}.invite").into());
            let folder = Folder::open(&dir)?;
            folder.invite(&site, Duration::from_secs(3600 * u64::from(valid_hours)), &out)?;
            print(format!(
                "Send {} to {site} privately. It works once, within {}.",
                out.display(),
                hours_in_words(valid_hours)
            ));
            print(format!(
                "The authority's fingerprint: {}\nThe site's agent logs it too, so you can compare them by telephone.",
                folder.fingerprint()?
            ));
        }
        Command::Serve { dir, listen, http, keep_page, stay } => {
            let folder = Folder::open(&dir)?;
            let server = Server::open(folder.clone(), stay)?;
            let port = Server::bind(listen.unwrap_or_else(|| folder.listen_address()))?;
            let http = http.map(Server::bind).transpose()?;
            let kept_page_port = http.as_ref().filter(|_| keep_page).map(Server::duplicate).transpose()?;
            if stay {
                return until_stopped(async { server.serve(port, http).await.map(drop) }).await;
            }
            let evaluation = server.serve(port, http).await?;
            print(htree_report::evaluation_text(&evaluation));
            print(format!(
                "Model: {}\nReport: {}",
                folder.path(results::MODEL).display(),
                folder.path(results::REPORT).display()
            ));
            if let Some(port) = kept_page_port {
                until_stopped(serve_status_page(folder, port)).await?;
            }
        }
        Command::Ask { dir, file } => ask(&dir, &file).await?,
        Command::Withdraw { dir, name } => {
            Folder::open(&dir)?.withdraw(&name)?;
            print(format!("{name} is withdrawn."));
        }
        Command::Status { dir, http: Some(address), .. } => {
            until_stopped(serve_status_page(Folder::open(&dir)?, Server::bind(address)?)).await?
        }
        Command::Status { dir, json, .. } => {
            let status = StudyStatus::read(&Folder::open(&dir)?)?;
            if json { print_json(&status)? } else { print(status) }
        }
        Command::Revoke { dir, site } => {
            Folder::open(&dir)?.revoke(&site)?;
            print(format!("{site} is revoked."));
        }
        Command::Audit(audit) => audit.run()?,
        Command::Next { dir } => {
            let Archived { path, is_served } = Folder::open(&dir)?.archive()?;
            let next = match is_served {
                true => {
                    "`serve` goes on with the plan as it now is, and each site decides on it by its policy."
                }
                false => {
                    "Edit the plan and run `serve`; sites join with `site-agent --data FILE --next-study`."
                }
            };
            print(format!("The last study is in {}. {next}", path.display()));
        }
    }
    Ok(())
}

fn main() -> ExitCode {
    let Cli { command, logging } = Cli::parse();
    logging.run(LevelFilter::INFO, is_mistake, run(command))
}
