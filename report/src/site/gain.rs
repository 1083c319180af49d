//! What joining brought: this site's error with the study, alone, and with column means.

use htree_model::{Accuracy, Site};
use maud::{Markup, html};

use crate::format::{counted, percent};
use crate::plot::{Axis, Plot, height_for_names};

/// Numbers, or categories, are scored only if all their columns together have this many held-out cells.
const ENOUGH_CELLS: u64 = 100;
/// A smaller relative change of the error is not worth a word.
const NEGLIGIBLE_CHANGE: f64 = 0.03;
/// Two standard errors of a relative change of the error are about this, divided by the square root of the count of
/// held-out numbers, or of wrongly imputed categories.
const TWO_STANDARD_ERRORS: f64 = 1.3;
/// The study may seem to save this share of the error in numbers for nothing: the fit alone is a quick one, and the
/// study's mixture has seen the held-out rows. `bench/run gain` counts the false claims that remain.
const HEAD_START: f64 = 0.06;
/// An error of more than this multiple of the baseline's comes of a wild imputation, and is cut off. A tighter cap
/// would also cut chance scatter, which favours going alone.
const ERROR_CAP: f64 = 2.0;

/// The errors in all continuous or all categorical columns, pooled because a small site has few cells in each.
struct PooledErrors {
    are_numbers: bool,
    columns: usize,
    cells: u64,
    /// The error with the study: squared error as a share of the column mean's, or the share of wrong categories.
    model: f64,
    /// The error of a model fitted to this site alone, if there was one.
    alone: Option<f64>,
    /// The error of the column mean or the commonest category.
    baseline: f64,
    /// A gain is claimed only if it remains with this share taken off `alone`.
    head_start: f64,
}

/// A column's error without the study, capped so that one wild imputation cannot decide for joining.
fn error_alone(column: &Accuracy) -> f64 {
    column.alone.unwrap_or(0.0).min(column.error.max(ERROR_CAP * column.baseline))
}

/// Whether the error alone comes from a quick fit. After a private study it comes from the site's own full model.
fn is_alone_quick(site: &Site) -> bool {
    site.own_evaluation().is_none()
}

fn errors_by_kind(site: &Site) -> Vec<PooledErrors> {
    let of_kind = |are_numbers| PooledErrors::new(site.columns(), are_numbers, is_alone_quick(site));
    [true, false].into_iter().filter_map(of_kind).collect()
}

impl PooledErrors {
    /// Pools the columns of one kind. Returns `None` if none of their cells was scored.
    fn new(columns: &[Accuracy], are_numbers: bool, is_alone_quick: bool) -> Option<Self> {
        let is_compared = columns.iter().any(|accuracy| accuracy.alone.is_some());
        let is_scored = |accuracy: &&Accuracy| {
            accuracy.coverage.is_some() == are_numbers
                && accuracy.baseline > 0.0
                && accuracy.alone.is_some() == is_compared
        };
        let scored = Vec::from_iter(columns.iter().filter(is_scored));
        let cells: u64 = scored.iter().map(|accuracy| accuracy.cells).sum();
        let weight =
            |accuracy: &Accuracy| accuracy.cells as f64 / if are_numbers { accuracy.baseline } else { 1.0 };
        let mean = |error: fn(&Accuracy) -> f64| {
            scored.iter().map(|accuracy| weight(accuracy) * error(accuracy)).sum::<f64>() / cells as f64
        };
        (cells > 0).then(|| Self {
            are_numbers,
            columns: scored.len(),
            cells,
            model: mean(|accuracy| accuracy.error),
            alone: is_compared.then(|| mean(error_alone)),
            baseline: mean(|accuracy| accuracy.baseline),
            head_start: if are_numbers && is_alone_quick { HEAD_START } else { 0.0 },
        })
    }

