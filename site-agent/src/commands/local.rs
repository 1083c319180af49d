//! Work that needs no coordinator: training on this site's rows alone, and applying a model.

use std::path::{Path, PathBuf};

use anyhow::Result;
use htree_model::{Learner, Rows, Schema};
use htree_plan::Plan;

use htree_proto::today;
use htree_report::Occasion;
use htree_support::files::{self, Access};
use htree_support::mistake;
use htree_table::{Table, TableSpec, agree_on_schema, encode_rows, find_rules};

use super::agent::Agent;
use super::flags::{Extras, Input};
use crate::model_file::{ModelFiles, SITE};
use crate::output::{Outcome, ResultFiles, Summary, Trained, beside, check_writable};
use crate::privacy::Policy;
use crate::progress::Meter;
use crate::state::{Memory, StateFolder};

/// The columns that `tables` agree on, and all their rows.
pub(super) fn load(tables: &[Table], plan: &Plan) -> Result<(Schema, Rows)> {
    let (schema, warnings) = agree_on_schema(tables, plan)?;
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let rows = encode_rows(tables, &schema)?;
    Ok((schema, rows))
}

/// Trains on the rows of all `tables` as one site. Nothing is sent, so nothing is withheld.
fn train(tables: &[Table], plan: &Plan, mut meter: Meter) -> Result<Trained> {
    let (schema, rows) = load(tables, plan)?;
    let found = find_rules(tables, &schema, &rows)?;
    let mut learner = Learner::new(rows, "alone").keeping_to(found);
    let (model, evaluation) = learner.fit_alone(schema, plan.settings(), |progress| meter.show(progress))?;
    Ok(Trained {
        list: learner.take_validation_list().map(|list| (list, 0)),
        own_estimates: learner.take_own_estimates(),
        site: learner.adapt(&model)?,
        model,
        evaluation,
        caveats: Vec::new(),
        occasion: Occasion { date: today(), ..Occasion::default() },
    })
}

/// `site-agent --alone`, with the table, state folder, output and policy of an `agent`.
pub fn alone(agent: &Agent, plan_file: Option<&Path>, meter: Meter) -> Result<Outcome> {
    let (input, policy) = (&agent.input.table_file(), agent.policy.as_deref());
    let plan = &Plan::load(plan_file)?;
    let results_at = |out: Option<&Path>| ResultFiles::new(input, &[plan_file, policy], out, agent.mark);
    let mut results = results_at(agent.out.as_deref())?;
    if agent.out.is_none() && results.hold_a_study() {
        tracing::warn!(
            "a study's results lie beside the table and are kept, so these have `alone` in their names"
        );
        results = results_at(Some(&beside(&input.path, "alone.completed.csv")))?;
    }
    let policy = Policy::load(policy)?;
    let table = Table::open(input, &policy.spec_alone(plan))?;
    policy.misspelt(&table).for_each(|warning| tracing::warn!("{warning}"));
    let folder = agent.state.clone().unwrap_or_else(|| beside(&input.path, "alone"));
    if StateFolder::exists(&folder) {
        return Err(mistake!(
            "{} belongs to a study, whose model would be overwritten; choose another --state",
            folder.display()
        ));
    }
    let (trained, stored) = (train(std::slice::from_ref(&table), plan, meter)?, ModelFiles::within(&folder));
    files::create_folder(&folder, Access::Owner)?;
    files::write(&stored.model, trained.model.to_bytes()?, Access::Like(&[&input.path]))?;
    files::write(&folder.join(SITE), trained.site.to_bytes()?, Access::Like(&[&input.path]))?;
    results.write(&table, trained, stored)
}

/// Trains one model on several tables put together. Each comes with the paths of its completed table and its
/// copy of the site file.
pub fn pooled(
    sites: &[(Input, [PathBuf; 2])],
    plan: &Plan,
    model_file: &Path,
    mark: bool,
    meter: Meter,
) -> Result<Vec<Outcome>> {
    let results = sites
        .iter()
        .map(|(input, [out, _])| ResultFiles::new(&input.table_file(), &[], Some(out), mark))
        .collect::<Result<Vec<_>>>()?;
    let tables = sites
        .iter()
        .map(|(input, _)| Table::open(&input.table_file(), &TableSpec::of_plan(plan)))
        .collect::<Result<Vec<_>>>()?;
    let mut trained = train(&tables, plan, meter)?;
    let inputs = Vec::from_iter(sites.iter().map(|(input, _)| input.data.as_path()));
    files::write(model_file, trained.model.to_bytes()?, Access::Like(&inputs))?;
    let (adaptation, mut outcomes) = (trained.site.to_bytes()?, Vec::new());
    for ((results, table), (_, [_, site_file])) in results.iter().zip(&tables).zip(sites) {
        // It describes the patients of all tables.
        files::write(site_file, &adaptation, Access::Like(&inputs))?;
        let stored = ModelFiles { model: model_file.to_owned(), site: Some(site_file.clone()) };
        outcomes.push(results.write(table, trained.clone(), stored)?);
        trained.list.iter_mut().for_each(|(_, first_row)| *first_row += table.row_count());
    }
    Ok(outcomes)
}

/// `site-agent impute`. Returns the files that were used, too. Without a `policy`, a model in a state folder has that site's.
pub fn impute(
    stored: ModelFiles,
    input: &Input,
    extras: Extras,
    policy: Option<&Path>,
    out: &Path,
) -> Result<(Summary, ModelFiles)> {
    let (stored, input) = (stored.found(), &input.table_file());
    check_writable(out, &Vec::from_iter(input.files().chain(stored.paths()).chain(policy)))?;
    let (model, warnings) = stored.load()?;
    let policy = match policy {
        Some(given) => Policy::load(Some(given))?,
        None => Policy::remembered(&Memory::read(stored.model.parent().unwrap_or(Path::new("")))?)?
            .unwrap_or_default(),
    };
    let table = Table::open(input, &policy.spec_of_model(model.schema()))?;
    let mut summary = Summary::new(table.complete_to_file(&model, extras.into(), out, None)?, out);
    summary.warnings.extend(warnings.into_iter().chain(policy.misspelt(&table)));
    Ok((summary, stored))
}
