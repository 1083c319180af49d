//! The fitted curve of each spline.

use htree_model::{Analysis, SplineCurve};
use maud::{Markup, html};

use crate::figure::figure;
use crate::plot::{Axis, Plot, colour, three_digits};
use crate::wording::{null_effect, shown_effect};

/// The knots of a spline, as a sentence lists them.
pub(super) fn knots(curve: &SplineCurve) -> String {
    Vec::from_iter(curve.knots.iter().map(|&knot| three_digits(knot))).join(", ")
}

/// One figure for all `curves` of one spline.
fn curve_figure(Analysis { family, .. }: &Analysis, name: &str, curves: &[SplineCurve]) -> Markup {
    let (first, null, shown) =
        (&curves[0], null_effect(*family), |effect: f64| shown_effect(*family, effect));
    let points = || curves.iter().flat_map(|curve| &curve.points);
    let effects = points().flat_map(|point| [point.interval.0, point.interval.1]).map(shown);
    let axis = family
        .ratio()
        .map_or(Axis::linear("difference in the mean", effects.clone()), |ratio| Axis::log(ratio, effects));
    let mut plot =
        Plot::new(Axis::linear(&first.variable, first.knots.iter().copied()), axis, (440.0, 260.0));
    plot.line("ink thin dashed", first.knots.iter().map(|&knot| (knot, null)));
    plot.dots("ink thin", first.knots.iter().map(|&knot| (knot, null)));
    for (nth, SplineCurve { points, .. }) in curves.iter().enumerate() {
        plot.band(
            &colour(nth),
            points.iter().map(|point| (point.value, (shown(point.interval.0), shown(point.interval.1)))),
        );
        plot.line(&colour(nth), points.iter().map(|point| (point.value, shown(point.estimate))));
    }
    plot.key(curves.iter().enumerate().filter_map(|(nth, curve)| Some((colour(nth), curve.within.clone()?))));
    let caption = format!(
        "The effect of {} against {}, with its 95% interval. The dots are the knots, at {}",
        first.variable,
        three_digits(first.reference),
        knots(first)
    );
    html! { @if points().next().is_some() { (figure(&plot, &format!("{name} {}", first.term), &caption)) } }
}

pub(super) fn spline_section(analysis: &Analysis, name: &str) -> Markup {
    html! {
        @if !analysis.splines.is_empty() {
            div.panels.wide { @for curves in analysis.splines.chunk_by(|a, b| a.term == b.term) { (curve_figure(analysis, name, curves)) } }
        }
    }
}
