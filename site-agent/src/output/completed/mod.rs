//! The completed table: the input's own text, with the model's guesses in its gaps.

mod filling;
mod line;

use std::borrow::Cow;
use std::path::Path;

use anyhow::Result;
use foldhash::HashMap;
use htree_model::{Completion, Model, Place, Rows};
use htree_support::files::{Access, Draft};
use htree_support::mistake;
use htree_support::spreadsheet::defused;
use rayon::prelude::*;

use super::converting::Target;
use super::summary::Summary;
use crate::read::FileIndex;
use crate::table::{Binding, Encoded, FORM_STATUS, SchemaIndex, Table};
use filling::Filling;
use line::Row;

const ROWS_PER_TASK: usize = 256;

/// What a completed table holds besides best guesses, or in their place.
#[derive(Clone, Copy, Default, clap::Args)]
pub struct Extras {
    /// Append `.subgroup`, each row's subgroup
    #[arg(long)]
    pub subgroups: bool,
    /// Beside each filled value, write its standard deviation and 90% interval, or its label's probability
    #[arg(long)]
    pub spread: bool,
    /// Beside each column that had gaps, write NAME.filled: 1 where the cell was filled
    #[arg(long)]
    pub mark: bool,
    /// Write M random completions for multiple imputation, in the long layout of R's mice
    #[arg(long, value_name = "M", conflicts_with = "spread", value_parser = clap::value_parser!(u16).range(1..=1000))]
    pub draws: Option<u16>,
}

/// Where a column of the completed table comes from.
#[derive(Clone, Copy)]
enum Origin {
    Passed(FileIndex),
    Filled(FileIndex, SchemaIndex),
    /// A gold column that the file lacks.
    Appended(SchemaIndex),
}

impl Origin {
    fn in_file(self) -> Option<FileIndex> {
        match self {
            Self::Passed(column) | Self::Filled(column, _) => Some(column),
            Self::Appended(_) => None,
        }
    }

    fn in_schema(self) -> Option<SchemaIndex> {
        match self {
            Self::Filled(_, column) | Self::Appended(column) => Some(column),
            Self::Passed(_) => None,
        }
    }
}

/// A column of the completed table.
struct Output {
    heading: String,
    origin: Origin,
    /// The suffixes of the columns that `--spread` puts beside it.
    spread: &'static [&'static str],
    /// Whether `--mark` puts one after those.
    is_marked: bool,
}

impl Output {
    fn suffixes(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.spread.iter().copied().chain(self.is_marked.then_some("filled"))
    }
}

struct Writer<'a> {
    model: &'a Model,
    binding: Binding<'a>,
    outputs: Vec<Output>,
    extras: Extras,
    target: Target,
    /// All rows, where a patient may have several.
    whole: Option<Rows>,
    /// By patient and column, a limit or a rare label that gaps may have to repeat.
    remarks: HashMap<(u32, usize), String>,
}

/// Text that the user did not write into a CSV file themselves.
fn foreign_text(target: Target, text: &str) -> Cow<'_, str> {
    if target == Target::Csv { defused(text) } else { text.into() }
}

/// Text of the `table`. In any format but CSV such text could not be run, and it must not become able to.
fn own_text<'t>(table: &Table, target: Target, text: Cow<'t, str>) -> Cow<'t, str> {
    match text {
        Cow::Borrowed(text) if !table.reader.outline().form.is_text() => foreign_text(target, text),
        text => text,
    }
}

impl<'a> Writer<'a> {
    fn new(table: &'a Table, model: &'a Model, extras: Extras, target: Target) -> Result<Self> {
        let binding = Binding::new(table, model.schema(), 0);
        let mut outputs: Vec<Output> = table
            .indexed_columns()
            .map(|(in_file, column)| Output {
                heading: own_text(table, target, column.heading.as_str().into()).into_owned(),
                origin: Origin::Passed(in_file),
                spread: &[],
                is_marked: false,
            })
            .collect();
        for (in_schema, known) in binding.known_columns().filter(|(_, known)| known.is_recorded()) {
            let spread: &[&str] = match known.labels() {
                _ if !extras.spread => &[],
                Some(_) => &["prob"],
                None => &["sd", "lo90", "hi90"],
            };
            if let Some(bound) = binding.bound(in_schema) {
                if binding.leaves_blanks(bound) {
                    continue;
                }
                let output = &mut outputs[bound.in_file.0];
                output.origin = Origin::Filled(bound.in_file, in_schema);
                output.spread = if bound.column.gaps() > 0 { spread } else { &[] };
                output.is_marked = extras.mark
                    && (bound.column.gaps() > 0 || extras.draws.is_some() && bound.column.has_limits());
            } else if binding.is_gold(in_schema) && !table.has_column(known.name()) {
                outputs.push(Output {
                    heading: foreign_text(target, known.name()).into_owned(),
                    origin: Origin::Appended(in_schema),
                    spread,
                    is_marked: extras.mark,
                });
            }
        }
        let whole = table.patients.as_ref().map(|_| binding.rows()).transpose()?;
        Ok(Self { remarks: binding.remarked_texts()?, model, binding, outputs, extras, target, whole })
    }

    /// For each column that is written, whether its cells would lose something as numbers.
    fn verbatim(&self) -> Vec<bool> {
        let of_output = |output: &Output| {
            let own =
                output.origin.in_file().is_some_and(|column| self.binding.table[column].has_telling_zeros);
            std::iter::once(own).chain(output.suffixes().map(|_| false))
        };
        let numbers = self.extras.draws.iter().flat_map(|_| [false; 2]);
        numbers
            .chain(self.outputs.iter().flat_map(of_output))
            .chain(self.extras.subgroups.then_some(false))
            .collect()
    }

