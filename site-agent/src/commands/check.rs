//! `site-agent check`: how a file is read, and what would be sent. It needs no coordinator.

use std::path::Path;

use anyhow::Result;
use htree_model::{Fit, MIN_ROWS, Rule, Schema};
use htree_plan::Plan;
use htree_plan::columns;
use htree_plan::columns::{Content, Offer, is_offered};
use htree_plan::names::name_key;
use htree_support::files;
use htree_table::{Binding, ColumnRole, Doubt, PrivateTable, Table, TableColumn};

use super::findings::{CheckFindings, ColumnFindings, PairFindings, Sent, SentDoubt};
use super::flags::Input;
use crate::output::state_beside;
use crate::privacy::{Ledger, Policy};

const SUMS: &str = "Beyond that, only masked sums over rows: the row count, histograms on a fixed grid, moments and cross-products of columns, changes to the model, errors on held-out rows, and the scores and information matrices of regressions. No row, minimum or maximum is sent. Apart from changes to the model, every sum of values has secret weights, and nobody sees one that rests on fewer than `min_count` patients or that one patient dominates.";
const EXACT: &str = "The policy is exact, so this site's sums have no secret weights, and two results can give a patient away. Remove `exact` and keep `min_count` above 1, unless the sites have agreed to share such data.";
const PRIVATE_SUMS: &str = "Beyond that, only sums in which each patient's part is clipped, with noise that this site adds itself. No label, doubt or exact count is sent.";
const NO_REFITS: &str = "The plan has no refits, so `impute --draws` will give intervals that are too narrow. If you mean to analyse draws, ask for `refits = 20` under [training] before the study; that takes at least a third more time.";

fn describe(column: &TableColumn, plan: &Plan) -> ColumnFindings {
    let is_named = |name: &String| name_key(name) == name_key(column.name());
    let r#type = match column.role() {
        ColumnRole::Modelled(Content::Numbers) => "continuous",
        ColumnRole::Modelled(Content::Codes | Content::Labels) => "categorical",
        ColumnRole::Modelled(Content::Empty) => "empty",
        ColumnRole::Passed(reason) => reason,
    };
    let role = match (
        column.role(),
        plan.gold.iter().find(|(gold, surrogate)| is_named(gold) || is_named(surrogate)),
    ) {
        (ColumnRole::Passed(_), _) => "passed through".into(),
        (_, Some((gold, surrogate))) if is_named(gold) => format!("gold of {surrogate}"),
        (_, Some((gold, _))) => format!("surrogate of {gold}"),
        (_, None) => "modelled".into(),
    };
    ColumnFindings { name: column.name().to_owned(), r#type, missing: column.missing_count(), role }
}

fn pairs(table: &Table, plan: &Plan) -> Result<Vec<PairFindings>> {
    let names: Vec<[&str; 2]> = plan.gold.iter().map(|(gold, surrogate)| [&**gold, surrogate]).collect();
    let describe = |([gold, surrogate], validation_rows): ([&str; 2], u64)| PairFindings {
        gold: gold.to_owned(),
        surrogate: surrogate.to_owned(),
        validation_rows,
    };
    Ok(names.iter().copied().zip(table.rows_with_both(&names)?).map(describe).collect())
}

/// The rules that the table keeps beyond the plan's. Fails if the plan's do not fit its columns.
fn unstated_rules(table: &Table, plan: &Plan, offers: &[Offer], policy: &Policy) -> Result<Vec<Rule>> {
    let agree = |plan: &Plan| columns::agree(plan, [("this site", offers)]).map(|(schema, _)| schema);
    // Another site may have the columns of a pair that this one lacks.
    let mut site_plan = plan.clone();
    site_plan.replicates.retain(|_, readings| readings.iter().all(|reading| is_offered(offers, reading)));
    site_plan.gold.retain(|gold, surrogate| is_offered(offers, gold) && is_offered(offers, surrogate));
    // If the columns do not agree even without the plan's rules, those are not to blame.
    let (applies, derived, bounds, ordinal) = Default::default();
    if agree(&Plan { applies, derived, bounds, ordinal, ..site_plan.clone() }).is_err() {
        return Ok(Vec::new());
    }
    let schema = agree(&site_plan)?;
    let binding = Binding::new(table, &schema, policy.min_count);
    Ok(binding.find_rules(&binding.rows()?))
}

/// The lines that a private study's plan needs, to share the columns that hold categories here.
fn labels_to_list(plan: &Plan, offers: &[Offer]) -> Option<String> {
    let unlisted =
        offers.iter().filter(|offer| offer.labels.len() > 1 && plan.listed_labels(&offer.name).is_none());
    let lines = String::from_iter(unlisted.map(|offer| format!("\n  {:?} = {:?}", offer.name, offer.labels)));
    (!lines.is_empty()).then(|| format!(
"A private study shares labels only if the plan lists them. The plan is public, so take them from the codebook; the common ones here are:\n  [labels]{lines}"
))
}

