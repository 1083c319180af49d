//! The columns of a later question: the study's, as the question and the sites' present tables change them.

use std::collections::BTreeSet;

use anyhow::Result;
use htree_model::{Column, Schema};
use htree_support::mistake;

use super::agreement::{amounts, lacking_amounts, sites_lacking};
use super::offer::{Content, Offer};
use crate::declarations::{Declared, entry};
use crate::names::{label_key, name_key, tidy_label};
use crate::plan::Plan;

fn spelled_like(column: Column, other: &Column) -> Column {
    let (missing, not_missing) = other.spellings();
    column.spelled(missing.to_vec(), not_missing.to_vec())
}

/// The `column` as one of numbers, if it holds codes that the `question` takes for such, as it would have in the plan.
fn as_numbers(question: &Plan, column: &Column) -> Option<Column> {
    let (name, labels) = (column.name(), column.labels()?);
    let is_wanted = question.declared(name).map_or_else(
        || question.holds_counts(name, labels.len() == 2),
        |declared| declared == Declared::Continuous,
    );
    let are_codes = labels.iter().all(|label| label.parse::<f64>().is_ok());
    (is_wanted && are_codes).then(|| spelled_like(Column::continuous(name), column))
}

/// The `column` with the categories that these `offers` add to it, if they add any. They come last, so that the reference stays.
fn with_further_labels<'a>(column: &Column, offers: impl Iterator<Item = &'a Offer>) -> Option<Column> {
    let mut labels = column.labels()?.to_vec();
    for label in BTreeSet::from_iter(offers.flat_map(|offer| &offer.labels)) {
        let is_known = labels.iter().any(|known| label_key(known) == label_key(label));
        labels.extend((!is_known).then(|| tidy_label(label)));
    }
    (labels.len() > column.labels()?.len())
        .then(|| spelled_like(Column::categorical(column.name(), labels), column))
}

/// The schema for a `question` about a model that has the `trained` one, and warnings. Without any `sites`, it is the schema as far as the
/// question alone decides it.
pub fn amend(question: &Plan, trained: &Schema, sites: &[(&str, &[Offer])]) -> Result<(Schema, Vec<String>)> {
    if question.privacy.is_some() {
        return Ok((trained.clone(), taken_for_numbers(question, trained)));
    }
    let offers_of = |name: &str| {
        let key = name_key(name);
        sites.iter().flat_map(|(_, offers)| *offers).filter(move |offer| name_key(&offer.name) == key)
    };
    let mut schema = trained.clone();
    for column in trained.columns().iter().filter(|column| question.listed_labels(column.name()).is_none()) {
        let changed =
            as_numbers(question, column).or_else(|| with_further_labels(column, offers_of(column.name())));
        schema = changed.into_iter().fold(schema, Schema::with_column);
    }
    if let Some(name) = &question.validation.probability {
        if !sites.is_empty() && offers_of(name).all(|offer| offer.content == Content::Empty) {
            return Err(mistake!(
                "`probability` under [validation] names {name:?}, which no site offers; have the sites add that column, or correct the name"
            ));
        }
        if !trained.columns().iter().any(|column| name_key(column.name()) == name_key(name)) {
            schema = schema.with_column(Column::continuous(name));
        }
    }
    Ok((schema, [unrecorded(question, trained, sites), lacking_amounts(question, sites)].concat()))
}

/// Names the sites that do not offer an analysed column as the model knows it. Their tables may have lost it since the study.
fn unrecorded(question: &Plan, trained: &Schema, sites: &[(&str, &[Offer])]) -> Vec<String> {
    let named = analysed_keys(question);
    let is_expected = |column: &&Column| {
        let name = column.name();
        column.is_recorded()
            && named.contains(&name_key(name))
            && entry(&question.gold, name).is_none()
            && entry(&question.derived, name).is_none()
    };
    let warning = |column: &Column| {
        let lacking = sites_lacking(sites, column.name(), |content| {
            content != Content::Labels || column.labels().is_some()
        });
        // Those have a warning of their own.
        let is_an_amount = amounts(question).iter().any(|name| name_key(name) == name_key(column.name()));
        if is_an_amount
            && lacking.len() < sites.len()
            && lacking == sites_lacking(sites, column.name(), |_| true)
        {
            return None;
        }
        (!lacking.is_empty()).then(|| format!(
            "The column {:?} is absent or unreadable at {}, so nothing recorded stands behind it there. If that is not as intended, have the table mended, and ask again.",
            column.name(),
            lacking.join(", ")
        ))
    };
    trained.columns().iter().filter(is_expected).filter_map(warning).collect()
}

/// The keys of the names of the columns that a `question`'s analyses use.
fn analysed_keys(question: &Plan) -> BTreeSet<String> {
    question.analysed_names().iter().map(|name| name_key(name)).collect()
}

/// A private study takes any column for numbers whose categories its plan does not list. This warns of those in a `question`.
fn taken_for_numbers(question: &Plan, trained: &Schema) -> Vec<String> {
    let named = analysed_keys(question);
    let names = trained.columns().iter().map(Column::name);
    let undeclared = Vec::from_iter(
        names.filter(|name| named.contains(&name_key(name)) && question.declared(name).is_none()),
    );
    Vec::from_iter((!undeclared.is_empty()).then(|| format!(
        "The study's plan does not say what {undeclared:?} hold, so they are taken for numbers. If any holds codes of categories, its coefficients mislead; list its labels in a next study."
    )))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn amended(question: &str, offers: &[Offer]) -> Result<Vec<(String, Option<String>)>> {
        let labelled =
            |name: &str, labels: [&str; 3]| Column::categorical(name, labels.map(String::from).into());
        let columns = vec![
            labelled("falls", ["0", "1", "2"]),
            Column::continuous("gold"),
            labelled("ward", ["b", "c", "d"]),
        ];
        let (plan, sites) = (Plan::default().asked(question, "question")?, [("north", offers)]);
        let (schema, _) = amend(&plan, &Schema::new(columns, Vec::new())?, &sites)?;
        let shown =
            |column: &Column| (column.name().to_owned(), column.labels().map(|labels| labels.concat()));
        Ok(schema.columns().iter().map(shown).collect())
    }

    #[test]
    fn counts_become_numbers_and_new_categories_come_last() {
        let ward = Offer {
            content: Content::Labels,
            labels: vec!["a".into(), "B".into()],
            ..Offer::of_numbers("Ward")
        };
        let columns =
            amended("[[regression]]\noutcome = 'falls'\nfamily = 'poisson'\nterms = []", &[ward]).unwrap();
        assert_eq!([columns[0].1.as_deref(), columns[2].1.as_deref()], [None, Some("bcda")]);
    }

    #[test]
    fn the_chances_of_validation_may_be_a_new_column_that_some_site_has() {
        let question = "validation.probability = 'chance'\n[[regression]]\noutcome = 'gold'\nterms = []";
        assert_eq!(amended(question, &[Offer::of_numbers("Chance")]).unwrap()[3], ("chance".into(), None));
        assert!(amended(question, &[]).unwrap_err().to_string().contains("which no site offers"));
    }
}
