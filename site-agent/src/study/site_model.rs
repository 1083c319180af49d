//! After a private study: the site's own model, with all the columns and categories that it would have alone.

use anyhow::Result;
use htree_model::{Fit, Learner, Model, Progress, Schema, Site};
use htree_plan::Plan;
use htree_plan::columns;
use htree_plan::columns::{Content, Offer, is_offered};
use htree_plan::names::name_key;
use htree_table::{Binding, Table};

/// Whole numbers that spread more widely than this over all sites are measurements.
const WIDER_THAN_CODES: f64 = 16.0;

/// The table's columns, and the `shared` ones that it lacks or leaves empty; with as much of the plan as concerns those.
fn agree(table: &Table, plan: &Plan, shared: &Schema) -> Result<(Schema, Plan)> {
    let mut offers = table.offers(1)?;
    for column in shared.columns().iter().filter(|column| column.is_recorded()) {
        let is_same_column = |offer: &Offer| name_key(&offer.name) == name_key(column.name());
        // A few values look like codes, however widely the other sites' vary.
        let width = column.quantile(0.95).zip(column.quantile(0.05)).map_or(0.0, |(high, low)| high - low);
        let is_measured = column.decimals() > 0 || width > WIDER_THAN_CODES;
        let gives_way =
            |offer: &Offer| offer.content == Content::Empty || offer.content == Content::Codes && is_measured;
        if offers.iter().filter(|offer| is_same_column(offer)).all(gives_way) {
            offers.push(Offer::of_numbers(column.name()));
        }
    }
    let plan = plan.within(|name| is_offered(&offers, name));
    Ok((columns::agree(&plan, [("this site", &offers[..])])?.0, plan))
}

/// Fails now, and not after the budget is spent, if the plan does not fit the table.
pub(super) fn check(table: &Table, plan: &Plan) -> Result<()> {
    let (schema, mut plan) = agree(table, plan, &Schema::default())?;
    (plan.privacy, plan.regression) = Default::default();
    Ok(Fit::new(schema, plan.settings(), 1).map(drop)?)
}

/// Fits the site's own model beside the `shared` one, and gives the site file that holds it.
pub(super) fn fit(table: &Table, plan: &Plan, shared: &Model, watch: impl FnMut(Progress)) -> Result<Site> {
    tracing::info!(
        "the study is over; now fitting this site's own model, and again without parts of its rows to judge the shared one"
    );
    let (schema, plan) = agree(table, plan, shared.schema())?;
    let binding = Binding::new(table, &schema, 0);
    let rows = binding.rows()?;
    let found = binding.find_rules(&rows);
    Ok(Learner::new(rows, "alone").keeping_to(found).fit_beside(shared, schema, plan.settings(), watch)?)
}
