//! The regressions that a private study refuses, which is known from the plan alone.

use std::collections::BTreeSet;

use crate::analysis::design::parse_product;
use crate::data::{Rule, RuleKind, name_key};
use crate::math::glm::Family;
use crate::settings::{Regression, Settings};

impl Regression {
    /// The names that may be those of the regression's columns: the outcome, each term and its factors, the event, the exposure, the
    /// weights, and those in conditions.
    pub fn columns(&self) -> Vec<String> {
        let factors = self.terms.iter().flat_map(|term| parse_product(term)).flatten().map(|(name, _)| name);
        let conditions = self.condition.iter().chain(&self.event);
        let tested =
            conditions.flat_map(|text| Rule::new(RuleKind::Applies, &self.outcome, text).columns()).flatten();
        let named =
            [&self.outcome].into_iter().chain(&self.terms).chain(&self.event).chain(self.numeric_columns());
        BTreeSet::from_iter(named.cloned().chain(factors).chain(tested)).into_iter().collect()
    }

    /// Why a private study with these `settings` does not fit the regression, if it does not.
    pub fn private_refusal(&self, settings: &Settings) -> Option<&'static str> {
        let is_shifted =
            |name: &String| self.columns().iter().any(|column| name_key(column) == name_key(name));
        Some(match self.family {
            Some(Family::Cox) => {
                "A private study fits no Cox regression, because one patient is in the risk sets of all the others. Fit a logistic regression of an event by a fixed time."
            }
            Some(Family::Poisson) => {
                "A private study fits no Poisson regression, because clipping large counts would bias it. Fit a logistic regression of any event."
            }
            _ if self.by_site => {
                "A private study fits no regression `by_site`, because one patient moves a site's intercept for all the others. Remove `by_site`."
            }
            _ if self.weights.is_some() => {
                "A private study fits no regression with `weights`, because clipping large weights would bias it. Remove `weights`."
            }
            _ if settings.not_at_random.keys().any(is_shifted) => {
                "A private study fits no regression on a column under [not_at_random], because it uses no draws. Remove the column there."
            }
            _ => return None,
        })
    }
}