/// What a study of this `schema` would say of the plan's analyses, before any sum.
fn warnings_at_the_start(schema: Schema, plan: &Plan) -> Vec<String> {
    match Fit::new(schema, plan.settings(), 1) {
        Ok(fit) => fit.evaluation().warnings.clone(),
        Err(error) => vec![format!("If the other sites' columns are like these, {error}.")],
    }
}

/// Reads a table as a study with this plan would, under this policy. The `state` folder says what has been spent.
pub fn check(
    input: &Input,
    plan: Option<&Path>,
    policy: &Policy,
    state: Option<&Path>,
) -> Result<CheckFindings> {
    let ledger =
        Ledger::read(&state.map_or_else(|| state_beside(&input.data), Path::to_owned), policy.ledger())?;
    let (text, plan) = (plan.map(files::read_text).transpose()?, &Plan::load(plan)?);
    let file = &input.table_file();
    let private = plan.privacy.map(|_| PrivateTable::open(file, &policy.spec(plan), plan)).transpose()?;
    let table =
        if private.is_some() { policy.open(file, plan)? } else { Table::survey(file, &policy.spec(plan))? };
    let offers = table.offers(policy.min_count)?;
    let unfittable = columns::check_private_analyses(plan).err().map(|error| error.to_string());
    let (unstated, fault) = match unstated_rules(&table, plan, &offers, policy) {
        Ok(found) => (table.doubts_about(&found), None),
        Err(fault) => (Vec::new(), Some(format!("{fault:#}"))),
    };
    let doubts = Doubt::grouped([table.doubts(), unstated].concat());
    let mut warnings = Vec::from_iter(doubts.iter().map(Doubt::to_string));
    warnings.extend(private.iter().flat_map(PrivateTable::warnings).cloned());
    warnings.extend(policy.warnings(&table).chain(policy.budget_warning()).chain(ledger.warning()));
    warnings.extend((policy.is_exact() && private.is_none()).then(|| EXACT.to_owned()));
    let patients = private.as_ref().map_or(table.patient_count(), PrivateTable::patient_count);
    let refusals = [
        policy.admit_patients(patients, table.has_patient_column()),
        policy.admit_privacy(plan.privacy.is_some()),
        plan.privacy.map_or(Ok(()), |privacy| policy.admit_spending(ledger.total(Some(("", privacy))))),
        policy.admit_regressions(plan.analysis_count() > 0),
        text.as_deref().map_or(Ok(()), |text| policy.admit_plan(text)),
    ];
    warnings.extend(
        refusals.into_iter().filter_map(Result::err).map(|refusal| format!("In a study, {refusal:#}.")),
    );
    if table.row_count() < MIN_ROWS {
        warnings
            .push(format!("There are {} rows, but training needs at least {MIN_ROWS}.", table.row_count()));
    }
    let absent = plan.skip.iter().chain(plan.gold.values()).filter(|name| !table.has_column(name));
    warnings.extend(absent.map(|name| format!("The plan names the column {name:?}, which this file lacks.")));
    if plan.privacy.is_none()
        && !(plan.analysis_count() == 0 && plan.not_at_random.is_empty())
        && let Ok((schema, _)) = columns::agree(plan, [("this site", &offers[..])])
    {
        warnings.extend(warnings_at_the_start(schema, plan));
    }
    let (offers, sent_doubts) = if let Some(private) = &private {
        warnings.extend(labels_to_list(plan, &offers));
        let names = private.offers();
        match columns::agree_privately(plan, &names) {
            Ok((schema, _)) => warnings.extend(warnings_at_the_start(schema, plan)),
            Err(error) => warnings.push(format!("If the other sites' columns are like these, {error}")),
        }
        let settings = plan.settings();
        let refusals = plan.regression.iter().filter_map(|regression| regression.private_refusal(&settings));
        warnings.extend(refusals.filter(|_| unfittable.is_none()).map(String::from));
        (names, Vec::new())
    } else {
        (offers, table.for_operator(&doubts, policy.min_count))
    };
    let sent = offers.into_iter().map(|offer| Sent {
        content: if plan.privacy.is_some() { "its name alone".into() } else { offer.content.key().into() },
        name: offer.name,
        labels: offer.labels,
        ranks: offer.ranks,
    });
    Ok(CheckFindings {
        form: table.form().clone(),
        rows: table.row_count(),
        patients: table.patient_count(),
        columns: table.columns().iter().map(|column| describe(column, plan)).collect(),
        pairs: pairs(&table, plan)?,
        sent: sent.collect(),
        sums: if plan.privacy.is_some() { PRIVATE_SUMS } else { SUMS },
        privacy: plan.privacy,
        spent: ledger.total(None),
        draws: (plan.settings().refits() == 0).then_some(NO_REFITS),
        plan_hash: text.map(htree_proto::digest),
        sent_doubts: sent_doubts
            .into_iter()
            .map(|doubt| SentDoubt { kind: doubt.kind.key().into(), column: doubt.column })
            .collect(),
        doubts,
        warnings,
        refusal: table.refusal().or(fault).or(unfittable).or_else(|| private?.mismatched_labels()),
    })
}
