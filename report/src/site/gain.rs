//! What joining brought: this site's error with the study, alone, and with column means.

use htree_model::{Gain, GainVerdict, Site};
use maud::{Markup, html};

use crate::format::{counted, percent};
use crate::plot::{Axis, Plot, height_for_names};

fn kind(gain: &Gain) -> &'static str {
    if gain.are_numbers { "numbers" } else { "labels" }
}

/// Says whether joining helped, if the site also has an error alone.
fn verdict(gain: &Gain) -> Option<String> {
    let kind = kind(gain);
    Some(match gain.verdict? {
        GainVerdict::Better => {
            format!("Joining cut the error in {kind} by about {}.", percent(1.0 - gain.error / gain.alone?))
        }
        GainVerdict::Worse => format!("For {kind}, this site did better alone."),
        GainVerdict::Unclear => format!("For {kind}, joining made no clear difference."),
    })
}

fn figures(gain: &Gain) -> String {
    let (cells, error) = (counted(gain.cells, "cell"), percent(gain.error));
    let comparison =
        gain.alone.map_or(String::new(), |alone| format!(" with the study and {} alone", percent(alone)));
    if gain.are_numbers {
        format!(
            "On {cells} held out here, squared error is {error}{comparison}, where column means give 100%."
        )
    } else {
        let baseline = percent(gain.baseline);
        format!(
            "Of {cells} held out here, {error} are filled wrongly{comparison}, and {baseline} with the commonest label."
        )
    }
}

fn sentence(gain: &Gain) -> String {
    let kind = kind(gain);
    if gain.cells < Gain::ENOUGH_CELLS {
        let cells = counted(gain.cells, "cell");
        return format!(
            "This site has too few held-out {kind} ({cells}) to judge how well they are filled here."
        );
    }
    let weakness = gain
        .is_near_baseline()
        .then(|| format!("The other columns say hardly anything of these {kind} here."));
    Vec::from_iter(verdict(gain).into_iter().chain(weakness).chain([figures(gain)])).join(" ")
}

fn plot(gain: &Gain) -> Markup {
    let (heading, baseline, title) = if gain.are_numbers {
        ("Numbers", "column means", "squared error, as % of the means'")
    } else {
        ("Labels", "commonest label", "% filled wrongly")
    };
    let mut bars = match gain.alone {
        Some(alone) => vec![("with the study", gain.error, "c0"), ("alone", alone, "c5")],
        None => vec![("this model", gain.error, "c0")],
    };
    bars.push((baseline, gain.baseline, "grey"));
    let mut plot = Plot::new(
        Axis::linear(title, bars.iter().map(|&(_, error, _)| 100.0 * error).chain([0.0])),
        Axis::names("", bars.iter().map(|&(name, ..)| name)),
        (440.0, height_for_names(bars.len() + 1)),
    );
    for (index, &(_, error, class)) in bars.iter().enumerate() {
        plot.bar_at_name(class, (0.0, 100.0 * error), index as f64);
    }
    html! { figure { figcaption { (heading) ", in " (counted(gain.columns.len() as u64, "column")) } (plot.finish(title)) } }
}

/// Says how accurate imputed values are at this site, in a sentence for numbers and one for categories.
pub(crate) fn sentences(site: &Site) -> Vec<String> {
    site.gains().iter().map(sentence).collect()
}

pub(super) fn section(site: &Site, is_of_a_study: bool, is_measured: bool) -> Markup {
    let gains = site.gains();
    let scored = Vec::from_iter(gains.iter().filter(|gain| gain.cells >= Gain::ENOUGH_CELLS));
    // After a private study, the error alone is that of the site's own full model.
    let is_alone_quick = site.own_evaluation().is_none();
    html! {
        h2 { @if is_of_a_study { "What joining brought" } @else { "How well gaps are filled" } }
        div.box {
            @for gain in &gains { p { (sentence(gain)) } }
            @if !is_measured { p { "This model has no stage at the site, so its errors are measured over all sites only." } }
            @else if gains.is_empty() { p { "This site has too few held-out cells to judge its own filled values." } }
        }
        div.panels.wide { @for gain in &scored { (plot(gain)) } }
        @if scored.iter().any(|gain| gain.alone.is_some()) { p.note {
            "Shorter is better. A difference is called clear if its 95% interval leaves out zero. A column's error alone is cut off at "
            (Gain::ERROR_CAP) " times that of its mean or commonest label, so that one wild guess does not decide."
            @if is_alone_quick {
                " “Alone” is a quick fit to this table, judged on the columns with most gaps. A full " code { "--alone" }
                " holds out other rows, so its own figures cannot be compared with these."
            }
        } }
    }
}
