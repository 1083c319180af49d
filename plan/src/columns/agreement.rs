//! Each column's type and categories, from the plan and all sites' offers.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::slice::from_ref;

use anyhow::Result;
use htree_model::{Column, Pair, Schema};
use htree_support::mistake;

use super::category_order::CodeOrder;
use super::offer::{Content, Offer, is_offered};
use crate::declarations::{Declared, EVERY_COLUMN, entry, spellings};
use crate::names::{have_telling_zeros, label_key, name_key, nearest, tidy_label};
use crate::plan::Plan;

/// More whole numbers than this, over all sites, are a measurement and not a code.
pub(crate) const MOST_CODES: usize = 16;
/// The version of the conventions by which the sites of a new study read their files. A new one needs a new format of the model too.
const READING_VERSION: u32 = 3;

/// All sites' offers of one column.
struct Offered<'a> {
    name: &'a str,
    /// Each kind of content, and the sites that have it.
    holders: BTreeMap<Content, Vec<&'a str>>,
    /// The first spelling of each category, by its key.
    labels: BTreeMap<String, String>,
    by_site: Vec<&'a Offer>,
}

/// The offered columns, by the keys of their names.
type Offers<'a> = BTreeMap<String, Offered<'a>>;

impl<'a> Offered<'a> {
    fn empty(name: &'a str) -> Self {
        Self { name: name.trim(), holders: BTreeMap::new(), labels: BTreeMap::new(), by_site: Vec::new() }
    }

    fn holders(&self, contents: &[Content]) -> Vec<&str> {
        contents.iter().filter_map(|content| self.holders.get(content)).flatten().copied().collect()
    }

    fn has_numbers(&self) -> bool {
        self.holders.contains_key(&Content::Numbers)
    }

    fn is_measured(&self) -> bool {
        let unnamed_or_many = self.labels.is_empty() || self.labels.len() > MOST_CODES;
        self.has_numbers() || (self.holders.contains_key(&Content::Codes) && unnamed_or_many)
    }
}

/// Puts the `sites`' offers of each column together, but for the columns that the plan skips.
fn gather<'a>(plan: &'a Plan, sites: &[(&'a str, &'a [Offer])]) -> Offers<'a> {
    let all = || sites.iter().flat_map(|&(site, offers)| offers.iter().map(move |offer| (site, offer)));
    // If one site tells 250.1 from 250.10, no site's categories in that column are tidied.
    let verbatim: HashSet<String> = all()
        .filter(|(_, offer)| have_telling_zeros(offer.labels.iter().map(String::as_str)))
        .map(|(_, offer)| name_key(&offer.name))
        .collect();
    let mut offered = Offers::new();
    for (site, offer) in all().filter(|(_, offer)| plan.declared(&offer.name) != Some(Declared::Skip)) {
        let key = name_key(&offer.name);
        let is_verbatim = verbatim.contains(&key);
        let column = offered.entry(key).or_insert_with(|| Offered::empty(&offer.name));
        column.holders.entry(offer.content).or_default().push(site);
        column.by_site.push(offer);
        for label in &offer.labels {
            let label = if is_verbatim { label.trim().into() } else { tidy_label(label) };
            column.labels.entry(name_key(&label)).or_insert(label);
        }
    }
    // A pilot is chosen before any site has its gold columns.
    for gold in plan.gold.keys().filter(|_| plan.validation.next.is_some()) {
        offered.entry(name_key(gold)).or_insert_with(|| Offered::empty(gold));
    }
    offered
}

/// The order of a column's codes, unless the sites contradict each other. A pair's columns share it, so that the naive fit has the
/// same reference.
fn code_order(plan: &Plan, offered: &Offered, all: &Offers) -> Option<CodeOrder> {
    let partners = plan.partners(offered.name).filter_map(|partner| all.get(&name_key(partner)));
    let shares_labels =
        |partner: &&Offered| partner.labels.keys().any(|key| offered.labels.contains_key(key));
    let columns = partners.filter(shares_labels).chain([offered]);
    CodeOrder::of(&Vec::from_iter(columns.flat_map(|column| column.by_site.iter().copied())))
}

/// The `sites` that offer no values in the column `name`, or none that are `readable`.
pub(super) fn sites_lacking<'a>(
    sites: &[(&'a str, &[Offer])],
    name: &str,
    readable: impl Fn(Content) -> bool,
) -> Vec<&'a str> {
    let holds = |offer: &Offer| {
        offer.content != Content::Empty && readable(offer.content) && is_offered(from_ref(offer), name)
    };
    sites.iter().filter(|(_, offers)| !offers.iter().any(holds)).map(|&(site, _)| site).collect()
}

/// The columns that a regression needs of every patient, for its weights or its exposure.
pub(super) fn amounts(plan: &Plan) -> BTreeSet<&String> {
    plan.regression
        .iter()
        .flat_map(|regression| [&regression.weights, &regression.exposure])
        .flatten()
        .collect()
}

