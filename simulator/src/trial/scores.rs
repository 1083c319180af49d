//! A trial's errors on its hidden cells, by site and in all.

use std::collections::BTreeMap;
use std::fmt;

use htree_model::{Column, Schema};
use htree_support::failure::printable;
use serde::Serialize;

use super::cut::{Cut, Part};

/// Federated, alone, and with column means.
const WAYS: usize = 3;

/// What `simulator trial` prints.
#[derive(Serialize)]
pub struct Findings {
    sites: Vec<Line>,
    all: Line,
    rows_left_out: usize,
}

#[derive(Serialize)]
struct Line {
    site: String,
    rows: usize,
    federated: Errors,
    alone: Errors,
    column_means: Errors,
}

#[derive(Serialize)]
struct Errors {
    /// The root of the mean, over columns of numbers, of squared error over variance.
    nrmse: Option<f64>,
    /// The share of labels that are wrong.
    wrong: Option<f64>,
    /// For each gold column, its error over that of its surrogate.
    gold: BTreeMap<String, f64>,
}

/// One column's hidden cells.
#[derive(Clone, Copy, Default)]
struct Losses {
    cells: f64,
    ways: [f64; WAYS],
    surrogate: f64,
}

fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    (count > 0.0).then_some(sum / count)
}

fn recorded<'r>(rows: impl Iterator<Item = &'r [f32]>, column: usize) -> Vec<f64> {
    rows.map(|row| f64::from(row[column])).filter(|cell| !cell.is_nan()).collect()
}

/// The mean, or the commonest label.
fn typical(column: &Column, cells: &[f64]) -> Option<f64> {
    let Some(labels) = column.labels() else { return mean(cells.iter().copied()) };
    let mut counts = vec![0; labels.len()];
    cells.iter().for_each(|&label| counts[label as usize] += 1);
    (0..labels.len())
        .filter(|&label| counts[label] > 0)
        .max_by_key(|&label| counts[label])
        .map(|label| label as f64)
}

/// What a row's surrogate says, as a cell of the `gold` column. A label that gold lacks is never right.
fn face_value(schema: &Schema, gold: usize, row: &[f32]) -> Option<f64> {
    let surrogate = schema.pair_of(gold)?.surrogate;
    let cell = Some(f64::from(row[surrogate])).filter(|cell| !cell.is_nan())?;
    let [Some(golds), Some(own)] = [gold, surrogate].map(|column| schema.columns()[column].labels()) else {
        return Some(cell);
    };
    Some(golds.iter().position(|label| *label == own[cell as usize]).map_or(-1.0, |label| label as f64))
}

/// For each of the `parts`, which were `filled` federated and alone. A gap that is left counts as typical.
fn losses(Cut { schema, parts, .. }: &Cut, filled: &[[Vec<f32>; 2]], place: usize) -> Vec<Losses> {
    let (column, width) = (&schema.columns()[place], schema.columns().len());
    let all = recorded(parts.iter().flat_map(|part| part.truth.iter()), place);
    let centre = typical(column, &all).unwrap_or(0.0);
    let variance = mean(all.iter().map(|cell| (cell - centre).powi(2))).unwrap_or(0.0);
    let loss = |guess: f64, truth: f64| match column.labels() {
        Some(_) => f64::from(guess != truth),
        None => (guess - truth).powi(2) / variance,
    };
    let of_site = |(part, filled): (&Part, &[Vec<f32>; 2])| {
        let (own, mut losses) = (typical(column, &recorded(part.shown.iter(), place)), Losses::default());
        for (row, (shown, truth)) in part.shown.iter().zip(part.truth.iter()).enumerate() {
            let (truth, surrogate) = (f64::from(truth[place]), face_value(schema, place, shown));
            let is_comparable = surrogate.is_some() || schema.pair_of(place).is_none();
            if truth.is_nan() || !shown[place].is_nan() || variance == 0.0 || !is_comparable {
                continue;
            }
            let [federated, alone] = filled.each_ref().map(|cells| f64::from(cells[row * width + place]));
            for (sum, guess) in losses.ways.iter_mut().zip([federated, alone, own.unwrap_or(centre)]) {
                *sum += loss(if guess.is_nan() { centre } else { guess }, truth);
            }
            losses.surrogate += surrogate.map_or(0.0, |surrogate| loss(surrogate, truth));
            losses.cells += 1.0;
        }
        losses
    };
    parts.iter().zip(filled).map(of_site).collect()
}

