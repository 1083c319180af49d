//! A program's start and end: logging, signals and the exit code.

use std::io::{IsTerminal, Write};
use std::process::ExitCode;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, anyhow};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::failure::{printable, steers_terminal};

/// A round allocates and frees megabytes, which the system's allocator hands back to the kernel each time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The exit code of a failure that the user's input or settings caused.
const MISTAKE_EXIT_CODE: u8 = 2;

/// The logging flags of every program.
#[derive(clap::Args)]
pub struct Logging {
    /// Write logs as JSON, one object a line
    #[arg(long, global = true, help_heading = "Logging")]
    json_logs: bool,
    /// Log progress round by round
    #[arg(short, long, global = true, help_heading = "Logging")]
    verbose: bool,
}

impl Logging {
    /// Whether a person is watching, so that a progress bar is welcome.
    pub fn is_interactive(&self) -> bool {
        !self.json_logs && !self.verbose && std::io::stderr().is_terminal()
    }

    /// Runs a program, logging at `level` unless more is asked for. It exits with code 2 if it fails
    /// and `is_mistake` holds of the error.
    pub fn run(
        &self,
        level: LevelFilter,
        is_mistake: fn(&anyhow::Error) -> bool,
        main: impl Future<Output = Result<()>>,
    ) -> ExitCode {
        // Libraries stay silent: their logs are not vetted for secrets.
        let filter =
            Targets::new().with_target("htree", if self.verbose { LevelFilter::DEBUG } else { level });
        let layer = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
        let layer = if self.json_logs {
            layer.json().boxed()
        } else {
            layer.with_ansi(std::io::stderr().is_terminal()).without_time().boxed()
        };
        tracing_subscriber::registry().with(layer).with(filter).init();

        let Err(error) = until_signalled(main) else { return ExitCode::SUCCESS };
        let text = printable(&format!("{error:#}"));
        if self.json_logs {
            tracing::error!("{text}");
        } else {
            let _ = writeln!(std::io::stderr(), "error: {text}");
        }
        if is_mistake(&error) { ExitCode::from(MISTAKE_EXIT_CODE) } else { ExitCode::FAILURE }
    }
}

/// The arguments of every program's `completions`.
#[derive(clap::Args)]
pub struct Completions {
    /// The shell
    shell: clap_complete::Shell,
}

impl Completions {
    /// Prints the script for the program that `P` describes.
    pub fn print<P: clap::CommandFactory>(&self) {
        let (mut command, mut script) = (P::command(), Vec::new());
        let name = command.get_name().to_owned();
        clap_complete::generate(self.shell, &mut command, name, &mut script);
        let _ = std::io::stdout().write_all(&script);
    }
}

/// Whether the program's work is done, so that a signal to stop is no failure.
static MAY_STOP: AtomicBool = AtomicBool::new(false);

/// Runs `work` that has no end of its own. From here on, stopping the program is no failure.
pub async fn until_stopped(work: impl Future<Output = Result<()>>) -> Result<()> {
    MAY_STOP.store(true, Relaxed);
    work.await
}

/// Runs `main` until it ends or the process is told to stop, and then removes unfinished files.
fn until_signalled(main: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(async {
        tokio::select! {
            biased;
            signalled = signal() => match signalled {
                Ok(()) if MAY_STOP.load(Relaxed) => Ok(()),
                Ok(()) => Err(anyhow!("stopped on request; run the same command again to carry on")),
                Err(error) => Err(error.into()),
            },
            outcome = main => outcome,
        }
    });
    // A computation in progress holds nothing that cannot be made again.
    runtime.shutdown_background();
    crate::files::remove_drafts();
    outcome
}

/// Waits for Ctrl-C, or on Unix for SIGTERM.
async fn signal() -> std::io::Result<()> {
    #[cfg(unix)]
    {
        let mut terminate = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
        tokio::select! {
            interrupted = tokio::signal::ctrl_c() => interrupted,
            _ = terminate.recv() => Ok(()),
        }
    }
    #[cfg(not(unix))]
    tokio::signal::ctrl_c().await
}

/// Writes a result to standard output. A reader that has gone away is no error.
pub fn print(text: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{}", printable(text.to_string().trim_end()));
}

/// Writes a result as JSON. What could steer a terminal is escaped the way JSON does it.
pub fn print_json(value: &impl serde::Serialize) -> Result<()> {
    let escaped = |character: char| match steers_terminal(character) {
        true => format!("\\u{:04x}", u32::from(character)),
        false => character.to_string(),
    };
    print(serde_json::to_string_pretty(value)?.chars().map(escaped).collect::<String>());
    Ok(())
}