/// Names the sites that do not record one of the [`amounts`].
pub(super) fn lacking_amounts(plan: &Plan, sites: &[(&str, &[Offer])]) -> Vec<String> {
    let warning = |name: &String| {
        let lacking = sites_lacking(sites, name, |_| true);
        (1..sites.len()).contains(&lacking.len()).then(|| format!(
            "A regression has {name:?} for its weights or exposure, but that column is not recorded at {}. It is imputed there from the other sites, which can bias the fit. Have the column added, with 1 in every row if all count alike.",
            lacking.join(", ")
        ))
    };
    amounts(plan).into_iter().filter_map(warning).collect()
}

/// The study's schema, and warnings about the plan. Columns and categories are sorted, so that the order of a file's
/// columns and rows cannot change the model.
pub fn agree<'a>(
    plan: &Plan,
    sites: impl IntoIterator<Item = (&'a str, &'a [Offer])>,
) -> Result<(Schema, Vec<String>)> {
    let sites = Vec::from_iter(sites);
    let offered = gather(plan, &sites);
    let absent = |name: &str| {
        let likeliest = nearest(name, offered.values().map(|column| column.name));
        format!(
            "no site offers the column {name:?}{}",
            likeliest.map_or(String::new(), |other| format!(" (the nearest is {other:?})"))
        )
    };
    let position = |name: &str, role: &str, section: &str| {
        let at = offered.keys().position(|key| *key == name_key(name));
        at.ok_or_else(|| mistake!("{}, which is {role}; correct [{section}] in the plan", absent(name)))
    };
    let mut pairs = Vec::new();
    for (gold, surrogate) in &plan.gold {
        let surrogate = position(surrogate, &format!("the surrogate of {gold:?}"), "gold")?;
        pairs.push(Pair {
            gold: position(gold, "a gold column, so that it has no validation row", "gold")?,
            surrogate,
        });
    }
    let named = plan
        .continuous
        .iter()
        .chain(&plan.categorical)
        .chain(plan.columns.iter().flatten())
        .chain(plan.missing.keys().chain(plan.not_missing.keys()).filter(|name| *name != EVERY_COLUMN))
        .chain(plan.bounds.keys())
        .chain(plan.ordinal.keys())
        .chain(plan.labels.keys());
    let unknown = named
        .filter(|name| !offered.contains_key(&name_key(name)) && plan.declared(name) != Some(Declared::Skip));
    let in_vain = unknown.map(|name| format!("The plan names a column in vain: {}.", absent(name)));
    let contradicted = offered.values().filter(|column| {
        plan.listed_labels(column.name).is_none() && code_order(plan, column, &offered).is_none()
    });
    let contradicted = contradicted.map(|column| format!(
        "The sites' files code the labels of {:?} in different orders, so they are sorted by name. To choose the first, list them under [labels].",
        column.name
    ));
    let warnings = in_vain.chain(contradicted).chain(lacking_amounts(plan, &sites)).collect();
    let mut columns =
        offered.values().map(|column| agreed_column(plan, column, &offered)).collect::<Result<Vec<_>>>()?;
    if let Some(name) = plan.replicates.keys().find(|name| offered.contains_key(&name_key(name))) {
        return Err(mistake!(
            "a site has a column {name:?} already, so that cannot be the true value under [replicates]; choose another name there"
        ));
    }
    columns.extend(plan.replicates.keys().map(Column::continuous));
    // That the plan gives a column's type shows that its name is no slip, even if no site has it.
    let is_void = |name: &String| !offered.contains_key(&name_key(name)) && plan.declared(name).is_some();
    let mut rules = plan.rules();
    rules.retain(|rule| !rule.columns().is_ok_and(|names| names.iter().any(is_void)));
    let mut schema = Schema::new(columns, pairs)?
        .with_patient(plan.patient.clone())
        .with_reading_version(Some(READING_VERSION));
    for (column, (name, readings)) in (offered.len()..).zip(&plan.replicates) {
        let readings =
            readings.iter().map(|reading| position(reading, &format!("a reading of {name:?}"), "replicates"));
        schema = schema.with_replicates(column, &readings.collect::<Result<Vec<_>>>()?)?;
    }
    let schema =
        schema.with_rules(rules).map_err(|error| mistake!("the plan does not fit the columns: {error}"))?;
    Ok((schema, warnings))
}

/// The columns in which just one site holds values, so that their sums are that site's own.
pub fn lone<'a>(sites: impl IntoIterator<Item = &'a [Offer]>) -> Vec<String> {
    let mut holders = BTreeMap::new();
    for offer in sites.into_iter().flatten().filter(|offer| offer.content != Content::Empty) {
        *holders.entry(name_key(&offer.name)).or_insert(0) += 1;
    }
    holders.into_iter().filter(|&(_, holders)| holders == 1).map(|(key, _)| key).collect()
}

