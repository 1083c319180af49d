//! The last of the column statistics, taken once the columns are scaled: each number's shape, which gaps fall
//! together, and which columns only tell the sites apart.

use rayon::prelude::*;

use super::local::Local;
use super::training::Training;
use super::{Fit, Stage};
use crate::data::{
    Column, ColumnIndex, Kind, MOST_PAIRED, Mass, PerColumn, Scale, Schema, Shape, Subset, Ties,
    each_pair_of_gaps, is_wanted,
};
use crate::error::Error;
use crate::settings::{Addition, bins_for};
use crate::sums::{Binned, Count, Guarded, Sum, Support, disclosable, sum};

/// The cells of a number's histogram.
const CELLS: usize = 192;
/// More rows than this, over all sites, change neither shapes nor ties.
const MOST_ROWS: usize = 100_000;
/// In widths of a cell, squared. Sites whose commonest values vary less agree on one.
const AGREED: f64 = 1e-6;

sum! {
    /// A site's commonest value in a cell, by its place in that cell, summed over those who hold it.
    #[derive(Default)]
    struct Mode {
        count: f64,
        sum: f64,
        squares: f64,
    }
}

disclosable! {
    struct ColumnShape {
        /// Of the sites that record it, those at which it is the same in every row, and the others.
        constant_sites: Count,
        varying_sites: Count,
        gaps: Count,
        /// Without the modes that are sent.
        histogram: Binned,
        modes: Vec<Guarded<Mode>>,
    }
}

disclosable! {
    pub(super) struct Shapes {
        columns: PerColumn<ColumnShape>,
        rows: Count,
        /// For each column, the rows that lack both it and each column up to it.
        gaps: Vec<Vec<Count>>,
    }
}

/// Cuts a number's outlier limits into cells, which are finest near its mean.
struct Grid<'a> {
    scale: &'a Scale,
    first: f64,
    width: f64,
}

impl<'a> Grid<'a> {
    fn of(column: &'a Column) -> Option<Self> {
        let scale = column.scale().filter(|_| column.varies())?;
        let [first, last] =
            [scale.outlier_limits.0, scale.outlier_limits.1].map(|end| scale.standardise(end).asinh());
        Some(Self { scale, first, width: (last - first) / CELLS as f64 })
    }

    /// The cell's number, plus how far into it the value lies.
    fn place(&self, value: f32) -> f64 {
        (self.scale.standardise(value.into()).asinh() - self.first) / self.width
    }

    fn standardised(&self, place: f64) -> f64 {
        (self.first + place * self.width).sinh()
    }
}

impl ColumnShape {
    fn zero(column: &Column) -> Self {
        let cells = Grid::of(column).map_or(0, |_| CELLS);
        let (constant_sites, varying_sites, gaps) = Default::default();
        Self {
            constant_sites,
            varying_sites,
            gaps,
            histogram: Binned::empty(cells),
            modes: vec![Guarded::default(); cells],
        }
    }

    fn of(column: &Column, mut values: Vec<f32>, local: Local) -> Self {
        let mut shape = Self::zero(column);
        match values.first() {
            Some(first) if values.iter().all(|value| value == first) => shape.constant_sites.add_one(),
            Some(_) => shape.varying_sites.add_one(),
            None => {}
        }
        let Some(grid) = Grid::of(column) else { return shape };
        values.retain(|&value| grid.scale.is_inside(value.into()));
        values.sort_unstable_by(f32::total_cmp);
        let runs = values.chunk_by(f32::eq).map(|run| (grid.place(run[0]), run.len()));
        let runs = Vec::from_iter(runs.map(|(place, count)| ((place as usize).min(CELLS - 1), place, count)));
        for within in runs.chunk_by(|a, b| a.0 == b.0) {
            let commonest =
                within.iter().max_by_key(|run| run.2).filter(|run| run.2 >= local.rule.min_count().max(2));
            for run @ &(cell, place, holders) in within {
                if Some(run) == commonest {
                    let (count, part) = (holders as f64, place - cell as f64);
                    let mode = Mode { count, sum: count * part, squares: count * part * part };
                    shape.modes[cell] = Guarded::resting_on(mode, Support::of(holders));
                } else {
                    (0..holders).for_each(|_| shape.histogram.add_to(cell));
                }
            }
        }
        shape
    }

    fn masses(&self, grid: &Grid) -> Vec<Mass> {
        let mut masses = Vec::new();
        for (cell, (&others, mode)) in self.histogram.counts().iter().zip(&self.modes).enumerate() {
            let mut add = |from: f64, to: f64, count: f64| {
                let [low, high] = [from, to].map(|part| grid.standardised(cell as f64 + part));
                masses.extend((count > 0.0).then_some(Mass { low, high, count }));
            };
            let part = (mode.sum / mode.count).clamp(0.0, 1.0);
            if mode.squares / mode.count - part * part < AGREED {
                // Whether the others lie below or above is not known. A floor or a ceiling has them on one side.
                let is_floor = !self.histogram.counts()[..cell].iter().any(|&count| count > 0.0);
                add(0.0, part, if is_floor { 0.0 } else { others });
                add(part, part, mode.count);
                add(part, 1.0, if is_floor { others } else { 0.0 });
            } else {
                add(0.0, 1.0, others + mode.count);
            }
        }
        masses
    }
}

