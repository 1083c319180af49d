//! The completed table as typed columns in memory.

use std::borrow::Cow;

use anyhow::{Context, Result, bail};
use htree_model::Model;

use super::completer::Completer;
use super::layout::{OutputColumn, ValueSource};
use super::options::CompletionOptions;
use super::sink::{CompletedCell, Sink, Text};
use super::tally::CompletionTally;
use crate::encode::{Binding, BoundColumn};
use crate::infer::Table;
use crate::read::{CellType, DataFrame, Series, SeriesType};

/// Collects typed columns.
struct FrameSink {
    columns: Vec<Series>,
}

struct FramePart {
    columns: Vec<Series>,
    /// The column of the current row's next cell.
    next: usize,
}

fn boolean(text: &str) -> Option<bool> {
    text.to_ascii_lowercase().parse().ok()
}

/// Whether a column of this type can hold the category that is spelt `text`. A blank one is a missing value.
fn holds(r#type: SeriesType, text: &str) -> bool {
    text.is_empty()
        || match r#type {
            SeriesType::Numbers => text.parse().is_ok_and(f64::is_finite),
            SeriesType::Integers => text.parse::<i64>().is_ok(),
            SeriesType::Booleans => boolean(text).is_some(),
            SeriesType::Text => true,
        }
}

/// The type of a column of values: the one that it came in, unless that cannot hold all that the model may impute.
fn type_of_values(binding: &Binding, origin: ValueSource) -> SeriesType {
    let given = origin.in_table().and_then(|column| binding.table.reader.series_type(column));
    let Some(in_schema) = origin.in_schema() else { return given.unwrap_or(SeriesType::Text) };
    let (known, bound) = (binding.known(in_schema), binding.bound(in_schema));
    if let Some(categories) = known.labels() {
        let fits = |&r#type: &SeriesType| {
            categories.iter().enumerate().all(|(index, category)| {
                holds(r#type, bound.and_then(|bound| bound.site_spelling(index)).unwrap_or(category))
            })
        };
        return given.filter(fits).unwrap_or(SeriesType::Text);
    }
    let Some(BoundColumn { column, .. }) = bound else { return SeriesType::Numbers };
    let (.., finer) = column.in_site_unit(0.0, 0.0);
    match given {
        Some(SeriesType::Text) => SeriesType::Text,
        Some(SeriesType::Integers) if known.decimals().saturating_add_signed(finer) == 0 => {
            SeriesType::Integers
        }
        None if column.has_limits() => SeriesType::Text,
        _ => SeriesType::Numbers,
    }
}

/// Appends the value that is spelt `text`, which is missing if that is empty.
fn push_text(series: &mut Series, text: &str) -> Result<()> {
    fn parsed<T>(text: &str, parse: impl Fn(&str) -> Option<T>) -> Result<Option<T>> {
        (!text.is_empty()).then(|| parse(text).context("a value does not fit its column's type")).transpose()
    }
    match series {
        Series::Numbers(numbers) => numbers.push(parsed(text, |text| text.parse().ok())?),
        Series::Integers(integers) => integers.push(parsed(text, |text| text.parse().ok())?),
        Series::Booleans(truths) => truths.push(parsed(text, boolean)?),
        Series::Text(texts) => texts.push((!text.is_empty()).then(|| text.to_owned())),
    }
    Ok(())
}

impl Sink for FrameSink {
    type Part = FramePart;

    fn new_part(&self) -> FramePart {
        FramePart {
            columns: self.columns.iter().map(|series| Series::empty(series.r#type())).collect(),
            next: 0,
        }
    }

    fn push(&self, part: &mut FramePart, cell: CompletedCell) -> Result<()> {
        let series = &mut part.columns[part.next];
        part.next += 1;
        // A number goes through its text, so that it is rounded exactly as in a file.
        let text: Cow<str> = match (cell, &mut *series) {
            (CompletedCell::Recorded { column, cell }, Series::Numbers(numbers)) => {
                numbers.push(match cell.r#type {
                    CellType::Number(value) => Some(value),
                    _ => cell.trim().number(column.mark),
                });
                return Ok(());
            }
            (CompletedCell::Recorded { column, cell }, _) => column.plain(cell),
            (CompletedCell::Number { value, decimals, unit: [before, after] }, Series::Text(_)) => {
                format!("{before}{value:.decimals$}{after}").into()
            }
            (CompletedCell::Number { value, decimals, .. }, _) => format!("{value:.decimals$}").into(),
            (CompletedCell::Text(Text::FromTable(text) | Text::FromModel(text)), _) => text.into(),
            (CompletedCell::Index(index), _) => index.to_string().into(),
            (CompletedCell::ImputedFlag(is_imputed), _) => if is_imputed { "true" } else { "false" }.into(),
            (CompletedCell::Empty, _) => "".into(),
        };
        push_text(series, &text)
    }

    fn end_row(&self, part: &mut FramePart) -> Result<()> {
        part.next = 0;
        Ok(())
    }

    fn append(&mut self, part: FramePart) -> Result<()> {
        for pair in self.columns.iter_mut().zip(part.columns) {
            match pair {
                (Series::Numbers(numbers), Series::Numbers(more)) => numbers.extend(more),
                (Series::Integers(integers), Series::Integers(more)) => integers.extend(more),
                (Series::Booleans(truths), Series::Booleans(more)) => truths.extend(more),
                (Series::Text(texts), Series::Text(more)) => texts.extend(more),
                _ => bail!("a column has changed its type"),
            }
        }
        Ok(())
    }
}

impl Table {
    /// Completes the table with `model` into typed columns, which hold the values that a completed file would.
    ///
    /// Recorded values are kept, and a missing value that is not imputed, because it does not apply or is not modelled, stays
    /// missing. There are three exceptions:
    ///
    /// - A text that spells a number loses its group separators and gets a decimal point. In a file's column that becomes
    ///   numbers, it also loses a unit such as `$` or `%`.
    /// - With `draws`, a result such as `<5` is missing in the first copy, and drawn beyond its limit in the others.
    /// - A column of integers that must become numbers rounds those above 2⁵³.
    ///
    /// | column | its type |
    /// | --- | --- |
    /// | of a [`DataFrame`] | the one that it came in, if that can hold all that the model may impute; or else numbers if it is continuous, and text if it is categorical |
    /// | of a file, or a gold column that is appended | numbers if it is continuous and has no result such as `<5`, or else text |
    /// | `.imp`, `.id`, `.subgroup` | integers |
    /// | `NAME.sd`, `NAME.lo90`, `NAME.hi90`, `NAME.prob` | numbers |
    /// | `NAME.filled` | booleans |
    pub fn complete_to_frame(
        &self,
        model: &Model,
        options: CompletionOptions,
    ) -> Result<(DataFrame, CompletionTally)> {
        let completer = Completer::new(self, model, options)?;
        let layout = &completer.layout;
        let tally = CompletionTally::new(layout, model)?;
        let headings = layout.headings(|(Text::FromTable(text) | Text::FromModel(text))| text.into())?;
        let empty = |column| {
            Series::empty(match column {
                OutputColumn::Index(_) => SeriesType::Integers,
                OutputColumn::Values(origin) => type_of_values(&layout.binding, origin),
                OutputColumn::Spread(_) => SeriesType::Numbers,
                OutputColumn::ImputedFlag => SeriesType::Booleans,
            })
        };
        let mut sink = FrameSink { columns: layout.columns().into_iter().map(empty).collect() };
        let tally = completer.run(&mut sink, tally, None)?;
        Ok((DataFrame::unchecked(headings.into_iter().zip(sink.columns).collect()), tally))
    }
}
