//! Noticing a regression whose event reads like the absence of one, as when "Living" sorts after "Dead".

use crate::data::{Schema, name_key};
use crate::math::glm::Family;
use crate::rules::Condition;
use crate::settings::Regression;

/// Words that usually mean that something happened, and words that usually mean that it did not.
const EVENTS: &str = "yes y true 1 dead death died deceased expired event failed failure case ill sick diseased \
    positive pos present abnormal relapse relapsed recurrence recurred progressed progression readmitted";
const NON_EVENTS: &str = "no n not non none never without false 0 alive living lived survived survivor survival \
    surviving censored censor cens control healthy well negative neg absent normal free stable remission";

/// 1 if a `text` reads like an event, -1 if it reads like none, as "no relapse" does, and otherwise 0.
fn sense(text: &str) -> i8 {
    let key = name_key(text);
    let words = Vec::from_iter(key.split(|letter: char| !letter.is_alphanumeric()));
    let is_among = |list: &str| list.split_whitespace().any(|listed| words.contains(&listed));
    if is_among(NON_EVENTS) { -1 } else { is_among(EVENTS).into() }
}

/// Whether a label only affirms or denies its column's name.
fn is_an_answer(label: &str) -> bool {
    ["yes", "y", "true", "1"].contains(&name_key(label).as_str())
}

impl Regression {
    /// A warning, if the category that is taken for the event seems to be the wrong one of the two.
    pub(crate) fn doubt_about_event(&self, schema: &Schema) -> Option<String> {
        let column = &schema.columns[schema.find(self.event.as_ref().unwrap_or(&self.outcome))?];
        let (name, [other, event]) = (&column.name, column.labels()?) else { return None };
        if self.family == Some(Family::Ordinal)
            || self.reference.keys().any(|named| name_key(named) == name_key(name))
        {
            return None;
        }
        // The odds of being alive are a usual thing to model, but its hazard is not.
        let marks_the_censored = self.event.is_some() && sense(name) < 0 && is_an_answer(event);
        (sense(event) < sense(other) || marks_the_censored).then(|| {
            let remedy = match self.event {
                Some(_) => format!("write event = {:?}", Condition::spelled(name, other)),
                None => format!("add {name:?} = [{event:?}, {other:?}] under [labels], or reference = {{ {name:?} = {event:?} }} to the regression"),
            };
            format!(
                "The regression of {:?} takes {event:?} in {name:?} for the event, which reads like the opposite of one. To model {other:?} instead, {remedy} in the plan.",
                self.outcome
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::Column;

    fn is_doubted(name: &str, labels: [&str; 2], is_cox: bool) -> bool {
        let columns =
            vec![Column::continuous("days"), Column::categorical(name, labels.map(String::from).into())];
        let mut regression = Regression::new(if is_cox { "days" } else { name }, &[]);
        regression.event = is_cox.then(|| name.into());
        regression.doubt_about_event(&Schema::new(columns, Vec::new()).unwrap()).is_some()
    }

    #[test]
    fn only_the_wrong_order_of_two_labels_is_doubted() {
        for [event, other] in [
            ["Dead", "Living"],
            ["Case", "Control"],
            ["Bleed", "No bleed"],
            ["died", "discharged"],
            ["1", "0"],
        ] {
            for is_cox in [false, true] {
                assert!(is_doubted("status", [event, other], is_cox), "{other}");
                assert!(!is_doubted("status", [other, event], is_cox), "{event}");
            }
        }
        assert!(!is_doubted("side", ["left", "right"], false));
    }

    #[test]
    fn a_column_that_marks_the_living_is_no_event_of_a_cox_regression() {
        assert!(is_doubted("alive", ["0", "1"], true) && is_doubted("is_censored", ["no", "yes"], true));
        assert!(!is_doubted("alive", ["0", "1"], false) && !is_doubted("died", ["0", "1"], true));
    }
}
