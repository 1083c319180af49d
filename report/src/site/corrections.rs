//! Each surrogate and its corrected values, against gold.

use htree_model::{Column, Completion, Error, Pair, Rows, Site};
use maud::{Markup, html};

use super::contents::{SiteReport, imputed_value};
use crate::evaluation::correction_sentence;
use crate::format::counted;
use crate::plot::{Axis, Plot};

const MOST_DOTS: usize = 800;
const MOST_CATEGORIES: usize = 10;

type Points = Vec<(f64, f64)>;

/// A scatter plot with the line of equality. Its axes hold `others` too, so that two plots can be compared.
fn scatter([points, others]: [&Points; 2], [x_title, y_title]: [&str; 2], class: &str) -> Markup {
    let coordinates = || points.iter().chain(others).flat_map(|&(x, y)| [x, y]);
    let mut plot =
        Plot::new(Axis::linear(x_title, coordinates()), Axis::linear(y_title, coordinates()), (440.0, 280.0));
    plot.dots(
        &format!("{class} thin light"),
        points.iter().copied().step_by(points.len().div_ceil(MOST_DOTS).max(1)),
    );
    plot.line(
        "ink thin dashed",
        [coordinates().fold(f64::MAX, f64::min), coordinates().fold(f64::MIN, f64::max)]
            .map(|end| (end, end)),
    );
    plot.finish(&format!("{y_title} against {x_title}"))
}

/// A confusion matrix of the commonest categories.
fn confusion_matrix(points: &Points, titles: [&str; 2], categories: [&[String]; 2]) -> Markup {
    let count = |holds: &dyn Fn([usize; 2]) -> bool| {
        points.iter().filter(|&&(x, y)| holds([x as usize, y as usize])).count()
    };
    let [rows, columns] = [0, 1].map(|side| {
        let mut shown: Vec<usize> = (0..categories[side].len()).collect();
        shown.sort_by_cached_key(|&category| std::cmp::Reverse(count(&|cell| cell[side] == category)));
        shown.truncate(MOST_CATEGORIES);
        shown.sort_unstable();
        shown
    });
    html! {
        table {
            tr { th { (titles[0]) " ↓ " (titles[1]) " →" } @for &column in &columns { th { (categories[1][column]) } } }
            @for &row in &rows { tr {
                td { (categories[0][row]) }
                @for &column in &columns { td.agreed[categories[0][row] == categories[1][column]] { (count(&|cell| cell == [row, column])) } }
            } }
        }
    }
}

/// A figure that compares two columns: a confusion matrix if both are categorical, and otherwise a scatter plot.
fn comparison(
    caption: &str,
    points: [&Points; 2],
    titles: [&str; 2],
    columns: [&Column; 2],
    class: &str,
) -> Markup {
    let comparison = match columns.map(Column::labels) {
        [Some(first), Some(second)] => confusion_matrix(points[0], titles, [first, second]),
        _ => scatter(points, titles, class),
    };
    html! { figure { figcaption { (caption) } (comparison) } }
}

/// A sentence for each gold column, on how well it is corrected at this site.
pub(super) fn sentences(site: &Site) -> impl Iterator<Item = String> {
    site.pairs().iter().map(|pair| format!("At this site: {}", correction_sentence(pair)))
}

pub(super) fn section(report: &SiteReport, completions: &[Completion]) -> Result<Markup, Error> {
    let schema = report.model.schema();
    let pairs: Vec<&Pair> = schema
        .pairs()
        .iter()
        .filter(|pair| report.columns.iter().any(|column| column.schema_index == Some(pair.gold)))
        .collect();
    let without_gold = |row: &[f32]| {
        (0..row.len())
            .map(|column| if schema.pair_of(column).is_some() { f32::NAN } else { row[column] })
            .collect::<Vec<_>>()
    };
    let corrections = report.model.complete(&Rows::new(
        schema.columns().len(),
        report.validated.iter().flat_map(without_gold).collect(),
    ))?;
    let subsection = |&Pair { gold: gold_index, surrogate: surrogate_index }: &Pair| {
        let (gold, surrogate, corrected) = (
            report.column(gold_index),
            report.column(surrogate_index),
            format!("corrected {}", report.column(gold_index).name()),
        );
        let validated = report
            .validated
            .iter()
            .zip(&corrections)
            .filter(|(row, _)| !row[gold_index].is_nan() && !row[surrogate_index].is_nan());
        let (before, after): (Points, Points) = validated
            .filter_map(|(row, completion)| {
                Some((
                    (row[gold_index].into(), row[surrogate_index].into()),
                    (row[gold_index].into(), imputed_value(completion, gold_index)?),
                ))
            })
            .unzip();
        let measured =
            report.sample.iter().zip(completions).filter(|(row, _)| !row[surrogate_index].is_nan());
        let changes: Points = measured
            .filter_map(|(row, completion)| {
                Some((row[surrogate_index].into(), imputed_value(completion, gold_index)?))
            })
            .collect();
        html! {
            h3 { (gold.name()) ", from " (surrogate.name()) }
            @if before.is_empty() {
                p.note { "This table has no validation row, so the correction cannot be checked here." }
                @if !changes.is_empty() { div.panels.wide { (comparison("What the correction changed", [&changes; 2], [surrogate.name(), &corrected], [surrogate, gold], "c0")) } }
            } @else {
                p.note { "On " (counted(before.len() as u64, "validation row")) " of this table. The model may have learned from them, so the held-out error above is the fairer measure." }
                div.panels.wide {
                    (comparison("As measured", [&before, &after], [gold.name(), surrogate.name()], [gold, surrogate], "grey"))
                    (comparison("As corrected", [&after, &before], [gold.name(), &corrected], [gold, gold], "c0"))
                }
            }
        }
    };
    Ok(html! { @if !pairs.is_empty() { h2 { "Corrections" } @for pair in &pairs { (subsection(pair)) } } })
}
