//! A trial's errors on its hidden cells, by site and in all.

use std::collections::BTreeMap;
use std::fmt;

use htree_model::{Column, Schema};
use htree_support::failure::printable;
use serde::Serialize;

use super::partition::{SiteRows, TrialSites};

/// The number of methods compared: federated, alone, and column means.
const METHODS: usize = 3;

/// What `simulator trial` prints.
#[derive(Serialize)]
pub struct Findings {
    sites: Vec<SiteErrors>,
    all: SiteErrors,
    rows_left_out: usize,
}

#[derive(Serialize)]
struct SiteErrors {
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
    /// The share of categories that are wrong.
    wrong: Option<f64>,
    /// For each gold column, its error over that of its surrogate.
    gold: BTreeMap<String, f64>,
}

/// The losses on one column's hidden cells, summed.
#[derive(Clone, Copy, Default)]
struct Losses {
    cells: f64,
    by_method: [f64; METHODS],
    surrogate: f64,
}

fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    (count > 0.0).then_some(sum / count)
}

fn recorded<'r>(rows: impl Iterator<Item = &'r [f32]>, column: usize) -> Vec<f64> {
    rows.map(|row| f64::from(row[column])).filter(|cell| !cell.is_nan()).collect()
}

/// The mean of the `cells`, or their commonest category.
fn baseline_value(column: &Column, cells: &[f64]) -> Option<f64> {
    let Some(categories) = column.labels() else { return mean(cells.iter().copied()) };
    let mut counts = vec![0; categories.len()];
    cells.iter().for_each(|&category| counts[category as usize] += 1);
    (0..categories.len())
        .filter(|&category| counts[category] > 0)
        .max_by_key(|&category| counts[category])
        .map(|category| category as f64)
}

/// What a row's surrogate says, as a cell of the `gold` column. A category that gold lacks is never right.
fn face_value(schema: &Schema, gold: usize, row: &[f32]) -> Option<f64> {
    let surrogate = schema.pair_of(gold)?.surrogate;
    let cell = Some(f64::from(row[surrogate])).filter(|cell| !cell.is_nan())?;
    let [Some(gold_categories), Some(surrogate_categories)] =
        [gold, surrogate].map(|column| schema.columns()[column].labels())
    else {
        return Some(cell);
    };
    let index = gold_categories.iter().position(|category| *category == surrogate_categories[cell as usize]);
    Some(index.map_or(-1.0, |index| index as f64))
}

/// Each site's losses in the column at `index`. `filled` holds each site's cells as completed federated and alone.
/// A value that was left missing is scored as the baseline value over all sites.
fn column_losses(
    TrialSites { schema, parts, .. }: &TrialSites,
    filled: &[[Vec<f32>; 2]],
    index: usize,
) -> Vec<Losses> {
    let (column, width) = (&schema.columns()[index], schema.columns().len());
    let true_values = recorded(parts.iter().flat_map(|part| part.truth.iter()), index);
    let centre = baseline_value(column, &true_values).unwrap_or(0.0);
    let variance = mean(true_values.iter().map(|cell| (cell - centre).powi(2))).unwrap_or(0.0);
    let loss = |imputed: f64, truth: f64| match column.labels() {
        Some(_) => f64::from(imputed != truth),
        None => (imputed - truth).powi(2) / variance,
    };
    let of_site = |(part, filled): (&SiteRows, &[Vec<f32>; 2])| {
        let (site_baseline, mut losses) =
            (baseline_value(column, &recorded(part.shown.iter(), index)), Losses::default());
        for (row, (shown, truth)) in part.shown.iter().zip(part.truth.iter()).enumerate() {
            let (truth, surrogate) = (f64::from(truth[index]), face_value(schema, index, shown));
            let is_comparable = surrogate.is_some() || schema.pair_of(index).is_none();
            if truth.is_nan() || !shown[index].is_nan() || variance == 0.0 || !is_comparable {
                continue;
            }
            let [federated, alone] = filled.each_ref().map(|cells| f64::from(cells[row * width + index]));
            for (sum, imputed) in
                losses.by_method.iter_mut().zip([federated, alone, site_baseline.unwrap_or(centre)])
            {
                *sum += loss(if imputed.is_nan() { centre } else { imputed }, truth);
            }
            losses.surrogate += surrogate.map_or(0.0, |surrogate| loss(surrogate, truth));
            losses.cells += 1.0;
        }
        losses
    };
    parts.iter().zip(filled).map(of_site).collect()
}

impl SiteErrors {
    fn new(site: &str, rows: usize, schema: &Schema, columns: &[Losses]) -> Self {
        let scored =
            columns.iter().zip(schema.columns()).enumerate().filter(|(_, (losses, _))| losses.cells > 0.0);
        let (golds, others): (Vec<_>, Vec<_>) =
            scored.partition(|&(index, _)| schema.pair_of(index).is_some());
        let (categorical, continuous): (Vec<_>, Vec<_>) = others
            .into_iter()
            .map(|(_, scored_column)| scored_column)
            .partition(|(_, column)| column.labels().is_some());
        let categorical_cells: f64 = categorical.iter().map(|(losses, _)| losses.cells).sum();
        let [federated, alone, column_means] = std::array::from_fn(|method| Errors {
            nrmse: mean(continuous.iter().map(|(losses, _)| losses.by_method[method] / losses.cells))
                .map(f64::sqrt),
            wrong: (categorical_cells > 0.0).then(|| {
                categorical.iter().map(|(losses, _)| losses.by_method[method] / categorical_cells).sum()
            }),
            gold: golds
                .iter()
                .filter(|(_, (losses, _))| losses.surrogate > 0.0)
                .map(|(_, (losses, column))| {
                    (column.name().to_owned(), losses.by_method[method] / losses.surrogate)
                })
                .collect(),
        });
        Self { site: site.to_owned(), rows, federated, alone, column_means }
    }
}

impl Findings {
    pub(super) fn new(partition: &TrialSites, filled: &[[Vec<f32>; 2]]) -> Self {
        let columns = Vec::from_iter(
            (0..partition.schema.columns().len()).map(|index| column_losses(partition, filled, index)),
        );
        let line = |(site, part): (usize, &SiteRows)| {
            let site_losses = Vec::from_iter(columns.iter().map(|sites| sites[site]));
            SiteErrors::new(&part.name, part.truth.len(), &partition.schema, &site_losses)
        };
        let sites: Vec<SiteErrors> = partition.parts.iter().enumerate().map(line).collect();
        let total = |sites: &Vec<Losses>| Losses {
            cells: sites.iter().map(|losses| losses.cells).sum(),
            by_method: std::array::from_fn(|method| {
                sites.iter().map(|losses| losses.by_method[method]).sum()
            }),
            surrogate: sites.iter().map(|losses| losses.surrogate).sum(),
        };
        let rows = sites.iter().map(|line| line.rows).sum();
        let all = SiteErrors::new("all", rows, &partition.schema, &Vec::from_iter(columns.iter().map(total)));
        Self { sites, all, rows_left_out: partition.left_out }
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
        self.table(f, "Numbers: the error, in standard deviations (lower is better)", |errors| errors.nrmse)?;
        self.table(f, "Labels: the share that is wrong", |errors| errors.wrong)?;
        for gold in self.all.federated.gold.keys() {
            let title = format!("{}: the error over that of its surrogate", printable(gold));
            self.table(f, &title, |errors| errors.gold.get(gold).copied())?;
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