fn count_gaps(rows: Subset) -> Vec<Vec<Count>> {
    let mut gaps = no_gaps(rows.rows.width());
    for &row in rows.indices {
        each_pair_of_gaps(rows.rows.row(row), |later, earlier| gaps[later][earlier].add_one());
    }
    gaps
}

fn no_gaps(columns: usize) -> Vec<Vec<Count>> {
    (1..=columns.min(MOST_PAIRED)).map(|len| vec![Count::default(); len]).collect()
}

fn ties(rows: Count, gaps: &[Vec<Count>], absent: &[Vec<f64>]) -> Ties {
    Ties::new(
        rows.get(),
        &Vec::from_iter(gaps.iter().map(|own| own.iter().map(|both| both.get()).collect())),
        absent,
    )
}

/// The ties among one site's own gaps.
pub(super) fn own_ties(rows: Subset) -> Ties {
    let width = rows.rows.width().min(MOST_PAIRED);
    let mut absent = vec![vec![0.0; width]; width];
    for row in rows.indices.iter().map(|&row| rows.rows.row(row)) {
        for (counts, _) in absent.iter_mut().zip(row).filter(|(_, cell)| cell.is_nan() && !is_wanted(**cell))
        {
            counts.iter_mut().zip(row).for_each(|(count, cell)| *count += f64::from(cell.is_nan()));
        }
    }
    ties(Count::of(rows.indices.len()), &count_gaps(rows), &absent)
}

impl Shapes {
    pub(super) fn zero(schema: &Schema) -> Self {
        let columns = schema.columns.iter().map(ColumnShape::zero).collect();
        Self { columns, rows: Count::default(), gaps: no_gaps(schema.columns.len()) }
    }

    pub(super) fn of(schema: &Schema, local: Local) -> Self {
        let indices = &local.at_most(local.scaled, MOST_ROWS);
        let column = |(index, column): (usize, &Column)| {
            let patients = &local.all.rows.patients;
            let cell = |&row: &u32| {
                patients
                    .rows_of(patients.of(row))
                    .map(|row| local.row(row)[ColumnIndex(index)])
                    .find(|cell| cell.is_finite())
            };
            let gaps = Count::of(
                indices.iter().filter(|&&row| is_wanted(local.row(row)[ColumnIndex(index)])).count(),
            );
            ColumnShape { gaps, ..ColumnShape::of(column, indices.iter().filter_map(cell).collect(), local) }
        };
        Self {
            columns: schema.columns.raw.par_iter().enumerate().map(column).collect::<Vec<_>>().into(),
            rows: Count::of(indices.len()),
            gaps: count_gaps(Subset { indices, ..local.scaled }),
        }
    }
}

impl Fit {
    pub(super) fn absorb_shapes(&mut self, sums: &[f64]) -> Result<Stage, Error> {
        if sums.iter().any(|&sum| sum < -AGREED) {
            return Err(super::impossible_sums());
        }
        let (shapes, draft) = (Shapes::zero(&self.draft.schema).read(sums), &mut self.draft);
        draft.ties = ties(shapes.rows, &shapes.gaps, &[]);
        let numbers = draft.schema.columns.iter().filter(|column| Grid::of(column).is_some()).count();
        let bins = bins_for(numbers).filter(|_| draft.hyperparameters.has(Addition::Shapes));
        // A relation to a column that tells the sites apart says nothing of a site that lacks the other column.
        let is_lacked = |own: &ColumnShape| {
            (1.0..self.sites as f64).contains(&(own.constant_sites.get() + own.varying_sites.get()))
        };
        let hides_sites =
            draft.hyperparameters.has(Addition::Adaptation) && shapes.columns.iter().any(is_lacked);
        for (index, own) in shapes.columns.iter_enumerated() {
            let is_gold = draft.schema.surrogate_of(index).is_some();
            let is_paired = draft.schema.is_paired(index);
            let column = &mut draft.schema.columns[index];
            self.evaluation.gaps.insert(column.name.clone(), own.gaps.get() / shapes.rows.get().max(1.0));
            let masses = Grid::of(column).map(|grid| own.masses(&grid));
            if let (Kind::Continuous(scale), Some(masses), Some(bins), false) =
                (&mut column.kind, masses, bins, is_gold)
            {
                scale.shape = Shape::new(&masses, bins, |own| scale.restore(own));
            }
            column.is_by_site =
                hides_sites && !is_paired && own.varying_sites.get() == 0.0 && own.constant_sites.get() > 1.0;
        }
        Training::start(self)
    }
}
