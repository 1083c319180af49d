//! Streaming a table through a model into a sink.

use anyhow::Result;
use foldhash::HashMap;
use htree_model::{Completion, Model, Place, Rows};
use htree_support::mistake;
use rayon::prelude::*;

use super::imputations::Imputations;
use super::layout::OutputLayout;
use super::options::CompletionOptions;
use super::row::CompletedRow;
use super::sink::Sink;
use super::tally::CompletionTally;
use crate::encode::{Binding, EncodedCell, RowSample};
use crate::infer::Table;

const ROWS_PER_TASK: usize = 256;

/// A table and a model that are ready for completing the one with the other.
pub(super) struct Completer<'a> {
    model: &'a Model,
    pub(super) layout: OutputLayout<'a>,
    /// All rows, if a patient may have several.
    whole: Option<Rows>,
    /// By patient and column, a limit or a rare category that missing values may have to repeat.
    remarks: HashMap<(u32, usize), String>,
}

impl<'a> Completer<'a> {
    pub(super) fn new(table: &'a Table, model: &'a Model, options: CompletionOptions) -> Result<Self> {
        if options.spread && options.draws.is_some() {
            return Err(mistake!(
                "a random draw has no spread; ask for draws or for the spread, and not for both"
            ));
        }
        let binding = Binding::new(table, model.schema(), 0);
        let whole = table.patients.as_ref().map(|_| binding.rows()).transpose()?;
        Ok(Self {
            model,
            whole,
            remarks: binding.remarked_texts()?,
            layout: OutputLayout::new(binding, options),
        })
    }

    /// Gives all rows to the `sink`, counts them in the `tally`, and shows them to the `sample`.
    pub(super) fn run(
        &self,
        sink: &mut impl Sink,
        mut tally: CompletionTally,
        mut sample: Option<&mut RowSample>,
    ) -> Result<CompletionTally> {
        let (model, draws) = (self.model, self.layout.options.draws.map(usize::from));
        self.run_block(draws.map(|_| 0), sink, |cells, lines, completions| {
            tally.count(model.schema(), cells, lines, completions);
            sample.iter_mut().for_each(|sample| sample.add(cells));
        })?;
        if let Some(draws) = draws {
            (1..=draws).try_for_each(|block| self.run_block(Some(block), sink, |_, _, _| ()))?;
            tally.warn_about_draws(model, draws);
        }
        Ok(tally.finish(model))
    }

    /// Gives the whole table once: with the best imputations, or as the given block of the long layout. `watch` is
    /// shown each batch's cells and lines, and its best imputations if those were needed.
    fn run_block(
        &self,
        block: Option<usize>,
        sink: &mut impl Sink,
        mut watch: impl FnMut(&[EncodedCell], &[u64], &[Completion]) + Send,
    ) -> Result<()> {
        let Self { model, layout, remarks, .. } = self;
        let (table, options, width) = (layout.binding.table, layout.options, model.schema().columns().len());
        let imputations = |place| Imputations::new(model, self.whole.as_ref(), place, options.spread);
        // The tally counts what does not apply from the first block's imputations.
        let needs_best =
            block.is_none() || options.subgroups || (block == Some(0) && model.rules().next().is_some());
        // Block 0 is the table with its missing values, and the draws follow.
        let draw = block.and_then(|block| block.checked_sub(1));
        let place = draw.map(|draw| Place { draw, first_row: 0, table_rows: table.rows });
        let best = needs_best.then(|| imputations(None)).transpose()?;
        let drawn = place.map(|place| imputations(Some(place))).transpose()?;
        let mut first_row = 0;
        table.reader.scan(|batch| {
            let cells = layout.binding.encode(batch)?;
            let complete = |imputations: &Option<Imputations>| {
                imputations
                    .as_ref()
                    .map_or(Ok(Vec::new()), |imputations| imputations.completions(&cells, first_row))
            };
            let (best, drawn) = (complete(&best)?, complete(&drawn)?);
            watch(&cells, &batch.lines, &best);
            let make_part = |(task, cells): (usize, &[EncodedCell])| {
                let mut part = sink.new_part();
                for (in_batch, cells) in (task * ROWS_PER_TASK..).zip(cells.chunks_exact(width)) {
                    let completion = if block.is_none() { best.get(in_batch) } else { drawn.get(in_batch) };
                    let in_table = first_row + in_batch;
                    let patient =
                        table.patients.as_ref().and_then(|patients| patients.owners.get(in_table).copied());
                    let row = CompletedRow {
                        layout,
                        remarks,
                        batch,
                        in_batch,
                        cells,
                        imputed: completion.map_or(&[], |completion| &completion.guesses),
                        repeats: patient.zip(completion.map(|completion| &completion.repeats[..])),
                        indices: block.map(|block| [block, in_table + 1]),
                        subgroup: options.subgroups.then(|| best[in_batch].subgroup),
                    };
                    row.emit(|cell| sink.push(&mut part, cell))?;
                    sink.end_row(&mut part)?;
                }
                Ok(part)
            };
            let parts: Vec<_> =
                cells.par_chunks(ROWS_PER_TASK * width).enumerate().map(make_part).collect::<Result<_>>()?;
            first_row += batch.lines.len();
            parts.into_iter().try_for_each(|part| sink.append(part))
        })
    }
}
