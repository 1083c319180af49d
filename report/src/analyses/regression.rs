//! One regression, with its pooled, raked or weighted, and naive fits side by side, and all that follows from it.

use htree_model::{Analysis, Coefficient, Family, Fitted, SiteEstimate};
use maud::{Markup, html};

use super::average_effect::effect_section;
use super::heterogeneity::heterogeneity_section;
use super::performance::performance_section;
use super::sensitivity::sensitivity_section;
use super::splines::spline_section;
use super::statistics::test_table;
use crate::figure::figure;
use crate::format::{counted, p_value, percent, thousands};
use crate::page::notes;
use crate::plot::{Axis, Plot, height_for_names};
use crate::wording::{
    about, effects, exactness_of_fit, formatted_effects, main_fit_name, null_effect, regression_title,
    second_fit, second_fit_name, withheld_terms_note,
};

/// How far the pooled and the naive interval lie from their term's line. The second fit's lies between them.
const INTERVAL_OFFSET: f64 = 0.22;

/// The table cells of an estimate and its interval.
fn effect_cells(family: Family, coefficient: Option<&Coefficient>) -> Markup {
    html! {
        @if let Some([estimate, low, high]) = coefficient.map(|coefficient| formatted_effects(family, coefficient)) { td { b { (estimate) } } td { (low) " to " (high) } }
        @else { td { "–" } td { "–" } }
    }
}

/// Pairs each pooled coefficient with its naive one. The naive fit has the same terms, except for withheld ones and
/// for surrogates in place of gold columns. Those are paired by their order, unless a term was withheld.
fn paired_coefficients(Analysis { pooled, naive, .. }: &Analysis) -> Vec<[Option<&Coefficient>; 2]> {
    let mut naive_only =
        naive.coefficients.iter().filter(|coefficient| pooled.coefficient(&coefficient.term).is_none());
    let is_aligned = pooled.withheld.is_empty() && naive.withheld.is_empty();
    let mut counterpart =
        |term: &str| naive.coefficient(term).or_else(|| is_aligned.then(|| naive_only.next())?);
    let mut pairs = Vec::from_iter(
        pooled.coefficients.iter().map(|coefficient| [Some(coefficient), counterpart(&coefficient.term)]),
    );
    pairs.extend(naive_only.map(|coefficient| [None, Some(coefficient)]));
    pairs
}

/// The raked or the weighted fit, if it has coefficients.
fn shown_second_fit(analysis: &Analysis) -> Option<(&'static str, &Fitted)> {
    second_fit(analysis).filter(|(_, fitted)| fitted.problem.is_none())
}

/// Whether the naive fit is another than the pooled one. It is the same if nothing is imputed or corrected.
fn has_naive_fit(analysis: &Analysis) -> bool {
    analysis.draws > 1
}

/// Whether a `coefficient` is one of a spline's, which mean little one by one.
fn is_of_a_spline(analysis: &Analysis, coefficient: &Coefficient) -> bool {
    analysis.splines.iter().any(|spline| coefficient.term.contains(&spline.term))
}

fn p_cell(coefficient: Option<&Coefficient>) -> Markup {
    html! { td { (coefficient.filter(|found| !found.is_intercept()).and_then(|found| found.p_value).map_or(String::new(), p_value)) } }
}