impl Line {
    fn new(site: &str, rows: usize, schema: &Schema, columns: &[Losses]) -> Self {
        let judged = columns.iter().zip(schema.columns()).enumerate().filter(|(_, (own, _))| own.cells > 0.0);
        let (golds, others): (Vec<_>, Vec<_>) =
            judged.partition(|&(place, _)| schema.pair_of(place).is_some());
        let (labels, numbers): (Vec<_>, Vec<_>) =
            others.into_iter().map(|(_, own)| own).partition(|(_, column)| column.labels().is_some());
        let label_cells: f64 = labels.iter().map(|(own, _)| own.cells).sum();
        let [federated, alone, column_means] = std::array::from_fn(|way| Errors {
            nrmse: mean(numbers.iter().map(|(own, _)| own.ways[way] / own.cells)).map(f64::sqrt),
            wrong: (label_cells > 0.0)
                .then(|| labels.iter().map(|(own, _)| own.ways[way] / label_cells).sum()),
            gold: golds
                .iter()
                .filter(|(_, (own, _))| own.surrogate > 0.0)
                .map(|(_, (own, column))| (column.name().to_owned(), own.ways[way] / own.surrogate))
                .collect(),
        });
        Self { site: site.to_owned(), rows, federated, alone, column_means }
    }
}

impl Findings {
    pub(super) fn new(cut: &Cut, filled: &[[Vec<f32>; 2]]) -> Self {
        let columns = Vec::from_iter((0..cut.schema.columns().len()).map(|place| losses(cut, filled, place)));
        let line = |(site, part): (usize, &Part)| {
            let own = Vec::from_iter(columns.iter().map(|sites| sites[site]));
            Line::new(&part.name, part.truth.len(), &cut.schema, &own)
        };
        let sites: Vec<Line> = cut.parts.iter().enumerate().map(line).collect();
        let total = |sites: &Vec<Losses>| Losses {
            cells: sites.iter().map(|own| own.cells).sum(),
            ways: std::array::from_fn(|way| sites.iter().map(|own| own.ways[way]).sum()),
            surrogate: sites.iter().map(|own| own.surrogate).sum(),
        };
        let rows = sites.iter().map(|line| line.rows).sum();
        let all = Line::new("all", rows, &cut.schema, &Vec::from_iter(columns.iter().map(total)));
        Self { sites, all, rows_left_out: cut.left_out }
    }

    /// A table of one figure, if any hidden cell has it.
    fn table(
        &self,
        f: &mut fmt::Formatter<'_>,
        title: &str,
        figure: impl Fn(&Errors) -> Option<f64>,
    ) -> fmt::Result {
        if figure(&self.all.federated).is_none() {
            return Ok(());
        }
        let width = self.sites.iter().map(|line| printable(&line.site).chars().count()).fold(4, usize::max);
        writeln!(f, "{title}\n  {:width$}  {:>7}  federated      alone  column means", "site", "rows")?;
        self.sites.iter().chain([&self.all]).try_for_each(|line| {
            let [federated, alone, means] = [&line.federated, &line.alone, &line.column_means]
                .map(|errors| figure(errors).map_or("-".into(), |error| format!("{error:.3}")));
            writeln!(
                f,
                "  {:width$}  {:>7}  {federated:>9}  {alone:>9}  {means:>12}",
                printable(&line.site),
                line.rows
            )
        })
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.table(f, "Numbers: the error, in standard deviations (lower is better)", |own| own.nrmse)?;
        self.table(f, "Labels: the share that is wrong", |own| own.wrong)?;
        for gold in self.all.federated.gold.keys() {
            let title = format!("{}: the error over that of its surrogate", printable(gold));
            self.table(f, &title, |own| own.gold.get(gold).copied())?;
        }
        if self.rows_left_out > 0 {
            writeln!(
                f,
                "Rows left out, as they name no site or one that is too small for a study: {}.",
                self.rows_left_out
            )?;
        }
        writeln!(f, "A small site's figures rest on few cells; try another --seed to see how they vary.")
    }
}
