//! The `audit` command of both programs.

use std::path::PathBuf;

use anyhow::Result;
use htree_support::program::{print, print_json};

/// The arguments of `audit`.
#[derive(clap::Args)]
pub struct Command {
    /// The log, or the study or state folder that holds it
    log: PathBuf,
    /// A hash that an earlier run printed; it shows whether the log was cut since
    #[arg(long, value_name = "HASH", value_parser = parse_hash)]
    head: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn parse_hash(text: &str) -> Result<String, &'static str> {
    crate::is_digest(text).then(|| text.to_lowercase()).ok_or("give all 64 hexadecimal digits")
}

impl Command {
    /// Verifies the log, and prints its summary.
    pub fn run(&self) -> Result<()> {
        let summary = super::verify(&self.log, self.head.as_deref())?;
        if self.json {
            return print_json(&summary);
        }
        print(summary);
        Ok(())
    }
}