fn table(analysis: &Analysis) -> Markup {
    let (family, estimate) = (analysis.family, analysis.family.ratio().unwrap_or("estimate"));
    let (second, pairs) = (shown_second_fit(analysis), paired_coefficients(analysis));
    let has_surrogates = pairs.iter().any(|[pooled, naive]| {
        naive.is_some_and(|naive| pooled.is_none_or(|pooled| pooled.term != naive.term))
    });
    html! {
        div.wide-table { table.paper {
            tr {
                th { "term" } th { (estimate) } th { "95% interval" } th { "p" }
                @if has_naive_fit(analysis) { th { "missing information" }
                    @if let Some((name, _)) = second { th { (name) " " (estimate) } th { "95% interval" } }
                    @if has_surrogates { th.words { "naive term" } } th { "naive " (estimate) } th { "95% interval" } }
            }
            @for [pooled, naive] in pairs.into_iter().filter(|pair| !pair.iter().flatten().any(|found| is_of_a_spline(analysis, found))) {
                tr {
                    td { (pooled.map_or("", |pooled| &pooled.term)) } (effect_cells(family, pooled)) (p_cell(pooled))
                    @if has_naive_fit(analysis) {
                        td { (pooled.map_or("–".into(), |pooled| percent(pooled.missing_information))) }
                        @if let Some((_, second)) = second { (effect_cells(family, pooled.and_then(|pooled| second.coefficient(&pooled.term)))) }
                        @if has_surrogates { td.words { (naive.map_or("", |naive| &naive.term)) } } (effect_cells(family, naive))
                    }
                }
            }
        } }
    }
}

/// The effects within the categories of each product.
fn within_table(Analysis { family, within, .. }: &Analysis) -> Markup {
    html! {
        @if !within.is_empty() {
            table.paper {
                tr { th { "effect of" } th.words { "within" } th { (family.ratio().unwrap_or("estimate")) } th { "95% interval" } th { "p" } }
                @for effect in within {
                    @let (term, stratum) = effect.term.split_once(" | ").unwrap_or((&effect.term, ""));
                    tr { td { (term) } td.words { (stratum) } (effect_cells(*family, Some(effect))) (p_cell(Some(effect))) }
                }
            }
        }
    }
}

fn forest_plot(analysis: &Analysis, name: &str) -> Markup {
    let (family, separated) = (analysis.family, &analysis.pooled.separated);
    let lines = paired_coefficients(analysis)
        .into_iter()
        .filter_map(|[pooled, naive]| Some((pooled?, naive.filter(|_| has_naive_fit(analysis)))));
    let lines = Vec::from_iter(
        lines.filter(|(pooled, _)| !pooled.is_intercept() && !is_of_a_spline(analysis, pooled)),
    );
    // A separated term's interval would leave no room for the others.
    let shown = lines
        .iter()
        .filter(|(pooled, _)| !separated.contains(&pooled.term) || lines.len() == separated.len());
    let (null, second) = (null_effect(family), shown_second_fit(analysis));
    let checked = |pooled: &Coefficient| {
        second.filter(|(_, fitted)| !fitted.separated.contains(&pooled.term))?.1.coefficient(&pooled.term)
    };
    let ends = shown
        .flat_map(|&(pooled, naive)| naive.into_iter().chain([pooled]).chain(checked(pooled)))
        .flat_map(|coefficient| effects(family, coefficient))
        .chain([null]);
    let axis = family
        .ratio()
        .map_or(Axis::linear("difference in the mean", ends.clone()), |ratio| Axis::log(ratio, ends));
    let mut plot = Plot::new(
        axis,
        Axis::names("", lines.iter().map(|(pooled, _)| &pooled.term)),
        (760.0, height_for_names(if has_naive_fit(analysis) { 2 } else { 1 } * lines.len())),
    );
    plot.mark_across_names(null);
    for (line, &(pooled, naive)) in (0..).map(f64::from).zip(&lines) {
        for (class, y, coefficient) in [
            ("c0", line - if has_naive_fit(analysis) { INTERVAL_OFFSET } else { 0.0 }, Some(pooled)),
            ("c1", line, checked(pooled)),
            ("grey", line + INTERVAL_OFFSET, naive),
        ] {
            let Some([estimate, low, high]) = coefficient.map(|coefficient| effects(family, coefficient))
            else {
                continue;
            };
            plot.line(class, [(low, y), (high, y)]);
            plot.dots(class, [(estimate, y)]);
        }
    }
    if has_naive_fit(analysis) {
        plot.key(
            [
                Some(("c0", "pooled over the draws")),
                second.map(|(name, _)| ("c1", name)),
                Some(("grey", "naive")),
            ]
            .into_iter()
            .flatten(),
        );
    }
    html! { @if !lines.is_empty() { (figure(&plot, name, "Each term's estimate, with its 95% interval")) } }
}