/// Whether a column holds numbers, and not categories.
fn is_continuous(plan: &Plan, offered: &Offered, all: &Offers) -> Result<bool> {
    let name = offered.name;
    if let Some(declared) = plan.declared(name) {
        return Ok(declared == Declared::Continuous);
    }
    let (numbers, text) =
        (offered.holders(&[Content::Numbers, Content::Codes]), offered.holders(&[Content::Labels]));
    if !numbers.is_empty() && !text.is_empty() {
        return Err(mistake!(
            "column {name:?} holds numbers at {} but text at {}; list it under `categorical` or `skip` in the plan, name the text under [missing], or have those sites relabel it",
            numbers.join(", "),
            text.join(", ")
        ));
    }
    let partners = Vec::from_iter(plan.partners(name).filter_map(|partner| all.get(&name_key(partner))));
    // A few validation rows say little about their column's type, so a pair is judged as one.
    let is_measured = match partners.is_empty() {
        true => offered.is_measured(),
        false => offered.has_numbers() || partners.iter().any(|partner| partner.has_numbers()),
    };
    let most_labels =
        partners.iter().map(|partner| partner.labels.len()).fold(offered.labels.len(), usize::max);
    Ok(text.is_empty() && (is_measured || plan.holds_counts(name, most_labels == 2)))
}

/// The schema's column for one that is `offered`, among `all`.
fn agreed_column(plan: &Plan, offered: &Offered, all: &Offers) -> Result<Column> {
    let name = offered.name;
    let column = if is_continuous(plan, offered, all)? {
        let (low, high) = plan.range(name);
        Column::continuous(name).bounded(low, high)
    } else if let Some(listed) = plan.listed_column(name) {
        let is_listed = |label: &&String| {
            listed.labels().into_iter().flatten().any(|known| label_key(known) == label_key(label))
        };
        if let Some(label) = offered.labels.values().find(|label| !is_listed(label)) {
            let section = if entry(&plan.ordinal, name).is_some() { "ordinal" } else { "labels" };
            return Err(mistake!(
                "column {name:?} has the label {label:?}, which [{section}] does not list; add it there, or name it under [missing]"
            ));
        }
        listed
    } else {
        // A category may be too rare among the validation rows to be named, and yet common in the surrogate.
        let mut labels = offered.labels.clone();
        let surrogate = entry(&plan.gold, name).and_then(|surrogate| all.get(&name_key(surrogate)));
        if let Some(surrogate) =
            surrogate.filter(|surrogate| labels.keys().all(|label| surrogate.labels.contains_key(label)))
        {
            for (key, label) in &surrogate.labels {
                labels.entry(key.clone()).or_insert_with(|| label.clone());
            }
        }
        let (mut labels, order) =
            (Vec::from_iter(labels.into_values()), code_order(plan, offered, all).unwrap_or_default());
        labels.sort_by(|left, right| order.compare(left, right));
        Column::categorical(name, labels)
    };
    Ok(column.spelled(spellings(&plan.missing, name), plan.real_labels(name)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn offer(name: &str, content: Content, labels: &[&str]) -> Offer {
        let labels = labels.iter().map(|&label| label.into()).collect();
        Offer { name: name.into(), content, labels, ranks: Vec::new() }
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
    fn a_label_that_is_not_listed_names_the_section_with_the_list() {
        let offers = [offer("sex", Content::Labels, &["F", "X"])];
        for section in ["[labels]", "[ordinal]"] {
            let plan = Plan::parse(&format!("{section}\nsex = ['F', 'M']"), "plan").unwrap();
            let error = agree(&plan, [("north", &offers[..])]).unwrap_err().to_string();
            assert!(error.contains(&format!("\"X\", which {section} does not list")), "{error}");
        }
    }

    #[test]
    fn a_surrogate_takes_the_order_of_its_golds_codes_and_opposite_codes_are_warned_of() {
        let plan = Plan::parse("gold.fate = 'coded'", "plan").unwrap();
        let offers = |ranks: [u32; 2]| {
            let [fate, coded] =
                ["fate", "coded"].map(|name| offer(name, Content::Labels, &["Died", "Lived"]));
            [Offer { ranks: ranks.into(), ..fate }, coded]
        };
        for (south, first, warnings) in [([1, 0], "Lived", 0), ([0, 1], "Died", 2)] {
            let (north, south) = (offers([1, 0]), offers(south));
            let (schema, found) = agree(&plan, [("north", &north[..]), ("south", &south[..])]).unwrap();
            assert!(schema.columns().iter().all(|column| column.labels().unwrap()[0] == first));
            assert_eq!(found.len(), warnings, "{found:?}");
        }
    }

    #[test]
    fn a_site_without_the_weights_is_named() {
        let plan =
            Plan::parse("regression = [{ outcome = 'y', terms = [], weights = 'w' }]", "plan").unwrap();
        let north = ["y", "w"].map(Offer::of_numbers);
        let south = [Offer::of_numbers("y"), offer("W", Content::Empty, &[])];
        let sites = [("north", &north[..]), ("south", &south[..]), ("west", &north[..1])];
        assert!(agree(&plan, sites).unwrap().1[0].contains("not recorded at south, west."));
        assert!(agree(&plan, sites[..1].iter().copied()).unwrap().1.is_empty());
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
