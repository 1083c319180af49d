//! The doubt about a table that codes or spells a column's categories otherwise than the rows that a model learnt from.
//!
//! It is not enough that the labels differ: each site of a trial has centres of its own. They must also look like two names for the same things.

use htree_model::Column;
use htree_plan::DoubtKind;
use htree_plan::names::{label_key, name_key};

use super::doubt::{Doubt, DoubtedColumn, MOST_ALIKE, Remedy, quoted, toml_key};
use crate::encode::BoundColumn;
use crate::infer::is_tick;
use crate::profile::column_names;

/// A category counts if so many of the table's rows have it, or would be expected to.
const FEWEST_ROWS: f64 = 5.0;

/// How a table's labels differ from a model's.
#[derive(Default)]
struct Labels {
    /// Those that are common in the table, and that most of the model's rows do without.
    foreign: Vec<String>,
    /// Those that the table lacks, though they are common in the model.
    lacked: Vec<String>,
    /// The table's other common labels.
    shared: Vec<String>,
}

fn whole_numbers<'a>(labels: impl Iterator<Item = &'a String>) -> Option<Vec<i32>> {
    let mut numbers = labels.map(|label| label_key(label).parse().ok()).collect::<Option<Vec<_>>>()?;
    numbers.sort_unstable();
    Some(numbers)
}

impl Labels {
    /// A label that fewer than `min_count` patients hold is left out, so that no warning quotes it.
    fn of(bound: &BoundColumn, known: &Column, min_count: u64) -> Option<Self> {
        let (column, mut labels) = (bound.column, Self::default());
        let expected =
            Vec::from_iter(known.shares().iter().map(|share| share * column.profile.recorded as f64));
        let spellings = Vec::from_iter((0..expected.len()).map(|label| bound.site_spelling(label)));
        for category in column.categories().into_values().filter(|category| {
            category.rows as f64 >= FEWEST_ROWS && column.holder_count(category) >= min_count
        }) {
            let place = spellings.iter().position(|&spelling| spelling == Some(&category.spelling));
            let is_foreign = place.is_none_or(|place| expected[place] <= MOST_ALIKE * category.rows as f64);
            if is_foreign { &mut labels.foreign } else { &mut labels.shared }
                .push(column.category_of(&category.spelling));
        }
        let all = known.labels()?.iter().zip(spellings).zip(expected);
        let lacked = all.filter(|&((_, spelling), expected)| spelling.is_none() && expected >= FEWEST_ROWS);
        labels.lacked = lacked.map(|((label, _), _)| label.clone()).collect();
        Some(labels).filter(|labels| !labels.foreign.is_empty() && !labels.lacked.is_empty())
    }

    fn held(&self) -> impl Iterator<Item = &String> {
        self.foreign.iter().chain(&self.shared)
    }

    /// Whether the table counts from 1 where the model counts from 0, or the other way round.
    fn are_shifted(&self) -> bool {
        let [Some(held), Some(foreign), Some(lacked)] = [
            whole_numbers(self.held()),
            whole_numbers(self.foreign.iter()),
            whole_numbers(self.lacked.iter()),
        ] else {
            return false;
        };
        // Only the two ends tell. A code between them may seem foreign too, because it is common here and rare elsewhere.
        let last = held.len() as i32;
        [(1, last, 0), (0, 0, last)].into_iter().any(|(first, only_here, only_there)| {
            held.iter().copied().eq(first..first + last)
                && foreign.contains(&only_here)
                && lacked == [only_there]
        })
    }

    /// Whether they are one series, such as `C01` to `C12`, of which the table has a part.
    fn are_one_series(&self) -> bool {
        let stem = |label: &String| name_key(label).replace(|c: char| c.is_ascii_digit(), "");
        self.held().chain(&self.lacked).all(|label| stem(label) == stem(&self.lacked[0]))
    }

    /// Whether they are other names for the lacked ones. Among places, it says nothing that there are as many of each.
    fn are_synonyms(&self, are_places: bool) -> bool {
        let (held, are_as_many) =
            (self.held().count(), self.foreign.len() == self.lacked.len() && !are_places);
        let abbreviates = |short: &String, long: &String| name_key(long).starts_with(&name_key(short));
        let has_partner =
            |label| self.lacked.iter().any(|other| abbreviates(label, other) || abbreviates(other, label));
        let are_answers = held == 2 && self.held().any(|label| is_tick(label));
        match whole_numbers(self.held()) {
            Some(_) if self.are_one_series() => {
                self.are_shifted() || (held == 2 && are_as_many && self.shared.is_empty())
            }
            _ if held < 2 || self.are_one_series() => false,
            _ if self.foreign.iter().all(has_partner) => true,
            _ if self.shared.is_empty() => {
                are_as_many || (!are_places && (are_answers || self.foreign.iter().any(has_partner)))
            }
            _ => held == 2 && are_as_many,
        }
    }

    /// The line of a site's settings that maps them. It gives a label only where one alone has the same initial.
    fn mapping(&self) -> String {
        let initial = |label: &str| name_key(label).chars().next().filter(|letter| letter.is_alphabetic());
        let pair = |label: &String| {
            let mut alike = self
                .lacked
                .iter()
                .filter(|other| initial(other).is_some_and(|letter| initial(label) == Some(letter)));
            let only = alike.next().filter(|_| alike.next().is_none()).map_or("…", String::as_str);
            format!("{} = {}", quoted(label), quoted(only))
        };
        let mut mapped =
            Vec::from_iter(self.foreign.iter().chain(self.shared.iter().filter(|_| self.are_shifted())));
        mapped.sort();
        format!("labels = {{ {} }}", Vec::from_iter(mapped.into_iter().map(pair)).join(", "))
    }
}

/// The doubt about a column that lacks common categories of the model, and seems to have them under other labels.
pub(super) fn compare_categories(bound: &BoundColumn, known: &Column, min_count: u64) -> Option<Doubt> {
    let column = bound.column;
    let labels = Labels::of(bound, known, min_count)
        .filter(|labels| labels.are_synonyms(column_names::is_of_places(column.name())))?;
    let text = format!(
        "most of the model's rows have labels that this table lacks: {}. If they are this table's in another spelling or coding, map them in a --settings file",
        Vec::from_iter(labels.lacked.iter().take(labels.held().count()).map(quoted)).join(", ")
    );
    let line = format!("[columns.{}]\n{}", toml_key(&column.heading), labels.mapping());
    Some(Doubt::new(
        DoubtKind::Spelling,
        DoubtedColumn::new(column.name(), column.profile.recorded),
        text,
        Remedy::Whole(line),
    ))
}