/// All that a reader of the regression must know, with nothing said twice.
fn cautions(analysis @ Analysis { pooled, naive, warnings, disagreement, .. }: &Analysis) -> Vec<String> {
    let mut all = Vec::from_iter(
        warnings.iter().chain(disagreement.iter().filter(|text| !warnings.contains(text))).cloned(),
    );
    let second = second_fit(analysis).filter(|_| pooled.problem.is_none());
    for (name, fitted) in [("pooled", pooled)]
        .into_iter()
        .chain(second)
        .chain(has_naive_fit(analysis).then_some(("naive", naive)))
    {
        let is_new = |text: &&String| all.iter().all(|known| !known.contains(*text));
        let problem = fitted
            .problem
            .as_ref()
            .filter(is_new)
            .map(|problem| format!("There is no {name} fit. {problem}"));
        let is_told = if name == "pooled" {
            all.iter().any(|known| fitted.withheld.iter().any(|term| known.contains(term)))
        } else {
            fitted.withheld == pooled.withheld
        };
        let withheld =
            withheld_terms_note(fitted).filter(|_| !is_told).map(|note| format!("In the {name} fit: {note}"));
        let note = fitted
            .note
            .as_ref()
            .map(|note| note.replace(disagreement.as_deref().unwrap_or_default(), "").trim().to_owned());
        let note = note.filter(|note| !note.is_empty() && is_new(&note));
        all.extend(problem.into_iter().chain(withheld).chain(note));
    }
    all
}

/// The regression with this `name`. If the study `has_gold` columns, its naive fit has their surrogates.
pub(super) fn regression_section(
    analysis: &Analysis,
    name: &str,
    has_gold: bool,
    own_estimates: &[SiteEstimate],
) -> Markup {
    let Analysis { outcome, family, draws, pooled, naive, .. } = analysis;
    html! {
        h3 { (name) ": the " (regression_title(analysis)) }
        p.note {
            @if *draws == 0 { (main_fit_name(analysis)) " (about " (counted(pooled.rows, "patient")) ")." } @else {
                @if *draws == 1 { "No value had to be imputed in its " } @else { "Pooled by Rubin's rules over " (draws) " draws of " }
                (about(analysis, true)) (counted(pooled.rows, "row"))
                @if let Some(events) = pooled.events { ", with " (about(analysis, false)) (counted(events, "event")) } "."
            }
            @if has_naive_fit(analysis) {
                " The naive fit uses the rows without a gap (" (about(analysis, true)) (thousands(naive.rows)) ")"
                @if has_gold { ", and each surrogate in place of its gold column, even as the outcome." } @else { "." }
            }
            @if let Some((_, second)) = shown_second_fit(analysis).filter(|_| pooled.problem.is_none()) {
                " " (second_fit_name(analysis)) " (" (about(analysis, true)) (counted(second.rows, "row")) "), a second fit checks the imputations."
            }
            @if let Some(sentence) = exactness_of_fit(analysis) { " " (sentence) }
        }
        (notes(&cautions(analysis)))
        (forest_plot(analysis, name))
        @if pooled.problem.is_none() || (has_naive_fit(analysis) && naive.problem.is_none()) {
            (table(analysis))
            p.note {
                "A number's effect is for one of its own units."
                @if *family == Family::Ordinal { " An odds ratio above 1 points to the later categories. Each intercept is the odds of reaching a category where all terms are zero." }
                @else if family.ratio().is_some() && !analysis.by_site { " The intercept is no ratio, but the odds or rate of " (outcome) " where all terms are zero." }
                @if !analysis.splines.is_empty() { " A spline is shown as a curve, and its coefficients are in regressions.csv." }
            }
        }
        (test_table(&analysis.statistics))
        (within_table(analysis))
        (spline_section(analysis, name))
        (heterogeneity_section(analysis, name, own_estimates))
        (effect_section(analysis, name))
        (performance_section(analysis, name))
        @if let Some(sensitivity) = &analysis.sensitivity { (sensitivity_section(*family, sensitivity)) }
    }
}
