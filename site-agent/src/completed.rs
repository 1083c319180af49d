//! The completed table: the input's own text, with the model's guesses in its gaps.

use std::fmt::Write;
use std::path::Path;

use anyhow::Result;
use htree_model::{Guess, Model, Place, Rows};
use htree_support::files::{Access, Draft};
use htree_support::mistake;
use rayon::prelude::*;

use crate::summary::Summary;
use crate::table::{Batch, Binding, Cell, Table};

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
    /// Write M random completions for multiple imputation, in the long layout of R's mice
    #[arg(long, value_name = "M", conflicts_with = "spread", value_parser = clap::value_parser!(u16).range(1..=1000))]
    pub draws: Option<u16>,
}

/// Keeps text that came from elsewhere from becoming a spreadsheet formula.
pub(crate) fn defused(text: &str) -> String {
    let is_live =
        text.trim_start().starts_with(['=', '+', '-', '@']) && !text.parse::<f64>().is_ok_and(f64::is_finite);
    if is_live && !text.chars().all(|c| "+-/±".contains(c)) { format!("'{text}") } else { text.to_owned() }
}

/// A column of the completed table.
struct Output {
    heading: String,
    /// Its place in the file; `None` for a gold column that is appended.
    source: Option<usize>,
    /// Its place in the schema; `None` if it is passed through.
    modelled: Option<usize>,
    has_spread: bool,
}

/// One row of a batch, and what is written into it.
struct Row<'a> {
    batch: &'a Batch,
    at: usize,
    cells: &'a [Cell],
    guesses: &'a [(usize, Guess)],
    /// `.imp` and `.id`, in the long layout.
    number: Option<[usize; 2]>,
    subgroup: Option<usize>,
}

struct Writer<'a> {
    model: &'a Model,
    binding: Binding<'a>,
    outputs: Vec<Output>,
    extras: Extras,
}

impl<'a> Writer<'a> {
    fn new(table: &'a Table, model: &'a Model, extras: Extras) -> Self {
        let (schema, binding) = (model.schema(), Binding::new(table, model.schema(), 0));
        let own = table.columns.iter().enumerate();
        let mut outputs: Vec<Output> = own
            .map(|(at, column)| Output {
                heading: column.heading.clone(),
                source: Some(at),
                modelled: None,
                has_spread: false,
            })
            .collect();
        for (modelled, (known, bound)) in schema
            .columns()
            .iter()
            .zip(&binding.columns)
            .enumerate()
            .filter(|(_, (known, _))| known.is_recorded())
        {
            if let Some(bound) = bound {
                (outputs[bound.at].modelled, outputs[bound.at].has_spread) =
                    (Some(modelled), extras.spread && bound.column.gaps() > 0);
            } else if schema.pair_of(modelled).is_some() && !table.has_column(known.name()) {
                outputs.push(Output {
                    heading: defused(known.name()),
                    source: None,
                    modelled: Some(modelled),
                    has_spread: extras.spread,
                });
            }
        }
        Self { model, binding, outputs, extras }
    }

