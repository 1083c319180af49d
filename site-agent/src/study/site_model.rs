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

/// The table's columns, and the `shared` ones that it lacks or leaves empty.
fn offers(table: &Table, shared: &Schema) -> Result<Vec<Offer>> {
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
    Ok(offers)
}

/// The schema of the `offers`. Fails if the site could not fit a model of it under the `plan`.
fn schema(offers: &[Offer], plan: &Plan) -> Result<Schema> {
    let (schema, _) = columns::agree(plan, [("this site", offers)])?;
    let mut alone = plan.clone();
    (alone.privacy, alone.regression) = Default::default();
    Fit::new(schema.clone(), alone.settings(), 1)?;
    Ok(schema)
}

/// The site's own columns, with as much of the plan as concerns and fits them. One cell can change a column's type, so a
/// rule or a pair that does not fit only draws a warning.
fn agree(table: &Table, plan: &Plan, shared: &Schema) -> Result<(Schema, Plan)> {
    let offers = offers(table, shared)?;
    let whole = plan.within(|name| is_offered(&offers, name));
    schema(&offers, &whole).map(|schema| (schema, whole)).or_else(|error| {
        let bare = plan.within(|_| false);
        let schema = schema(&offers, &bare)?;
        tracing::warn!(
            "this site's own model goes without the plan's rules, pairs and [not_at_random]: {error:#}"
        );
        Ok((schema, bare))
    })
}

/// Finds out now, and not after the budget is spent, whether the site can fit a model of its own.
pub(super) fn check(table: &Table, plan: &Plan) -> Result<()> {
    agree(table, plan, &Schema::default()).map(drop)
}

/// Fits the site's own model beside the `shared` one, and gives the site file that holds it.
pub(super) fn fit(table: &Table, plan: &Plan, shared: &Model, watch: impl FnMut(Progress)) -> Result<Site> {
    tracing::info!(
        "the study is over; now fitting this site's own model, and again without parts of its rows to judge the shared one"
    );
    let (schema, plan) = agree(table, plan, shared.schema())?;
    let schema = schema.with_reading_version(shared.schema().reading_version());
    let binding = Binding::new(table, &schema, 0);
    let rows = binding.rows()?;
    let found = binding.find_rules(&rows);
    Ok(Learner::new(rows, "alone").keeping_to(found).fit_beside(shared, schema, plan.settings(), watch)?)
}
