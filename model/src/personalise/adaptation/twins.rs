//! Twins: rows that repeat each other in many columns, as the visits of one patient do in a table that does not name its patients.
//!
//! A row has a twin among the site's rows with some chance, and then repeats each of that twin's cells with a chance that belongs to the
//! column. This is the model of probabilistic record linkage (Fellegi and Sunter, 1969), in which agreement on a rare value weighs
//! most. Both chances are estimated by EM.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use super::inputs::input_count;
use crate::data::{Field, FieldIndex, Layout, Row};

/// A number that more rows hold is no lead to a twin.
const MOST_HOLDERS: usize = 32;
/// Only the rows that share the rarest numbers with a row are compared with it in full.
const MOST_CANDIDATES: usize = 12;
/// The chances are estimated on so many rows.
const ROWS_FOR_CHANCES: usize = 300;
const EM_STEPS: usize = 12;
/// No cell is repeated with certainty, so that one that differs cannot rule a twin out.
const MOST_CHANCE: f64 = 0.98;
/// A table has twins if they raise the log-likelihood by this much for each row.
const LEAST_GAIN: f64 = 0.25;

/// The rows that may be another's twin. They are patients' values, so there is no `Debug`.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Twins {
    /// The chance that a row has a twin.
    chance: f64,
    /// For each field, the chance that a row repeats its twin's cell.
    repeats: Vec<f64>,
    /// The number of fields, the first ones, that are numbers.
    numbers: usize,
    /// The rows' encoded cells, with NaN where they are missing.
    #[serde(with = "crate::math::packed")]
    cells: Vec<f32>,
    #[serde(skip)]
    index: OnceLock<Vec<Holders>>,
}

/// The rows that hold each of one field's values.
#[derive(Clone, Default)]
struct Holders {
    by_value: BTreeMap<u32, Vec<u32>>,
    recorded: usize,
}

/// A row that may be a twin, and how much likelier the cells at hand are if it is.
#[derive(Clone, Copy)]
pub(crate) struct Candidate {
    row: u32,
    likelihood_ratio: f64,
}

impl PartialEq for Twins {
    fn eq(&self, other: &Self) -> bool {
        let bits = |twins: &Self| Vec::from_iter(twins.cells.iter().map(|cell| cell.to_bits()));
        (self.chance, &self.repeats, self.numbers, bits(self))
            == (other.chance, &other.repeats, other.numbers, bits(other))
    }
}

impl Holders {
    fn of(&self, cell: f32) -> &[u32] {
        self.by_value.get(&cell.to_bits()).map_or(&[], |rows| rows)
    }

    /// One over the share of rows that hold this `cell`, beside the row that is compared with them.
    fn rarity(&self, cell: f32) -> f64 {
        self.recorded as f64 / self.of(cell).len().saturating_sub(1).max(1) as f64
    }
}

impl Twins {
    /// The twins among these `rows`, which must be in random order, or `None` if they have none.
    pub(crate) fn find(layout: &Layout, rows: &[&Row]) -> Option<Self> {
        let fields = &layout.fields.raw[..input_count(layout)];
        // A gold field is left to its calibration.
        let cells = rows.iter().flat_map(|row| {
            fields.iter().map(|field| if field.is_gold() { f32::NAN } else { field.trusted(row) })
        });
        let mut twins = Self {
            chance: 0.5,
            repeats: vec![0.5; fields.len()],
            numbers: layout.continuous.min(fields.len()),
            cells: cells.collect(),
            index: OnceLock::new(),
        };
        let leads = Vec::from_iter(
            (0..rows.len().min(ROWS_FOR_CHANCES) as u32)
                .map(|row| (twins.rarities(twins.row(row)), twins.leads(twins.row(row), Some(row)))),
        );
        let mut gain = 0.0;
        for _ in 0..EM_STEPS {
            gain = twins.step(&leads);
        }
        (gain >= LEAST_GAIN).then_some(twins)
    }

    /// A step of EM on the first rows, from the rarities of their cells and their leads. Returns the mean log-likelihood ratio before it.
    fn step(&mut self, leads: &[(Vec<f64>, Vec<u32>)]) -> f64 {
        let (mut repeated, mut compared) = (vec![0.0; self.repeats.len()], vec![0.0; self.repeats.len()]);
        let (mut twins, mut gain, prior) = (0.0, 0.0, self.chance / self.len() as f64);
        for (row, (rarities, leads)) in (0..).zip(leads) {
            let odds = Vec::from_iter(
                leads.iter().map(|&lead| prior * self.likelihood_ratio(self.row(row), rarities, lead)),
            );
            let total = 1.0 - self.chance + odds.iter().sum::<f64>();
            gain += total.ln();
            for (&lead, posterior) in leads.iter().zip(odds.iter().map(|odds| odds / total)) {
                twins += posterior;
                let pairs = self.row(row).iter().zip(self.row(lead)).enumerate();
                for (field, (cell, other)) in
                    pairs.filter(|(_, (cell, other))| !cell.is_nan() && !other.is_nan())
                {
                    let if_repeated = f64::from(cell == other) * self.repeats[field] * rarities[field];
                    repeated[field] += posterior * if_repeated / (if_repeated + 1.0 - self.repeats[field]);
                    compared[field] += posterior;
                }
            }
        }
        self.chance = (twins / leads.len() as f64).min(MOST_CHANCE);
        self.repeats = repeated
            .iter()
            .zip(compared)
            .map(|(repeated, compared)| (repeated / (compared + 1.0)).min(MOST_CHANCE))
            .collect();
        gain / leads.len() as f64
    }