    fn spread_suffixes(&self, output: &Output) -> &'static [&'static str] {
        match output
            .modelled
            .filter(|_| output.has_spread)
            .map(|at| self.model.schema().columns()[at].labels())
        {
            None => &[],
            Some(None) => &["sd", "lo90", "hi90"],
            Some(Some(_)) => &["prob"],
        }
    }

    fn header(&self) -> Result<Vec<u8>> {
        let mut headings: Vec<String> =
            self.extras.draws.iter().flat_map(|_| [".imp", ".id"].map(String::from)).collect();
        for output in &self.outputs {
            headings.push(output.heading.clone());
            headings.extend(
                self.spread_suffixes(output)
                    .iter()
                    .map(|suffix| format!("{}.{suffix}", output.heading.trim())),
            );
        }
        headings.extend(self.extras.subgroups.then(|| ".subgroup".to_owned()));
        let mut seen = std::collections::HashSet::new();
        if let Some(twice) =
            headings.iter().find(|heading| !heading.trim().is_empty() && !seen.insert(heading.trim()))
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

    fn write_guess(
        &self,
        out: &mut csv::Writer<Vec<u8>>,
        text: &mut String,
        column: usize,
        guess: Guess,
        has_spread: bool,
    ) -> Result<()> {
        let known = &self.model.schema().columns()[column];
        let mut number = |out: &mut csv::Writer<Vec<u8>>, value: f64, decimals: usize| {
            text.clear();
            write!(text, "{value:.decimals$}")?;
            anyhow::Ok(out.write_field(&*text)?)
        };
        match guess {
            Guess::Number { value, sd, interval: (low, high), .. } => {
                let bound = self.binding.columns[column].as_ref();
                let own = |value| bound.map_or((value, sd, 0), |bound| bound.column.in_own_unit(value, sd));
                let ((value, sd, finer), (low, ..), (high, ..)) = (own(value), own(low), own(high));
                let decimals = known.decimals().saturating_add_signed(finer);
                let fields = [(value, decimals), (sd, decimals + 2), (low, decimals), (high, decimals)];
                fields[..if has_spread { 4 } else { 1 }]
                    .iter()
                    .try_for_each(|&(value, decimals)| number(out, value, decimals))
            }
            Guess::Label { label, probability, .. } => {
                match self.binding.columns[column]
                    .as_ref()
                    .and_then(|bound| bound.own_spellings[label].as_ref())
                {
                    Some(own) => out.write_field(own)?,
                    None => out.write_field(defused(&known.labels().unwrap_or_default()[label]))?,
                }
                if has_spread { number(out, probability, 4) } else { Ok(()) }
            }
        }
    }

    fn write_row(&self, out: &mut csv::Writer<Vec<u8>>, text: &mut String, row: Row) -> Result<()> {
        row.number.into_iter().flatten().try_for_each(|number| out.write_field(number.to_string()))?;
        for output in &self.outputs {
            let gap = output.modelled.filter(|&column| row.cells[column] == Cell::Gap);
            if let Some(at) =
                gap.and_then(|column| row.guesses.binary_search_by_key(&column, |&(column, _)| column).ok())
            {
                let (column, guess) = row.guesses[at];
                self.write_guess(out, text, column, guess, output.has_spread)?;
                continue;
            }
            // However the file spells a gap, statistical programs read an empty cell as one.
            let source = output.source.filter(|_| gap.is_none());
            out.write_field(
                &*source
                    .map_or("".into(), |at| self.binding.table.columns[at].plain(row.batch.cell(row.at, at))),
            )?;
            self.spread_suffixes(output).iter().try_for_each(|_| out.write_field(""))?;
        }
        Ok(out.write_record(row.subgroup.map(|subgroup| subgroup.to_string()))?)
    }

    /// Writes the whole table once: with best guesses, or as the given block of the long layout.
    fn write_block(
        &self,
        block: Option<usize>,
        draft: &mut Draft,
        mut each: impl FnMut(&[Cell]) + Send,
    ) -> Result<()> {
        let (table, width, mut first_row) = (self.binding.table, self.binding.columns.len(), 0);
        table.scan(|batch| {
            let cells = self.binding.cells(batch)?;
            each(&cells);
            let rows = Rows::new(width, cells.iter().map(|cell| cell.number()).collect());
            let best = if block.is_none() || self.extras.subgroups {
                self.model.complete(&rows)?
            } else {
                Vec::new()
            };
            let drawn = match block {
                Some(block @ 1..) => {
                    self.model.draw(&rows, Place { draw: block - 1, first_row, table_rows: table.rows })?
                }
                _ => Vec::new(),
            };
            let text = |(task, cells): (usize, &[Cell])| {
                let (mut out, mut text) = (csv::Writer::from_writer(Vec::new()), String::new());
                for (at, cells) in (task * ROWS_PER_TASK..).zip(cells.chunks_exact(width)) {
                    let guesses = if block.is_none() {
                        &best[at].guesses
                    } else {
                        drawn.get(at).map_or(&[][..], Vec::as_slice)
                    };
                    let (number, subgroup) = (
                        block.map(|block| [block, first_row + at + 1]),
                        self.extras.subgroups.then(|| best[at].subgroup),
                    );
                    self.write_row(&mut out, &mut text, Row { batch, at, cells, guesses, number, subgroup })?;
                }
                Ok(out.into_inner()?)
            };
            let texts: Vec<Vec<u8>> =
                cells.par_chunks(ROWS_PER_TASK * width).enumerate().map(text).collect::<Result<_>>()?;
            first_row += rows.len();
            texts.iter().try_for_each(|text| draft.write(text))
        })
    }
}

/// Streams `table` through `model` into `out`, which appears only when it is whole. `watch` is shown all cells.
pub(crate) fn write(
    table: &Table,
    model: &Model,
    extras: Extras,
    out: &Path,
    mut watch: impl FnMut(&[Cell]) + Send,
) -> Result<Summary> {
    let writer = Writer::new(table, model, extras);
    let written = writer.outputs.iter().filter_map(|output| output.modelled).collect();
    let mut summary = Summary::new(model.schema(), &writer.binding, written)?;
    let mut draft = Draft::new(out, Access::Usual)?;
    draft.write(&writer.header()?)?;
    writer.write_block(extras.draws.map(|_| 0), &mut draft, |cells| {
        summary.count(model.schema(), cells);
        watch(cells);
    })?;
    if let Some(draws) = extras.draws.map(usize::from) {
        (1..=draws).try_for_each(|block| writer.write_block(Some(block), &mut draft, |_| ()))?;
        summary.warnings.extend(model.doubt_about_draws().map(String::from));
        summary.warn_of_shared_parameters(draws, model.refit_count());
    }
    draft.finish()?;
    Ok(summary.finish(model.schema(), out))
}

#[cfg(test)]
mod tests {
    use super::defused;

    #[test]
    fn only_what_could_be_a_formula_is_defused() {
        assert_eq!(
            ["=1+1", "@cmd", "-x", "-inf", "-1.5", "++", "+/-", "a=b"].map(defused),
            ["'=1+1", "'@cmd", "'-x", "'-inf", "-1.5", "++", "+/-", "a=b"]
        );
    }
}