    fn header(&self) -> Result<Vec<u8>> {
        let mut headings: Vec<String> =
            self.extras.draws.iter().flat_map(|_| [".imp", ".id"].map(String::from)).collect();
        for output in &self.outputs {
            headings.push(output.heading.clone());
            headings.extend(output.suffixes().map(|suffix| format!("{}.{suffix}", output.heading.trim())));
        }
        headings.extend(self.extras.subgroups.then(|| ".subgroup".to_owned()));
        let mut seen = std::collections::HashSet::new();
        if let Some(twice) = headings
            .iter()
            .find(|heading| !["", FORM_STATUS].contains(&heading.trim()) && !seen.insert(heading.trim()))
        {
            return Err(mistake!(
                "{} already has a column {twice:?}, which would be added; remove or rename it",
                self.binding.table.path().display()
            ));
        }
        let mut out = csv::Writer::from_writer(Vec::new());
        out.write_record(headings)?;
        Ok(out.into_inner()?)
    }

    /// Writes the whole table once: with best guesses, or as the given block of the long layout.
    fn write_block(
        &self,
        block: Option<usize>,
        draft: &mut Draft,
        mut each: impl FnMut(&[Encoded], &[u64], &[Completion]) + Send,
    ) -> Result<()> {
        let (table, width) = (self.binding.table, self.model.schema().columns().len());
        let filling = |place| Filling::new(self.model, self.whole.as_ref(), place, self.extras.spread);
        // The summary counts what does not apply from the first block's guesses.
        let needs_best = block.is_none()
            || self.extras.subgroups
            || (block == Some(0) && self.model.rules().next().is_some());
        // Block 0 is the table with its gaps, and the draws follow.
        let draw = block.and_then(|block| block.checked_sub(1));
        let place = draw.map(|draw| Place { draw, first_row: 0, table_rows: table.rows });
        let best = needs_best.then(|| filling(None)).transpose()?;
        let drawn = place.map(|own| filling(Some(own))).transpose()?;
        let mut first_row = 0;
        table.reader.scan(|batch| {
            let cells = self.binding.encode(batch)?;
            let best = best.as_ref().map_or(Ok(Vec::new()), |own| own.completions(&cells, first_row))?;
            let drawn = drawn.as_ref().map_or(Ok(Vec::new()), |own| own.completions(&cells, first_row))?;
            each(&cells, &batch.lines, &best);
            let text = |(task, cells): (usize, &[Encoded])| {
                let (mut out, mut text) = (csv::Writer::from_writer(Vec::new()), String::new());
                for (in_batch, cells) in (task * ROWS_PER_TASK..).zip(cells.chunks_exact(width)) {
                    let done = if block.is_none() { best.get(in_batch) } else { drawn.get(in_batch) };
                    let guesses = done.map_or(&[][..], |own| &own.guesses);
                    let patient =
                        table.patients.as_ref().and_then(|own| own.owners.get(first_row + in_batch).copied());
                    let repeats = patient.zip(done.map(|own| &own.repeats[..]));
                    let number = block.map(|block| [block, first_row + in_batch + 1]);
                    let subgroup = self.extras.subgroups.then(|| best[in_batch].subgroup);
                    self.write_row(
                        &mut out,
                        &mut text,
                        Row { batch, in_batch, cells, guesses, repeats, number, subgroup },
                    )?;
                }
                Ok(out.into_inner()?)
            };
            let texts: Vec<Vec<u8>> =
                cells.par_chunks(ROWS_PER_TASK * width).enumerate().map(text).collect::<Result<_>>()?;
            first_row += batch.lines.len();
            texts.iter().try_for_each(|text| draft.write(text))
        })
    }
}

/// Streams `table` through `model` into `out`, which appears only when it is whole. `watch` is shown all cells.
pub(crate) fn write_completed(
    table: &Table,
    model: &Model,
    extras: Extras,
    out: &Path,
    mut watch: impl FnMut(&[Encoded]) + Send,
) -> Result<Summary> {
    let writer = Writer::new(table, model, extras, Target::of(out)?)?;
    let verbatim = writer.verbatim();
    writer.target.admit(table.rows * (1 + usize::from(extras.draws.unwrap_or(0))), verbatim.len())?;
    let written = writer.outputs.iter().map(|output| (output.origin.in_file(), output.origin.in_schema()));
    let mut summary = Summary::new(&writer.binding, model, written)?;
    summary.warnings.extend(model.doubt_about_privacy().map(String::from));
    let new_draft = || Draft::new(out, Access::Like(&[table.path()]));
    let mut draft = new_draft()?;
    draft.write(&writer.header()?)?;
    writer.write_block(extras.draws.map(|_| 0), &mut draft, |cells, lines, completions| {
        summary.count(model.schema(), cells, lines, completions);
        watch(cells);
    })?;
    if let Some(draws) = extras.draws.map(usize::from) {
        (1..=draws).try_for_each(|block| writer.write_block(Some(block), &mut draft, |_, _, _| ()))?;
        summary.warnings.extend(model.doubt_about_draws().map(String::from));
        summary.warn_of_shared_parameters(draws, model.refit_count());
    }
    writer.target.finish(draft, &verbatim, new_draft)?;
    Ok(summary.finish(model, out))
}
