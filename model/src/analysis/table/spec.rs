//! All that both the coordinator and a site derive from one planned table: its columns and groups, and the place of each count and mean.

use std::borrow::Cow;
use std::ops::Range;

use crate::analysis::design::{BoundCondition, cell_of_category, labelled_categories};
use crate::analysis::frame::{AnalysisFrame, SiteContext};
use crate::data::{Column, ColumnIndex, Schema};
use crate::error::Error;
use crate::math::random::Seed;
use crate::results::ALL_PATIENTS;
use crate::rules::Condition;
use crate::settings::{BaselineTable, PLACE_OF_CONDITION};

/// The sums grow with the number of groups.
const MAX_GROUPS: usize = 20;
/// What the results call the patients whose group is not recorded.
const WITHOUT_GROUP: &str = "(no value)";

/// One category of a column: its label, and the cell that its rows hold.
pub(super) type Category = (String, f32);

/// One of the columns that are described.
pub(super) struct Described {
    /// Its position in the frame.
    pub(super) position: usize,
    /// It has none if it holds numbers.
    pub(super) categories: Vec<Category>,
    /// The first of its cells among a group's: the count of its recorded values, that of the missing ones, and then those of its categories.
    first_cell: usize,
}

/// A planned table, bound to a schema.
pub(crate) struct TableSpec<'m> {
    schema: Cow<'m, Schema>,
    /// The columns of its frame.
    pub(crate) columns: Vec<ColumnIndex>,
    pub(super) described: Vec<Described>,
    /// The position of the column that it is `by`.
    pub(super) by: Option<usize>,
    /// All patients, and then with `by` each group. The last is that of the patients who have none, and its cell is NaN.
    pub(super) groups: Vec<Category>,
    pub(super) condition: Option<BoundCondition>,
    /// A digest of all that decides which recorded values it sums, and how they are scaled.
    pub(crate) digest: Seed,
}

fn categories(column: &Column) -> Vec<Category> {
    labelled_categories(column)
        .into_iter()
        .map(|(category, label)| (label.to_owned(), cell_of_category(category)))
        .collect()
}

impl<'m> TableSpec<'m> {
    pub(crate) fn new(table: &BaselineTable, schema: &'m Schema) -> Result<Self, Error> {
        table.check()?;
        let (schema, unusable) =
            (schema.with_true_values(), |problem: String| Error::Unusable(format!("a [[table]] {problem}")));
        let find = |name: &String| {
            schema.find(name).ok_or_else(|| {
                unusable(format!(
                    "names {name:?}, which no site offers as a modelled column; correct that name"
                ))
            })
        };
        let mut columns = table.columns.iter().chain(&table.by).map(find).collect::<Result<Vec<_>, _>>()?;
        let (by, mut groups) =
            (table.by.as_ref().map(|_| table.columns.len()), vec![(ALL_PATIENTS.to_owned(), 0.0)]);
        if let Some(column) = by.map(|position| &schema.columns[columns[position]]) {
            groups.extend(categories(column).into_iter().chain([(WITHOUT_GROUP.to_owned(), f32::NAN)]));
            if column.is_continuous() || groups.len() > MAX_GROUPS + 2 {
                return Err(unusable(format!(
                    "is by {:?}, which needs at most {MAX_GROUPS} categories; name another column, or add one with the groups",
                    column.name
                )));
            }
        }
        let condition = table
            .condition
            .as_ref()
            .map(|text| Condition::new(text, PLACE_OF_CONDITION, &schema))
            .transpose()?;
        let mut position = |column: &ColumnIndex| {
            columns.extend((!columns.contains(column)).then_some(*column));
            columns.iter().position(|known| known == column).unwrap_or(0)
        };
        let condition = condition.map(|condition| BoundCondition {
            positions: condition.columns().iter().map(&mut position).collect(),
            condition,
        });
        let mut next_cell = 1;
        let describe = |position: usize| {
            let described = Described {
                position,
                categories: categories(&schema.columns[columns[position]]),
                first_cell: next_cell,
            };
            next_cell += 2 + described.categories.len();
            described
        };
        let described = (0..table.columns.len()).map(describe).collect();
        let kinds = Vec::from_iter(columns.iter().map(|&column| &schema.columns[column].kind));
        let digest = Seed::of(&(&table.columns, &table.by, &table.condition, kinds));
        Ok(Self { schema, columns, described, by, groups, condition, digest })
    }

    pub(super) fn column(&self, position: usize) -> &Column {
        &self.schema.columns[self.columns[position]]
    }

    pub(crate) fn frame(&self, site: &SiteContext) -> AnalysisFrame {
        AnalysisFrame::at_site(site, self.columns.clone(), 0, |_| true)
    }

    /// The number of counts of each group.
    fn cells_in_a_group(&self) -> usize {
        self.described.last().map_or(1, |last| last.first_cell + 2 + last.categories.len())
    }

    pub(super) fn cell_count(&self) -> usize {
        self.groups.len() * self.cells_in_a_group()
    }

    /// The place of the count of a `group`'s patients.
    pub(super) fn patients_cell(&self, group: usize) -> usize {
        group * self.cells_in_a_group()
    }

    /// The places of a `group`'s counts of a `column`: that of its recorded values, that of its missing ones, and those of its categories.
    pub(super) fn cells(&self, group: usize, column: &Described) -> (usize, usize, Range<usize>) {
        let first = self.patients_cell(group) + column.first_cell;
        (first, first + 1, first + 2..first + 2 + column.categories.len())
    }

    /// Each group with each column of numbers, in the order of their means and their histograms.
    pub(super) fn numbers(&self) -> impl Iterator<Item = (usize, &Described)> {
        let columns = || self.described.iter().filter(|column| self.column(column.position).is_continuous());
        (0..self.groups.len()).flat_map(move |group| columns().map(move |column| (group, column)))
    }

    /// The centre and the unit in which the numbers at a `position` are summed.
    pub(super) fn scaling(&self, position: usize) -> (f64, f64) {
        let scale = self.column(position).scale().map(|scale| (scale.mean, scale.unit()));
        scale.map_or((0.0, 1.0), |(mean, unit)| (mean, if unit > 0.0 { unit } else { 1.0 }))
    }
}
