//! One schema from the columns that the sites offer.

mod private;

pub use private::agree_privately;

use std::collections::{BTreeMap, HashSet};

use anyhow::Result;
use htree_model::{Column, Pair, Schema};
use htree_support::mistake;

use crate::names::{have_telling_zeros, label_key, name_key, nearest, tidy_label};
use crate::plan::{Declared, EVERY_COLUMN, Plan, entry, spellings};
use crate::wire::Offer;
use crate::wire::offer::Content;

/// More whole numbers than this, over all sites, are a measurement and not a code.
const MOST_CODES: usize = 16;

/// All sites' offers of one column.
struct Offered<'a> {
    name: &'a str,
    /// Each kind of content, and the sites that have it.
    holders: BTreeMap<Content, Vec<&'a str>>,
    labels: BTreeMap<String, String>,
}

impl Offered<'_> {
    fn holders(&self, contents: &[Content]) -> Vec<&str> {
        contents.iter().filter_map(|content| self.holders.get(content)).flatten().copied().collect()
    }

    fn is_measured(&self) -> bool {
        let unnamed_or_many = self.labels.is_empty() || self.labels.len() > MOST_CODES;
        self.holders.contains_key(&Content::Numbers)
            || (self.holders.contains_key(&Content::Codes) && unnamed_or_many)
    }
}

/// The study's schema, and warnings about the plan. Columns and labels are sorted, so that their
/// order in a file cannot change the model.
pub fn agree<'a>(
    plan: &Plan,
    sites: impl IntoIterator<Item = (&'a str, &'a [Offer])>,
) -> Result<(Schema, Vec<String>)> {
    let (sites, mut offered) = (Vec::from_iter(sites), BTreeMap::new());
    let all = sites.iter().flat_map(|&(_, offers)| offers);
    let exact = all.filter(|offer| have_telling_zeros(offer.labels.iter().map(String::as_str)));
    let exact: HashSet<String> = exact.map(|offer| name_key(&offer.name)).collect();
    for (site, offers) in sites {
        for offer in offers.iter().filter(|offer| plan.declared(&offer.name) != Some(Declared::Skip)) {
            let blank =
                || Offered { name: offer.name.trim(), holders: BTreeMap::new(), labels: BTreeMap::new() };
            let column = offered.entry(name_key(&offer.name)).or_insert_with(blank);
            column.holders.entry(offer.content()).or_default().push(site);
            for label in &offer.labels {
                let label = if exact.contains(&name_key(&offer.name)) {
                    label.trim().into()
                } else {
                    tidy_label(label)
                };
                column.labels.entry(name_key(&label)).or_insert(label);
            }
        }
    }
    let absent = |name: &str| {
        let likeliest = nearest(name, offered.values().map(|column| column.name));
        format!(
            "no site offers the column {name:?}{}",
            likeliest.map_or(String::new(), |other| format!(" (the nearest is {other:?})"))
        )
    };
    let position = |name: &str, role: &str| {
        let at = offered.keys().position(|key| *key == name_key(name));
        at.ok_or_else(|| mistake!("{}, which is {role}; correct [gold] in the plan", absent(name)))
    };
    let mut pairs = Vec::new();
    for (gold, surrogate) in &plan.gold {
        let surrogate = position(surrogate, &format!("the surrogate of {gold:?}"))?;
        pairs.push(Pair {
            gold: position(gold, "a gold column, so that it has no validation row")?,
            surrogate,
        });
    }
    let named = plan
        .continuous
        .iter()
        .chain(&plan.categorical)
        .chain(plan.missing.keys().chain(plan.not_missing.keys()).filter(|name| *name != EVERY_COLUMN))
        .chain(plan.bounds.keys())
        .chain(plan.ordinal.keys())
        .chain(plan.labels.keys());
    let unknown = named
        .filter(|name| !offered.contains_key(&name_key(name)) && plan.declared(name) != Some(Declared::Skip));
    let warnings =
        unknown.map(|name| format!("The plan names a column in vain: {}.", absent(name))).collect();
    let columns = offered.values().map(|own| column(plan, own, &offered)).collect::<Result<_>>()?;
    // That the plan gives a column's type shows that its name is no slip, even if no site has it.
    let is_void = |name: &String| !offered.contains_key(&name_key(name)) && plan.declared(name).is_some();
    let mut rules = plan.rules();
    rules.retain(|rule| !rule.columns().is_ok_and(|names| names.iter().any(is_void)));
    let schema = Schema::new(columns, pairs)?.with_patient(plan.patient.clone());
    let schema =
        schema.with_rules(rules).map_err(|error| mistake!("the plan does not fit the columns: {error}"))?;
    Ok((schema, warnings))
}

