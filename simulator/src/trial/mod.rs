//! `simulator trial`: what federation would bring, on one table of the user's own.

mod partition;
mod scores;

use std::path::PathBuf;

use anyhow::{Context, Result};
use htree_model::{Learner, Model, Rows, Site};
use htree_plan::Plan;
use htree_site_agent::{Input, encode};
use htree_support::files::{self, Access};

use crate::in_memory::{completed_cells, federate, learners};
use partition::{Assignment, HiddenShares, SiteRows, TrialSites};
pub use scores::Findings;

/// Cuts one table into sites, hides cells, and compares three ways to fill them.
#[derive(clap::Args)]
pub struct Trial {
    #[command(flatten)]
    input: Input,
    /// The column that names each row's site
    #[arg(long, value_name = "NAME", conflicts_with = "sites")]
    site_column: Option<String>,
    /// Without such a column: deal the rows out to so many sites at random
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u16).range(2..=256))]
    sites: u16,
    /// The share of recorded cells to hide
    #[arg(long, value_name = "SHARE", default_value_t = 0.15, value_parser = parse_share)]
    hide: f64,
    /// The same for gold columns [default: as --hide]
    #[arg(long, value_name = "SHARE", value_parser = parse_share)]
    hide_gold: Option<f64>,
    /// The plan
    #[arg(long, value_name = "FILE")]
    plan: Option<PathBuf>,
    /// Seeds the cut, the hiding and the training [default: the plan's]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Write the cells as they were shown and as they are, for other imputers to try
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

fn parse_share(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|&share| share > 0.0 && share < 1.0)
        .ok_or("give a number between 0 and 1, such as 0.15")
}

/// The `rows`, completed by `model` as their `site` adapts it.
fn completed(model: &Model, site: Site, rows: &Rows) -> Result<Vec<f32>> {
    completed_cells(&site.adapt(model.clone())?, rows)
}

impl Trial {
    /// Runs the trial in memory, so that no cell is written unless that is asked for.
    pub fn run(&self) -> Result<Findings> {
        let plan = Plan::load(self.plan.as_deref())?;
        let mut settings = plan.settings();
        settings.seed = self.seed.unwrap_or(settings.seed);
        let (schema, rows, sites) = encode(&self.input, &plan, self.site_column.as_deref())?;
        let assignment = if self.site_column.is_some() {
            Assignment::Named(sites)
        } else {
            Assignment::Random(self.sites)
        };
        let hidden = HiddenShares { gold: self.hide_gold.unwrap_or(self.hide), others: self.hide };
        let partition = TrialSites::new(schema, &rows, assignment, &hidden, settings.seed)?;
        if let Some(folder) = &self.out {
            let access = Access::Like(&[&self.input.data]);
            files::create_folder(folder, access)?;
            for (name, text) in partition.files()? {
                let path = folder.join(name);
                if files::is_same_file(&path, &self.input.data) {
                    return Err(htree_support::mistake!(
                        "{} is the input; choose another --out",
                        path.display()
                    ));
                }
                files::write(&path, text, access)?;
            }
        }

        let mut sites = learners(partition.parts.iter().map(|part| part.shown.clone()));
        let (shared, _) = federate(partition.schema.clone(), settings.clone(), &mut sites)?;
        let fill = |(SiteRows { name, shown, .. }, site): (&SiteRows, &mut Learner)| {
            let mut alone = Learner::new(shown.clone(), "alone");
            let (local, _) = alone
                .fit_alone(partition.schema.clone(), settings.clone(), |_| ())
                .with_context(|| format!("at site {name:?} alone"))?;
            let adapted = match settings.privacy {
                Some(_) => site.fit_beside(&shared, partition.schema.clone(), settings.clone(), |_| ())?,
                None => site.adapt(&shared)?,
            };
            Ok([completed(&shared, adapted, shown)?, completed(&local, alone.adapt(&local)?, shown)?])
        };
        let filled: Vec<_> = partition.parts.iter().zip(&mut sites).map(fill).collect::<Result<_>>()?;
        Ok(Findings::new(&partition, &filled))
    }
}