    fn kind(&self) -> &'static str {
        if self.are_numbers { "numbers" } else { "labels" }
    }

    /// Says whether joining helped, if the site also has an error alone.
    fn verdict(&self) -> Option<String> {
        let (alone, kind) = (self.alone?, self.kind());
        let informative_cells = self.cells as f64 * if self.are_numbers { 1.0 } else { alone };
        let margin = NEGLIGIBLE_CHANGE.max(TWO_STANDARD_ERRORS / informative_cells.sqrt());
        let ratio = self.model / alone;
        Some(if ratio / (1.0 - self.head_start) < 1.0 - margin {
            format!("Joining cut the error in {kind} by about {}.", percent(1.0 - ratio))
        } else if alone > 0.0 && ratio > 1.0 + margin {
            format!("For {kind}, this site did better alone.")
        } else {
            format!("For {kind}, joining made no clear difference.")
        })
    }

    fn figures(&self) -> String {
        let (cells, model) = (counted(self.cells, "cell"), percent(self.model));
        let comparison =
            self.alone.map_or(String::new(), |alone| format!(" with the study and {} alone", percent(alone)));
        if self.are_numbers {
            format!(
                "On {cells} held out here, squared error is {model}{comparison}, where column means give 100%."
            )
        } else {
            let baseline = percent(self.baseline);
            format!(
                "Of {cells} held out here, {model} are filled wrongly{comparison}, and {baseline} with the commonest label."
            )
        }
    }

    fn sentence(&self) -> String {
        let kind = self.kind();
        if self.cells < ENOUGH_CELLS {
            let cells = counted(self.cells, "cell");
            return format!(
                "This site has too few held-out {kind} ({cells}) to judge how well they are filled here."
            );
        }
        let weakness = (self.model > (1.0 - NEGLIGIBLE_CHANGE) * self.baseline)
            .then(|| format!("The other columns say hardly anything of these {kind} here."));
        Vec::from_iter(self.verdict().into_iter().chain(weakness).chain([self.figures()])).join(" ")
    }

    fn plot(&self) -> Markup {
        let (heading, baseline, title) = if self.are_numbers {
            ("Numbers", "column means", "squared error, as % of the means'")
        } else {
            ("Labels", "commonest label", "% filled wrongly")
        };
        let mut bars = match self.alone {
            Some(alone) => vec![("with the study", self.model, "c0"), ("alone", alone, "c5")],
            None => vec![("this model", self.model, "c0")],
        };
        bars.push((baseline, self.baseline, "grey"));
        let mut plot = Plot::new(
            Axis::linear(title, bars.iter().map(|&(_, error, _)| 100.0 * error).chain([0.0])),
            Axis::names("", bars.iter().map(|&(name, ..)| name)),
            (440.0, height_for_names(bars.len() + 1)),
        );
        for (index, &(_, error, class)) in bars.iter().enumerate() {
            plot.bar_at_name(class, (0.0, 100.0 * error), index as f64);
        }
        html! { figure { figcaption { (heading) ", in " (counted(self.columns as u64, "column")) } (plot.finish(title)) } }
    }
}

/// Says how accurate imputed values are at this site, in a sentence for numbers and one for categories.
pub(crate) fn sentences(site: &Site) -> Vec<String> {
    errors_by_kind(site).iter().map(PooledErrors::sentence).collect()
}

pub(super) fn section(site: &Site, is_of_a_study: bool, is_measured: bool) -> Markup {
    let by_kind = errors_by_kind(site);
    let scored = Vec::from_iter(by_kind.iter().filter(|errors| errors.cells >= ENOUGH_CELLS));
    html! {
        h2 { @if is_of_a_study { "What joining brought" } @else { "How well gaps are filled" } }
        div.box {
            @for errors in &by_kind { p { (errors.sentence()) } }
            @if !is_measured { p { "This model has no stage at the site, so its errors are measured over all sites only." } }
            @else if by_kind.is_empty() { p { "This site has too few held-out cells to judge its own filled values." } }
        }
        div.panels.wide { @for errors in &scored { (errors.plot()) } }
        @if scored.iter().any(|errors| errors.alone.is_some()) { p.note {
            "Shorter is better. A column's error alone is cut off at " (ERROR_CAP) " times that of its mean or commonest label, so that one wild guess does not decide."
            @if is_alone_quick(site) {
                " “Alone” is a quick fit to this table, judged on the columns with most gaps. That can flatter joining, so a gain in numbers is claimed only if it remains with "
                (percent(HEAD_START)) " taken off the error alone. A full " code { "--alone" } " holds out other rows, so its own figures cannot be compared with these."
            }
        } }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The verdict on columns of numbers with these errors, with the study and alone, where the mean's is 1.
    fn verdict(errors: &[(f64, f64)], is_alone_quick: bool) -> String {
        let column = |&(error, alone): &(f64, f64)| {
            let json = serde_json::json!({
                "column": "x", "cells": 5000, "error": error, "baseline": 1, "alone": alone, "coverage": 0.9
            });
            serde_json::from_value(json).unwrap()
        };
        let columns = Vec::from_iter(errors.iter().map(column));
        PooledErrors::new(&columns, true, is_alone_quick).unwrap().verdict().unwrap()
    }

    #[test]
    fn a_wild_imputation_alone_does_not_decide_but_one_of_the_study_does() {
        let with = |odd_column| verdict(&[&[(0.8, 0.8); 15][..], &[odd_column]].concat(), true);
        assert!(with((1.0, 26.0)).contains("no clear difference"));
        assert!(with((26.0, 1.0)).contains("did better alone"));
        assert!(with((26.0, 26.0)).contains("no clear difference"));
    }

    #[test]
    fn a_quick_fit_is_allowed_for_and_a_full_one_is_not() {
        assert!(verdict(&[(0.47, 0.5)], true).contains("no clear difference"));
        assert!(verdict(&[(0.5, 0.5)], true).contains("no clear difference"));
        assert!(verdict(&[(0.47, 0.5)], false).contains("by about 6%"));
        assert!(verdict(&[(0.4, 0.5)], true).contains("by about 20%"));
    }
}
