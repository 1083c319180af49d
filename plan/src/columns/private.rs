//! The columns of a private study, whose sites name nothing but their headers.

use std::collections::BTreeSet;

use anyhow::Result;
use htree_model::{Schema, Settings};
use htree_support::mistake;

use super::agreement::agree;
use super::offer::Offer;
use crate::declarations::Declared;
use crate::names::name_key;
use crate::plan::Plan;

/// So many columns get a line of their own in a message.
const MOST_LINES: usize = 60;

/// The lines to add for the columns with these `names`.
fn lines(names: &[&str]) -> String {
    let line = |name: &&str| format!("\n  {name:?} = [\"one label\", \"another\"]");
    names.iter().take(MOST_LINES).map(line).fold("\n  [labels]".to_owned(), |text, line| text + &line)
}

/// Fails unless the plan says what each of a regression's `offered` columns holds.
fn check_regressions(plan: &Plan, settings: &Settings, offered: impl Fn(&str) -> bool) -> Result<()> {
    for regression in
        plan.regression.iter().filter(|regression| regression.private_refusal(settings).is_none())
    {
        let is_known = |name: &str| {
            plan.declared(name) == Some(Declared::Continuous) || plan.listed_labels(name).is_some()
        };
        let names = regression.columns();
        let unknown =
            Vec::from_iter(names.iter().map(String::as_str).filter(|name| offered(name) && !is_known(name)));
        if !unknown.is_empty() {
            return Err(mistake!(
                "with [privacy] no site says what a column holds, and the regression of {:?} needs to know. Add those that hold numbers to the plan's\n  continuous = {unknown:?}\nand list all labels of the others:{}",
                regression.outcome,
                lines(&unknown)
            ));
        }
    }
    Ok(())
}

/// Fails if the plan is private and has regressions, none of which such a study fits. It would spend its budget for nothing.
pub fn check_private_analyses(plan: &Plan) -> Result<()> {
    let settings = plan.settings();
    let refusals = plan.regression.iter().map(|regression| regression.private_refusal(&settings));
    match refusals.collect::<Option<BTreeSet<_>>>() {
        Some(refusals) if plan.privacy.is_some() && !refusals.is_empty() => Err(mistake!(
            "no regression of the plan can be fitted under [privacy]. {} Or remove [privacy] from the plan.",
            Vec::from_iter(refusals).join(" ")
        )),
        _ => Ok(()),
    }
}

/// A private study's schema, and warnings about the plan. A column holds the categories that the plan lists, or else is
/// searched for numbers. One that is categorical without a list is left to the sites.
pub fn agree_privately<'a>(
    plan: &Plan,
    offers: impl IntoIterator<Item = &'a Offer>,
) -> Result<(Schema, Vec<String>)> {
    let mut names = Vec::from_iter(offers.into_iter().map(|offer| offer.name.trim()));
    names.sort_by_key(|name| name_key(name));
    names.dedup_by_key(|name| name_key(name));
    let keys = Vec::from_iter(names.iter().map(|name| name_key(name)));
    let (settings, offered) = (plan.settings(), |name: &str| keys.binary_search(&name_key(name)).is_ok());
    check_regressions(plan, &settings, offered)?;

    let is_unlisted =
        |name: &str| plan.declared(name) == Some(Declared::Categorical) && plan.listed_labels(name).is_none();
    let (unlisted, shared): (Vec<&str>, Vec<&str>) = names.into_iter().partition(|name| is_unlisted(name));
    let ask = |problem: &str| {
        format!(
            "{problem}, because a private study names no label that the plan lacks. To share them, list all their labels:{}",
            lines(&unlisted)
        )
    };
    if shared.is_empty() && !unlisted.is_empty() {
        return Err(mistake!("{}", ask("no column can be shared")));
    }
    // A rule on a column of unknown type holds in the sites' own models alone.
    let mut shared_plan =
        plan.within(|name| !offered(name) || plan.declared(name).is_some() && !is_unlisted(name));
    shared_plan.gold = plan.within(|name| !is_unlisted(name)).gold;
    shared_plan.categorical.retain(|name| !is_unlisted(name));
    shared_plan.missing.retain(|name, _| !is_unlisted(name));
    shared_plan.not_missing.retain(|name, _| !is_unlisted(name));
    let offers = Vec::from_iter(shared.into_iter().map(Offer::of_numbers));
    let (schema, mut warnings) = agree(&shared_plan, [("", &offers[..])])?;
    warnings
        .extend((!unlisted.is_empty()).then(|| ask("Each site fills some categorical columns by itself")));
    warnings.extend(
        plan.regression
            .iter()
            .filter_map(|regression| regression.private_refusal(&settings))
            .map(String::from),
    );
    Ok((schema, warnings))
}
