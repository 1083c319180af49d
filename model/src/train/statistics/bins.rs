//! The statistics that need the columns' scales: a fine histogram of each number, from which the network's bins are cut; which
//! columns are missing together; and which columns only tell the sites apart.

use rayon::prelude::*;

use crate::data::{
    BinnedDistribution, Column, ColumnIndex, ColumnKind, Mass, PerColumn, Scale, Schema, Subset, is_wanted,
};
use crate::disclosure::{Binned, Blurred, Count, Released, disclosable};
use crate::error::Error;
use crate::roles::{Draft, Parameters};
use crate::settings::{Addition, Settings, bins_for};
use crate::site_data::{MissingPairs, Split};
use crate::stage::{Flow, Phase, Request, Responder, Stage, Study, impossible_sums};
use crate::sums::{Sum, sum};

/// The number of cells in a number's histogram.
const CELLS: usize = 192;
/// More rows than this, over all sites, would change none of these statistics.
const MOST_ROWS: usize = 100_000;
/// The sites agree on a cell's commonest value if its variance between them is below this, in squared widths of a cell.
const AGREED: f64 = 1e-6;

/// Gives each number its bins, and notes how values go missing.
#[derive(Clone, Default)]
pub(crate) struct Bins;

sum! {
    /// Sums of the position of a site's commonest value within a cell, over the patients who have that value.
    #[derive(Default)]
    struct ModeSums {
        count: f64,
        sum: f64,
        squares: f64,
    }
}

disclosable! {
    struct ColumnSums {
        /// The sites that record the column, and have one value in all rows.
        constant_sites: Count,
        /// The sites that record the column, and have several values.
        varying_sites: Count,
        missing: Count,
        /// The values that are not counted among the modes.
        histogram: Binned,
        modes: Vec<Blurred<ModeSums>>,
    }
}

disclosable! {
    struct BinSums {
        columns: PerColumn<ColumnSums>,
        missing_pairs: MissingPairs,
    }
}

/// Cuts the range between a number's outlier limits into cells, which are finest near its mean.
struct Grid<'a> {
    scale: &'a Scale,
    first: f64,
    width: f64,
}

impl<'a> Grid<'a> {
    /// There is none unless the column holds numbers that vary.
    fn of(column: &'a Column) -> Option<Self> {
        let scale = column.scale().filter(|_| column.varies())?;
        let [first, last] =
            [scale.outlier_limits.0, scale.outlier_limits.1].map(|end| scale.standardise(end).asinh());
        Some(Self { scale, first, width: (last - first) / CELLS as f64 })
    }

    /// The number of the value's cell, plus how far into that cell it lies.
    fn position(&self, value: f32) -> f64 {
        (self.scale.standardise(value.into()).asinh() - self.first) / self.width
    }

    fn standardised(&self, position: f64) -> f64 {
        (self.first + position * self.width).sinh()
    }
}

/// Equal values at one site.
#[derive(PartialEq)]
struct EqualValues {
    cell: usize,
    position: f64,
    patients: usize,
}

impl ColumnSums {
    fn zero(column: &Column) -> Self {
        let cells = Grid::of(column).map_or(0, |_| CELLS);
        let (constant_sites, varying_sites, missing) = Default::default();
        Self {
            constant_sites,
            varying_sites,
            missing,
            histogram: Binned::empty(cells),
            modes: vec![Blurred::default(); cells],
        }
    }

    /// Takes one value from each patient. A mode needs at least `min_count` of them.
    fn of(column: &Column, mut values: Vec<f32>, min_count: usize) -> Self {
        let mut sums = Self::zero(column);
        match values.first() {
            Some(first) if values.iter().all(|value| value == first) => sums.constant_sites.add_one(),
            Some(_) => sums.varying_sites.add_one(),
            None => {}
        }
        let Some(grid) = Grid::of(column) else { return sums };
        values.retain(|&value| grid.scale.is_inside(value.into()));
        values.sort_unstable_by(f32::total_cmp);
        let runs = Vec::from_iter(values.chunk_by(f32::eq).map(|equal| {
            let position = grid.position(equal[0]);
            EqualValues { cell: (position as usize).min(CELLS - 1), position, patients: equal.len() }
        }));
        for in_cell in runs.chunk_by(|run, next| run.cell == next.cell) {
            let commonest =
                in_cell.iter().max_by_key(|run| run.patients).filter(|run| run.patients >= min_count.max(2));
            for run @ &EqualValues { cell, position, patients } in in_cell {
                if Some(run) == commonest {
                    let (count, within) = (patients as f64, position - cell as f64);
                    let mode = ModeSums { count, sum: count * within, squares: count * within * within };
                    sums.modes[cell] = Blurred::of(mode, patients);
                } else {
                    (0..patients).for_each(|_| sums.histogram.add_to(cell));
                }
            }
        }
        sums
    }

