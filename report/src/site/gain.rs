//! What joining brought: this site's error with the study, alone, and with column means.

use htree_model::{Accuracy, Site};
use maud::{Markup, html};

use crate::page::height;
use crate::plot::{Axis, Plot};
use crate::{counted, percent};

/// Of one kind, over all columns.
const ENOUGH_CELLS: u64 = 100;
/// A smaller change of the error is not worth a word.
const ALIKE: f64 = 0.03;
/// Two standard errors of such a change are about this, over the root of the numbers or of the wrong labels.
const CHANCE: f64 = 1.3;

/// The errors in columns of one kind, pooled since a small site has few cells in each.
struct Errors {
    are_numbers: bool,
    columns: usize,
    cells: u64,
    /// A number's as a share of its column mean's; the share of wrong labels.
    model: f64,
    alone: Option<f64>,
    simple: f64,
}

fn all(site: &Site) -> Vec<Errors> {
    let is_compared = site.columns().iter().any(|own| own.alone.is_some());
    let of_kind = |are_numbers: bool| {
        let is_judged = |own: &&Accuracy| {
            own.coverage.is_some() == are_numbers && own.baseline > 0.0 && own.alone.is_some() == is_compared
        };
        let judged = Vec::from_iter(site.columns().iter().filter(is_judged));
        let cells: u64 = judged.iter().map(|own| own.cells).sum();
        let mean = |error: fn(&Accuracy) -> f64| {
            judged
                .iter()
                .map(|own| own.cells as f64 * error(own) / if are_numbers { own.baseline } else { 1.0 })
                .sum::<f64>()
                / cells as f64
        };
        let (model, alone, simple) = (
            mean(|own| own.error),
            is_compared.then(|| mean(|own| own.alone.unwrap_or(0.0))),
            mean(|own| own.baseline),
        );
        (cells > 0).then_some(Errors { are_numbers, columns: judged.len(), cells, model, alone, simple })
    };
    [true, false].into_iter().filter_map(of_kind).collect()
}

impl Errors {
    fn sentence(&self) -> String {
        let &Self { are_numbers, cells, model, alone, simple, .. } = self;
        let (kind, cells_text) = (if are_numbers { "numbers" } else { "labels" }, counted(cells, "cell"));
        if cells < ENOUGH_CELLS {
            return format!(
                "This site has too few held-out {kind} ({cells_text}) to judge how well they are filled here."
            );
        }
        let chance =
            ALIKE.max(CHANCE / (cells as f64 * if are_numbers { 1.0 } else { alone.unwrap_or(1.0) }).sqrt());
        let verdict = alone.map_or(String::new(), |alone| match 1.0 - model / alone {
            gain if gain > chance => format!("Joining cut the error in {kind} by {}. ", percent(gain)),
            gain if gain < -chance && alone > 0.0 => format!("For {kind}, this site did better alone. "),
            _ => format!("For {kind}, joining made no clear difference. "),
        });
        let verdict = if model > (1.0 - ALIKE) * simple {
            format!("{verdict}The other columns say hardly anything of these {kind} here. ")
        } else {
            verdict
        };
        let ways =
            alone.map_or(String::new(), |alone| format!(" with the study and {} alone", percent(alone)));
        match are_numbers {
            true => format!(
                "{verdict}On {cells_text} held out here, squared error is {}{ways}, where column means give 100%.",
                percent(model)
            ),
            false => format!(
                "{verdict}Of {cells_text} held out here, {} are filled wrongly{ways}, and {} with the commonest label.",
                percent(model),
                percent(simple)
            ),
        }
    }

    fn picture(&self) -> Markup {
        let (simple, title) = if self.are_numbers {
            ("column means", "squared error, as % of the means'")
        } else {
            ("commonest label", "% filled wrongly")
        };
        let first = (if self.alone.is_some() { "with the study" } else { "this model" }, self.model, "c0");
        let bars =
            Vec::from_iter([first].into_iter().chain(self.alone.map(|own| ("alone", own, "c5"))).chain([(
                simple,
                self.simple,
                "grey",
            )]));
        let names = Axis::names("", bars.iter().map(|own| own.0));
        let mut plot = Plot::new(
            Axis::linear(title, bars.iter().map(|own| 100.0 * own.1).chain([0.0])),
            names,
            (440.0, height(bars.len() + 1)),
        );
        (0..)
            .map(f64::from)
            .zip(&bars)
            .for_each(|(y, own)| plot.bar(own.2, (0.0, 100.0 * own.1), (y - 0.34, y + 0.34)));
        html! { figure { figcaption { (if self.are_numbers { "Numbers" } else { "Labels" }) ", in " (counted(self.columns as u64, "column")) } (plot.finish(title)) } }
    }
}

/// How accurate filled cells are at this site, in a sentence for numbers and one for labels.
pub(crate) fn sentences(site: &Site) -> Vec<String> {
    all(site).iter().map(Errors::sentence).collect()
}

pub(super) fn section(site: &Site, is_of_a_study: bool, is_measured: bool) -> Markup {
    let judged = Vec::from_iter(all(site).into_iter().filter(|own| own.cells >= ENOUGH_CELLS));
    let is_compared = judged.iter().any(|own| own.alone.is_some());
    html! {
        h2 { @if is_of_a_study { "What joining brought" } @else { "How well gaps are filled" } }
        div.box {
            @for sentence in sentences(site) { p { (sentence) } }
            @if !is_measured { p { "This model has no stage at the site, so its errors are measured over all sites only." } }
            @else if sentences(site).is_empty() { p { "This site has too few held-out cells to judge its own filled values." } }
        }
        div.panels.wide { @for own in &judged { (own.picture()) } }
        @if is_compared && site.own_evaluation().is_none() { p.note {
            "Shorter is better. “Alone” is a quick fit of the same model to this table only, judged on the columns with most gaps. A full " code { "--alone" } " may do a little better; it holds out other rows, so its own figures cannot be compared with these."
        } }
    }
}
