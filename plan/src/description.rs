//! A plan in plain words, for whoever must approve it at a hospital.

use htree_model::{BaselineTable, Direction, NotAtRandom, Regression, Survival};

use crate::plan::Plan;

/// Names are quoted, so that none can pass for a part of the sentence.
fn quoted<'a>(names: impl IntoIterator<Item = &'a String>) -> String {
    Vec::from_iter(names.into_iter().map(|name| format!("{name:?}"))).join(", ")
}

fn of_regression(regression: &Regression) -> String {
    let Regression { outcome, terms, family, event, exposure, condition, weights, by_site, .. } = regression;
    let kind = family.map_or(String::new(), |family| format!("{} ", family.name()));
    let clauses = [
        Some(format!("A {kind}regression of {outcome:?}")),
        event.as_ref().map(|event| format!(" until the event {event:?}")),
        exposure.as_ref().map(|exposure| format!(" per {exposure:?}")),
        Some(if terms.is_empty() { " without any term".into() } else { format!(" on {}", quoted(terms)) }),
        Some(of_rows(condition)),
        regression.entry.as_ref().map(|entry| format!(", at risk after {entry:?}")),
        weights.as_ref().map(|weights| format!(", weighted by {weights:?}")),
        by_site.then(|| ", with an intercept for each site".into()),
    ];
    let further = [
        regression.heterogeneity.as_ref().map(|term| format!(" The sites' own estimates for {term:?} are compared, through their sums alone.")),
        regression.effect_of.as_ref().map(|term| format!(" The average effect of {term:?} is estimated, with a further regression of that on the other terms.")),
        regression.performance.then(|| " Each site's patients are scored by a fit without them, and histograms of the scores are summed.".into()),
    ];
    clauses.into_iter().chain([Some(".".into())]).chain(further).flatten().collect()
}

fn of_rows(condition: &Option<String>) -> String {
    condition
        .as_ref()
        .map_or(", in all rows".into(), |condition| format!(", in the rows where {condition:?}"))
}

fn of_groups(by: &Option<String>) -> String {
    by.as_ref().map_or(String::new(), |by| format!(", by {by:?}"))
}

fn of_survival(Survival { time, event, entry, by, at, condition, .. }: &Survival) -> String {
    let entry = entry.as_ref().map_or(String::new(), |entry| format!(" from {entry:?}"));
    let times = if at.is_empty() { String::new() } else { format!(" Its grid holds the times {at:?}.") };
    format!(
        "Kaplan-Meier curves of {time:?}{entry} until the event {event:?}{}{}.{times}",
        of_groups(by),
        of_rows(condition)
    )
}

fn of_table(BaselineTable { columns, by, condition, .. }: &BaselineTable) -> String {
    format!(
        "A table of the counts, means and quartiles of {}{}{}.",
        quoted(columns),
        of_groups(by),
        of_rows(condition)
    )
}

fn of_assumption((name, assumption): (&String, &NotAtRandom)) -> String {
    match assumption {
        NotAtRandom::Direction(direction) => {
            let side = if *direction == Direction::Higher { "higher" } else { "lower" };
            format!(
                "It is estimated how much {side} the missing values of {name:?} are than the recorded ones."
            )
        }
        NotAtRandom::Shift(shift) => {
            format!("The missing values of {name:?} are assumed to lie {shift} above their imputations.")
        }
        _ => format!("The values of {name:?} are assumed to be missing not at random."),
    }
}

impl Plan {
    /// A sentence for each analysis, assumption and guarantee.
    pub fn analyses_in_words(&self) -> Vec<String> {
        let chances = self
            .validation
            .probability
            .iter()
            .map(|name| format!("Each row's chance of having been validated is read from {name:?}."));
        let wave = self.validation.next.map(|rows| {
            format!("About {rows} further rows are chosen for validation, over all sites. This site's list stays here.")
        });
        let guarantee = self.privacy.map(|privacy| {
            format!("All sums have noise, for differential privacy with {privacy}. That counts against this site's limit.")
        });
        let regressions = self.regression.iter().map(of_regression);
        regressions
            .chain(self.survival.iter().map(of_survival))
            .chain(self.table.iter().map(of_table))
            .chain(self.not_at_random.iter().map(of_assumption))
            .chain(chances)
            .chain(wave)
            .chain(guarantee)
            .collect()
    }

    /// A sentence on which columns a study with this plan trains on.
    pub fn training_in_words(&self) -> String {
        let used = match &self.columns {
            Some(listed) => format!("the columns {} and any others that the plan names", quoted(listed)),
            None => "all columns that this site offers".into(),
        };
        let skipped =
            if self.skip.is_empty() { String::new() } else { format!(", except {}", quoted(&self.skip)) };
        format!(
            "A new model is trained on {used}{skipped}. It replaces the last one here, and so do its results."
        )
    }
}
