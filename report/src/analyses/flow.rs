//! The flow of patients through each analysis.

use htree_model::{Evaluation, PatientFlow};
use maud::{Markup, html};

use crate::format::thousands;
use crate::wording::sites_behind;

/// The name and the flow of each analysis that has one, in the order of the report.
pub(super) fn flows(
    Evaluation { tables, survival, regressions, .. }: &Evaluation,
) -> impl Iterator<Item = (&str, &PatientFlow)> {
    let others = tables
        .iter()
        .map(|table| (&*table.name, &table.flow))
        .chain(survival.iter().map(|curves| (&*curves.name, &curves.flow)));
    others.chain(regressions.iter().filter_map(|analysis| Some((&*analysis.name, analysis.flow.as_ref()?))))
}

pub(super) fn flow_section(evaluation: &Evaluation) -> Markup {
    let (flows, sites) = (
        Vec::from_iter(flows(evaluation)),
        evaluation.rosters().next().and_then(|sites| sites_behind(sites)),
    );
    let count = |flow: &PatientFlow, rows: u64| {
        format!("{}{}", if flow.is_blurred { "about " } else { "" }, thousands(rows))
    };
    html! {
        @if !flows.is_empty() || sites.is_some() { h2 { "Flow of patients" } }
        @if let Some(sites) = sites { p.note { (sites.replacen("It rests", "Each analysis rests", 1)) } }
        @if !flows.is_empty() {
            table.paper {
                tr { th { "analysis" } th { "all rows" } th.words { "left out" } th { "analysed" } }
                @for (name, flow) in flows {
                    tr {
                        td { (name) } td { (thousands(flow.rows)) }
                        td.words { @if flow.left_out.is_empty() { "none" } @for (reason, rows) in &flow.left_out { div { (count(flow, *rows)) ": " (reason) } } }
                        td { b { (count(flow, flow.analysed)) } }
                    }
                }
            }
        }
    }
}
