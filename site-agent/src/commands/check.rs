//! `site-agent check`: how a file is read, and what would be sent. It needs no coordinator.

use std::fmt;
use std::path::Path;

use anyhow::Result;
use htree_model::{Fit, MIN_ROWS};
use htree_proto::columns;
use htree_proto::names::name_key;
use htree_proto::plan::Plan;
use htree_proto::wire::offer::Content;
use htree_support::files;
use serde::Serialize;

use crate::privacy::Policy;
use crate::read::{Form, Input};
use crate::table::{FileColumn, Role, Table};

const SUMS: &str = "Beyond that, only masked sums over rows: the row count, histograms on a fixed grid, moments and cross-products of columns, changes to the model, errors on held-out rows, and the scores and information matrices of regressions. No row, minimum or maximum is sent; nor, apart from changes to the model, any sum of values that rests on fewer than `min_count` patients or that one patient dominates.";
/// A longer name does not widen the list of columns.
const WIDEST_NAME: usize = 40;

/// What `check` found.
#[derive(Serialize)]
pub struct Findings {
    #[serde(flatten)]
    form: Form,
    rows: usize,
    columns: Vec<ColumnFindings>,
    pairs: Vec<PairFindings>,
    /// Exactly what would be sent in the clear.
    sent: Vec<Sent>,
    sums: &'static str,
    /// What a policy's `approved_plan` must be.
    plan_hash: Option<String>,
    warnings: Vec<String>,
}

#[derive(Serialize)]
struct ColumnFindings {
    name: String,
    r#type: &'static str,
    gaps: u64,
    role: String,
}

#[derive(Serialize)]
struct PairFindings {
    gold: String,
    surrogate: String,
    validation_rows: u64,
}

#[derive(Serialize)]
struct Sent {
    name: String,
    content: String,
    labels: Vec<String>,
}

fn describe(column: &FileColumn, plan: &Plan) -> ColumnFindings {
    let is = |name: &String| name_key(name) == name_key(column.name());
    let r#type = match column.role {
        Role::Modelled(Content::Numbers) => "continuous",
        Role::Modelled(Content::Codes | Content::Labels) => "categorical",
        Role::Modelled(Content::Empty) => "empty",
        Role::Passed(reason) => reason,
    };
    let role = match (column.role, plan.gold.iter().find(|(gold, surrogate)| is(gold) || is(surrogate))) {
        (Role::Passed(_), _) => "passed through".into(),
        (_, Some((gold, surrogate))) if is(gold) => format!("gold of {surrogate}"),
        (_, Some((gold, _))) => format!("surrogate of {gold}"),
        (_, None) => "modelled".into(),
    };
    ColumnFindings { name: column.name().to_owned(), r#type, gaps: column.gaps(), role }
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

/// Reads a table as a study with this plan would, under this policy.
pub fn check(input: &Input, plan: Option<&Path>, policy: &Policy) -> Result<Findings> {
    let (text, plan) = (plan.map(files::read_text).transpose()?, &Plan::load(plan)?);
    let table = policy.open(input, plan)?;
    let mut warnings = table.warnings();
    warnings.extend(policy.warnings(&table));
    let refusals = [
        policy.admit_table(&table),
        policy.admit_regressions(!plan.regression.is_empty()),
        text.as_deref().map_or(Ok(()), |text| policy.admit_plan(text)),
    ];
    warnings.extend(
        refusals.into_iter().filter_map(Result::err).map(|refusal| format!("In a study, {refusal:#}.")),
    );
    if table.rows < MIN_ROWS {
        warnings.push(format!("There are {} rows, but training needs at least {MIN_ROWS}.", table.rows));
    }
    let absent = plan.skip.iter().chain(plan.gold.values()).filter(|name| !table.has_column(name));
    warnings.extend(absent.map(|name| format!("The plan names the column {name:?}, which this file lacks.")));
    let offers = table.offers(policy.min_count)?;
    if !plan.regression.is_empty()
        && let Ok((schema, _)) = columns::agree(plan, [("this site", &offers[..])])
        && let Err(error) = Fit::new(schema, plan.settings(), 1)
    {
        warnings.push(format!("If the other sites' columns are like these, {error}."));
    }
    let sent = offers.into_iter().map(|offer| Sent {
        content: offer.content().as_str_name().to_lowercase(),
        name: offer.name,
        labels: offer.labels,
    });
    Ok(Findings {
        form: table.reader.form(),
        rows: table.rows,
        columns: table.columns.iter().map(|column| describe(column, plan)).collect(),
        pairs: pairs(&table, plan)?,
        sent: sent.collect(),
        sums: SUMS,
        plan_hash: text.map(htree_proto::digest),
        warnings,
    })
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Form { encoding, separator, header_line, sheet, .. } = &self.form;
        match sheet {
            Some(sheet) => {
                writeln!(f, "Workbook, sheet {sheet:?}, header on row {header_line}; {} rows.\n", self.rows)?
            }
            None => writeln!(
                f,
                "Encoding {encoding}, separator {separator:?}, header on line {header_line}; {} rows.\n",
                self.rows
            )?,
        }
        let width = self
            .columns
            .iter()
            .map(|column| column.name.chars().count())
            .fold("column".len(), usize::max)
            .min(WIDEST_NAME);
        writeln!(f, "  {:width$}  {:14}  {:>7}  role", "column", "type", "gaps")?;
        for ColumnFindings { name, r#type, gaps, role } in &self.columns {
            writeln!(f, "  {:width$}  {type:14}  {gaps:>7}  {role}", name.replace('\n', " "))?;
        }
        for PairFindings { gold, surrogate, validation_rows } in &self.pairs {
            writeln!(f, "{gold} corrects {surrogate}: {validation_rows} validation rows.")?;
        }
        writeln!(f, "\nIn a study, these would be sent in the clear:")?;
        for Sent { name, content, labels } in &self.sent {
            writeln!(
                f,
                "  {name:?}: {content}{}",
                if labels.is_empty() { String::new() } else { format!(" {labels:?}") }
            )?;
        }
        writeln!(f, "{}", self.sums)?;
        self.plan_hash.iter().try_for_each(|hash| writeln!(f, "The plan's hash: {hash}"))?;
        self.warnings.iter().try_for_each(|warning| writeln!(f, "Warning: {warning}"))
    }
}