/// The columns in which just one site holds values, so that their sums are that site's own.
pub fn lone<'a>(sites: impl IntoIterator<Item = &'a [Offer]>) -> Vec<String> {
    let mut holders = BTreeMap::new();
    for offer in sites.into_iter().flatten().filter(|offer| offer.content() != Content::Empty) {
        *holders.entry(name_key(&offer.name)).or_insert(0) += 1;
    }
    holders.into_iter().filter(|&(_, holders)| holders == 1).map(|(key, _)| key).collect()
}

fn column(plan: &Plan, own: &Offered, all: &BTreeMap<String, Offered>) -> Result<Column> {
    let name = own.name;
    let (numbers, text) = (own.holders(&[Content::Numbers, Content::Codes]), own.holders(&[Content::Labels]));
    let partners = || plan.partners(name).filter_map(|partner| all.get(&name_key(partner)));
    let is_continuous = match plan.declared(name) {
        Some(declared) => declared == Declared::Continuous,
        None if !numbers.is_empty() && !text.is_empty() => {
            return Err(mistake!(
                "column {name:?} holds numbers at {} but text at {}; list it under `categorical` or `skip` in the plan, name the text under [missing], or have those sites relabel it",
                numbers.join(", "),
                text.join(", ")
            ));
        }
        None if text.is_empty() && plan.counts_in(name, own.labels.len() == 2) => true,
        // A few validation rows say little about their column's type, so a pair is judged as one.
        None => {
            text.is_empty()
                && (own.is_measured() && partners().next().is_none()
                    || std::iter::once(own)
                        .chain(partners())
                        .any(|column| column.holders.contains_key(&Content::Numbers)))
        }
    };
    let column = if is_continuous {
        let (low, high) = plan.range(name);
        Column::continuous(name).bounded(low, high)
    } else if let Some(listed) = plan.listed_column(name) {
        let is_listed = |label: &&String| {
            listed.labels().into_iter().flatten().any(|own| label_key(own) == label_key(label))
        };
        if let Some(label) = own.labels.values().find(|label| !is_listed(label)) {
            return Err(mistake!(
                "column {name:?} has the label {label:?}, which [ordinal] does not list; add it there, or name it under [missing]"
            ));
        }
        listed
    } else {
        // A label may be too rare among the validation rows to be named, and yet common in the surrogate.
        let mut labels = own.labels.clone();
        let surrogate = entry(&plan.gold, name).and_then(|surrogate| all.get(&name_key(surrogate)));
        if let Some(surrogate) =
            surrogate.filter(|surrogate| labels.keys().all(|label| surrogate.labels.contains_key(label)))
        {
            surrogate
                .labels
                .iter()
                .for_each(|(key, label)| _ = labels.entry(key.clone()).or_insert_with(|| label.clone()));
        }
        Column::categorical(name, labels.into_values().collect())
    };
    Ok(column.spelled(spellings(&plan.missing, name), plan.real_labels(name)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn offer(name: &str, content: Content, labels: &[&str]) -> Offer {
        Offer {
            name: name.into(),
            content: content.into(),
            labels: labels.iter().map(|&label| label.into()).collect(),
        }
    }

    #[test]
    fn columns_and_labels_match_whatever_their_case_and_order() {
        let north = [offer("Sex ", Content::Labels, &["M", "f"]), offer("age", Content::Codes, &["63.0"])];
        let south = [offer("AGE", Content::Numbers, &[]), offer("sex", Content::Labels, &["F", "x"])];
        let (schema, _) = agree(&Plan::default(), [("north", &north[..]), ("south", &south[..])]).unwrap();
        let found: Vec<_> = schema
            .columns()
            .iter()
            .map(|column| (column.name(), column.labels().map(|labels| labels.join(" "))))
            .collect();
        assert_eq!(found, [("age", None), ("Sex", Some("f M x".into()))]);
    }

    #[test]
    fn numbers_against_text_names_the_column_and_the_sites() {
        let (north, south) =
            ([offer("stage", Content::Numbers, &[])], [offer("stage", Content::Labels, &["II"])]);
        let error = agree(&Plan::default(), [("north", &north[..]), ("south", &south[..])]).unwrap_err();
        assert!(error.to_string().starts_with("column \"stage\" holds numbers at north but text at south"));
    }

    #[test]
    fn a_gold_column_needs_its_surrogate() {
        let plan = Plan::parse("[gold]\ntruth = \"guess\"", "plan").unwrap();
        let offers = [offer("truth", Content::Numbers, &[]), offer("gues", Content::Numbers, &[])];
        let error = agree(&plan, [("north", &offers[..])]).unwrap_err().to_string();
        assert!(
            error.contains("\"guess\" (the nearest is \"gues\"), which is the surrogate of \"truth\""),
            "{error}"
        );
    }
}
