//! Work that needs no coordinator: training on this site's rows alone, and applying a model.

use std::path::{Path, PathBuf};

use anyhow::Result;
use htree_model::{Learner, Rows, Rule, Schema};
use htree_plan::Plan;
use htree_plan::columns;
use htree_proto::today;
use htree_report::Occasion;
use htree_support::files::{self, Access};
use htree_support::mistake;

use super::Site;
use crate::model_file::{ModelFiles, SITE};
use crate::output::{Extras, Outcome, Places, Summary, Trained, beside, check_writable, write_completed};
use crate::privacy::Policy;
use crate::progress::Meter;
use crate::read::Input;
use crate::state::{Memory, State};
use crate::table::{Binding, Loading, Table, TableSpec};

/// The columns that `tables` agree on, with the labels that `least` patients hold, and all their rows.
pub(super) fn load(tables: &[Table], plan: &Plan, least: u64) -> Result<(Schema, Rows)> {
    let names: Vec<String> = tables.iter().map(|table| table.path().display().to_string()).collect();
    let offers = tables.iter().map(|table| table.offers(least)).collect::<Result<Vec<_>>>()?;
    let (schema, warnings) =
        columns::agree(plan, names.iter().zip(&offers).map(|(name, offers)| (name.as_str(), &offers[..])))?;
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let mut loading = Loading::default();
    tables.iter().try_for_each(|table| loading.add_table(&Binding::new(table, &schema, 0)))?;
    let rows = loading.into_rows(schema.columns().len());
    Ok((schema, rows))
}

/// The rules that all `rows` keep. One table must show each by itself, or a column that a whole site lacks would pass for
/// one that does not apply there.
fn find_rules(tables: &[Table], schema: &Schema, rows: &Rows) -> Result<Vec<Rule>> {
    let bindings = Vec::from_iter(tables.iter().map(|table| Binding::new(table, schema, 0)));
    let mut found = bindings.first().map(|own| own.find_rules(rows)).unwrap_or_default();
    if bindings.len() > 1 && !found.is_empty() {
        let own =
            bindings.iter().map(|own| Ok(own.find_rules(&own.rows()?))).collect::<Result<Vec<_>>>()?.concat();
        found.retain(|rule| own.contains(rule));
    }
    Ok(found)
}

/// Trains on the rows of all `tables` as one site. Nothing is sent, so nothing is withheld.
fn train(tables: &[Table], plan: &Plan, mut meter: Meter) -> Result<Trained> {
    let (schema, rows) = load(tables, plan, 1)?;
    let found = find_rules(tables, &schema, &rows)?;
    let mut learner = Learner::new(rows, "alone").keeping_to(found);
    let (model, evaluation) = learner.fit_alone(schema, plan.settings(), |progress| meter.show(progress))?;
    Ok(Trained {
        site: learner.adapt(&model)?,
        model,
        evaluation,
        occasion: Occasion { date: today(), ..Occasion::default() },
    })
}

/// `site-agent --alone`, with the table, state folder, output and policy of a `site`.
pub fn alone(site: &Site, plan_file: Option<&Path>, meter: Meter) -> Result<Outcome> {
    let (input, policy) = (&site.input, site.policy.as_deref());
    let plan = &Plan::load(plan_file)?;
    let places_at = |out: Option<&Path>| Places::new(input, &[plan_file, policy], out, site.mark);
    let mut places = places_at(site.out.as_deref())?;
    if site.out.is_none() && places.hold_a_study(&input.data) {
        tracing::warn!(
            "a study's results lie beside the table and are kept, so these have `alone` in their names"
        );
        places = places_at(Some(&beside(&input.data, "alone.completed.csv")))?;
    }
    let policy = Policy::load(policy)?;
    let table = Table::open(input, &policy.spec_alone(plan))?;
    policy.misspelt(&table).for_each(|warning| tracing::warn!("{warning}"));
    let folder = site.state.clone().unwrap_or_else(|| beside(&input.data, "alone"));
    if State::exists(&folder) {
        return Err(mistake!(
            "{} belongs to a study, whose model would be overwritten; choose another --state",
            folder.display()
        ));
    }
    let (trained, stored) = (train(std::slice::from_ref(&table), plan, meter)?, ModelFiles::within(&folder));
    files::create_folder(&folder, Access::Owner)?;
    files::write(&stored.model, trained.model.to_bytes()?, Access::Like(&[table.path()]))?;
    files::write(&folder.join(SITE), trained.site.to_bytes()?, Access::Like(&[table.path()]))?;
    places.write(&table, trained, stored)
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
    let places = sites
        .iter()
        .map(|(input, [out, _])| Places::new(input, &[], Some(out), mark))
        .collect::<Result<Vec<_>>>()?;
    let tables = sites
        .iter()
        .map(|(input, _)| Table::open(input, &TableSpec::of_plan(plan)))
        .collect::<Result<Vec<_>>>()?;
    let (trained, inputs) = (train(&tables, plan, meter)?, Vec::from_iter(tables.iter().map(Table::path)));
    files::write(model_file, trained.model.to_bytes()?, Access::Like(&inputs))?;
    let (adaptation, mut outcomes) = (trained.site.to_bytes()?, Vec::new());
    for ((places, table), (_, [_, site_file])) in places.iter().zip(&tables).zip(sites) {
        // It describes the patients of all tables.
        files::write(site_file, &adaptation, Access::Like(&inputs))?;
        let stored = ModelFiles { model: model_file.to_owned(), site: Some(site_file.clone()) };
        outcomes.push(places.write(table, trained.clone(), stored)?);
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
    let stored = stored.found();
    check_writable(out, &Vec::from_iter(input.files().chain(stored.paths()).chain(policy)))?;
    let (model, warnings) = stored.load()?;
    let policy = match policy {
        Some(given) => Policy::load(Some(given))?,
        None => Policy::remembered(&Memory::read(stored.model.parent().unwrap_or(Path::new("")))?)?
            .unwrap_or_default(),
    };
    let table = Table::open(input, &policy.spec_of_model(model.schema()))?;
    let mut summary = write_completed(&table, &model, extras, out, |_| ())?;
    summary.warnings.extend(warnings.into_iter().chain(policy.misspelt(&table)));
    Ok((summary, stored))
}