    fn len(&self) -> usize {
        self.cells.len() / self.repeats.len()
    }

    /// The cells of the `row` with this place among those that it was found in.
    fn row(&self, row: u32) -> &[f32] {
        &self.cells[row as usize * self.repeats.len()..][..self.repeats.len()]
    }

    fn index(&self) -> &[Holders] {
        self.index.get_or_init(|| {
            let mut index = vec![Holders::default(); self.repeats.len()];
            for row in 0..self.len() as u32 {
                for (holders, cell) in index.iter_mut().zip(self.row(row)).filter(|(_, cell)| !cell.is_nan())
                {
                    holders.by_value.entry(cell.to_bits()).or_default().push(row);
                    holders.recorded += 1;
                }
            }
            index
        })
    }

    fn rarities(&self, cells: &[f32]) -> Vec<f64> {
        self.index().iter().zip(cells).map(|(holders, &cell)| holders.rarity(cell)).collect()
    }

    /// The rows, other than `itself`, whose rare numbers speak most for their being the twin of one with these `cells`.
    fn leads(&self, cells: &[f32], itself: Option<u32>) -> Vec<u32> {
        let mut shared = Vec::new();
        for ((holders, &cell), &repeats) in
            self.index().iter().zip(cells).zip(&self.repeats).take(self.numbers)
        {
            let rows = holders.of(cell);
            if (1..=MOST_HOLDERS).contains(&rows.len()) && repeats * holders.rarity(cell) > 1.0 {
                let evidence = (repeats * holders.rarity(cell)).ln();
                shared.extend(rows.iter().filter(|&&row| Some(row) != itself).map(|&row| (row, evidence)));
            }
        }
        shared.sort_by_key(|&(row, _)| row);
        let total =
            |shared: &[(u32, f64)]| (shared[0].0, shared.iter().map(|(_, evidence)| evidence).sum::<f64>());
        let mut leads = Vec::from_iter(shared.chunk_by(|a, b| a.0 == b.0).map(total));
        leads.sort_by(|a, b| b.1.total_cmp(&a.1));
        leads.into_iter().take(MOST_CANDIDATES).map(|(row, _)| row).collect()
    }

    fn likelihood_ratio(&self, cells: &[f32], rarities: &[f64], twin: u32) -> f64 {
        let fields = cells.iter().zip(self.row(twin)).zip(self.repeats.iter().zip(rarities));
        let ratio = |((cell, other), (repeats, rarity)): ((&f32, &f32), (&f64, &f64))| match cell.is_nan()
            || other.is_nan()
        {
            true => 1.0,
            false => 1.0 - repeats + f64::from(cell == other) * repeats * rarity,
        };
        // The cap keeps a product over many columns finite.
        fields.map(ratio).fold(1.0, |product, ratio| (product * ratio).min(1e200))
    }

    /// The candidates for a row with these visible `cells`. If that is one of the rows, and has hidden cells, it must name `itself`.
    pub(super) fn candidates(&self, cells: &[f32], itself: Option<u32>) -> Vec<Candidate> {
        let rarities = self.rarities(cells);
        let candidate =
            |row: u32| Candidate { row, likelihood_ratio: self.likelihood_ratio(cells, &rarities, row) };
        self.leads(cells, itself).into_iter().map(candidate).collect()
    }

    /// The cells that the `candidates` have in a `field`, each with the probability that it is the twin's. A row that lacks the field is
    /// passed over, and so no row is its own twin.
    pub(super) fn donors(&self, candidates: &[Candidate], field: FieldIndex) -> Vec<(f32, f64)> {
        let Some(holders) = self.index().get(field.0) else { return Vec::new() };
        let prior = self.chance / self.len() as f64;
        let odds = candidates
            .iter()
            .map(|candidate| (self.row(candidate.row)[field.0], prior * candidate.likelihood_ratio));
        let mut donors = Vec::from_iter(odds.filter(|(cell, _)| !cell.is_nan()));
        let total = 1.0 - prior * holders.recorded as f64 + donors.iter().map(|(_, odds)| odds).sum::<f64>();
        donors.iter_mut().for_each(|(_, odds)| *odds /= total);
        donors
    }

    /// The chance that a row repeats its twin's cell in this `field`.
    pub(super) fn repeats(&self, field: FieldIndex) -> f64 {
        self.repeats.get(field.0).copied().unwrap_or(0.0)
    }

    pub(super) fn fits(&self, layout: &Layout) -> bool {
        let is_a_cell = |(cell, field): (&f32, &Field)| match field.is_number() {
            true => !cell.is_infinite(),
            false => cell.is_nan() || (0.0..field.output.len() as f32).contains(cell),
        };
        let fields = &layout.fields.raw[..input_count(layout)];
        self.repeats.len() == fields.len()
            && self.numbers <= fields.len()
            && !self.cells.is_empty()
            && self.cells.len().is_multiple_of(fields.len())
            && self.cells.iter().zip(fields.iter().cycle()).all(is_a_cell)
            && self.repeats.iter().chain([&self.chance]).all(|chance| (0.0..=MOST_CHANCE).contains(chance))
    }
}