    /// The pooled distribution: a spike where the sites agree on a mode, and otherwise values spread evenly over their cell.
    fn masses(&self, grid: &Grid) -> Vec<Mass> {
        let mut masses = Vec::new();
        for (cell, (&others, mode)) in self.histogram.counts().iter().zip(&self.modes).enumerate() {
            let mut add = |from: f64, to: f64, count: f64| {
                let [low, high] = [from, to].map(|within| grid.standardised(cell as f64 + within));
                masses.extend((count > 0.0).then_some(Mass { low, high, count }));
            };
            let spike = (mode.sum / mode.count).clamp(0.0, 1.0);
            if mode.squares / mode.count - spike * spike < AGREED {
                // Whether the others lie below or above is not known. A floor or a ceiling has them on one side.
                let is_floor = !self.histogram.counts()[..cell].iter().any(|&count| count > 0.0);
                add(0.0, spike, if is_floor { 0.0 } else { others });
                add(spike, spike, mode.count);
                add(spike, 1.0, if is_floor { others } else { 0.0 });
            } else {
                add(0.0, 1.0, others + mode.count);
            }
        }
        masses
    }

    fn recording_sites(&self) -> f64 {
        self.constant_sites.get() + self.varying_sites.get()
    }
}

impl BinSums {
    fn zero(schema: &Schema) -> Self {
        let columns = schema.columns.iter().map(ColumnSums::zero).collect();
        Self { columns, missing_pairs: MissingPairs::zero(schema.columns.len()) }
    }

    fn of(schema: &Schema, split: Split) -> Self {
        let (indices, patients) = (&split.at_most(split.for_statistics, MOST_ROWS), &split.rows().patients);
        let column = |(index, column): (usize, &Column)| {
            let cell = |row: u32| split.row(row)[ColumnIndex(index)];
            let first_value =
                |&row: &u32| patients.rows_of(patients.of(row)).map(cell).find(|cell| cell.is_finite());
            let values = indices.iter().filter_map(first_value).collect();
            let missing = Count::of(indices.iter().filter(|&&row| is_wanted(cell(row))).count());
            ColumnSums { missing, ..ColumnSums::of(column, values, split.disclosure.min_count()) }
        };
        Self {
            columns: schema.columns.raw.par_iter().enumerate().map(column).collect::<Vec<_>>().into(),
            missing_pairs: MissingPairs::of(Subset { indices, ..split.for_statistics }),
        }
    }
}

impl Request for Bins {
    type Model = Draft;

    fn roster_scope(&self) -> Option<Phase> {
        Some(Phase::Statistics)
    }

    fn is_planned(&self, _: &Settings) -> bool {
        true
    }

    fn answer(&self, draft: &Draft, site: &mut Responder) -> Result<Released, Error> {
        Ok(site.release(BinSums::of(&draft.parameters.schema, site.split)))
    }
}

impl Stage for Bins {
    type Model = Draft;
    type Request = Self;

    fn phase(&self) -> Phase {
        Phase::Statistics
    }

    fn request(&self, _: &Draft, _: &Study) -> Self {
        Self
    }

    fn answer_len(&self, draft: &Draft, _: &Study) -> usize {
        BinSums::zero(&draft.parameters.schema).size()
    }

    fn absorb(&mut self, total: &[f64], draft: &mut Draft, study: &mut Study) -> Result<Flow, Error> {
        if total.iter().any(|&sum| sum < -AGREED) {
            return Err(impossible_sums());
        }
        let Parameters { schema, hyperparameters, .. } = &mut draft.parameters;
        let BinSums { columns, missing_pairs } = BinSums::zero(schema).read(total);
        draft.origin.ties = missing_pairs.ties(&[]);
        let numbers = schema.columns.iter().filter(|column| Grid::of(column).is_some()).count();
        let bins = bins_for(numbers).filter(|_| hyperparameters.has(Addition::Shapes));
        // A relation to a column that tells the sites apart says nothing of a site that lacks the other column.
        let is_lacked_somewhere =
            |sums: &ColumnSums| (1.0..study.sites as f64).contains(&sums.recording_sites());
        let hides_sites =
            hyperparameters.has(Addition::Adaptation) && columns.iter().any(is_lacked_somewhere);
        for (index, sums) in columns.iter_enumerated() {
            let (is_gold, is_paired) = (schema.surrogate_of(index).is_some(), schema.is_paired(index));
            let column = &mut schema.columns[index];
            let share_missing = sums.missing.get() / missing_pairs.rows.get().max(1.0);
            study.evaluation.gaps.insert(column.name.clone(), share_missing);
            let masses = Grid::of(column).map(|grid| sums.masses(&grid));
            if let (ColumnKind::Continuous(scale), Some(masses), Some(bins), false) =
                (&mut column.kind, masses, bins, is_gold)
            {
                scale.shape =
                    BinnedDistribution::new(&masses, bins, |standardised| scale.restore(standardised));
            }
            column.is_by_site = hides_sites
                && !is_paired
                && sums.varying_sites.get() == 0.0
                && sums.constant_sites.get() > 1.0;
        }
        Ok(Flow::Done)
    }
}
