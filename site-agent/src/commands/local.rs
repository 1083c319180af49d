//! Work that needs no coordinator: training on this site's rows alone, and applying a model.

use std::path::Path;

use anyhow::Result;
use htree_model::{Evaluation, Fit, Model, Rows};
use htree_proto::columns;
use htree_proto::plan::Plan;
use htree_support::files::{self, Access};
use htree_support::mistake;

use crate::model_file::{MODEL, load_model};
use crate::output::{Extras, Outcome, Places, Summary, beside, check_writable, write_completed};
use crate::progress::Meter;
use crate::read::Input;
use crate::state::State;
use crate::table::{Binding, Rules, Table};

/// Trains on the rows of all `tables` as one site. Nothing is sent, so nothing is withheld.
fn fit(tables: &[Table], plan: &Plan, mut meter: Meter) -> Result<(Model, Evaluation)> {
    let names: Vec<String> = tables.iter().map(|table| table.path().display().to_string()).collect();
    let offers = tables.iter().map(|table| table.offers(1)).collect::<Result<Vec<_>>>()?;
    let (schema, warnings) =
        columns::agree(plan, names.iter().zip(&offers).map(|(name, offers)| (name.as_str(), &offers[..])))?;
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let mut cells = Vec::new();
    for table in tables {
        Binding::new(table, &schema, 0).load(&mut cells)?;
    }
    let rows = Rows::new(schema.columns().len(), cells);
    Ok(Fit::alone(schema, plan.settings(), rows, |progress| meter.show(progress))?)
}

/// `site-agent --alone`.
pub fn alone(
    input: &Input,
    plan_file: Option<&Path>,
    state: Option<&Path>,
    out: Option<&Path>,
    meter: Meter,
) -> Result<Outcome> {
    let (plan, places) = (&Plan::load(plan_file)?, Places::new(input, &[plan_file], out)?);
    let table = Table::open(input, &Rules::Plan(plan, &[]))?;
    let folder = state.map_or_else(|| beside(&input.data, "alone"), Path::to_owned);
    if State::exists(&folder) {
        return Err(mistake!(
            "{} belongs to a study, whose model would be overwritten; choose another --state",
            folder.display()
        ));
    }
    let (model, evaluation) = fit(std::slice::from_ref(&table), plan, meter)?;
    files::create_folder(&folder, Access::Owner)?;
    files::write(&folder.join(MODEL), model.to_bytes()?, Access::Like(&[table.path()]))?;
    places.write(&table, &model, folder.join(MODEL), evaluation)
}

/// Trains one model on several tables put together, and completes each into the path given with it.
pub fn pooled(
    sites: &[(Input, &Path)],
    plan: &Plan,
    model_file: &Path,
    meter: Meter,
) -> Result<Vec<Outcome>> {
    let places =
        sites.iter().map(|(input, out)| Places::new(input, &[], Some(out))).collect::<Result<Vec<_>>>()?;
    let tables = sites
        .iter()
        .map(|(input, _)| Table::open(input, &Rules::Plan(plan, &[])))
        .collect::<Result<Vec<_>>>()?;
    let (model, evaluation) = fit(&tables, plan, meter)?;
    files::write(
        model_file,
        model.to_bytes()?,
        Access::Like(&Vec::from_iter(tables.iter().map(Table::path))),
    )?;
    places
        .iter()
        .zip(&tables)
        .map(|(places, table)| places.write(table, &model, model_file.to_owned(), evaluation.clone()))
        .collect()
}

/// `site-agent impute`.
pub fn impute(model_file: &Path, input: &Input, extras: Extras, out: &Path) -> Result<Summary> {
    check_writable(out, &Vec::from_iter(input.files().chain([model_file])))?;
    let model = load_model(model_file)?;
    write_completed(&Table::open(input, &Rules::of_model(model.schema()))?, &model, extras, out, |_| ())
}
