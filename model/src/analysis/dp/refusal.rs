//! The regressions that a private study refuses, which is known from the plan alone.

use crate::analysis::design::has_spline;
use crate::data::name_key;
use crate::math::glm::Family;
use crate::settings::{Regression, Settings};

impl Regression {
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
            _ if self.terms.iter().any(|term| has_spline(term)) => {
                "A private study fits no spline, because finding its knots would spend budget. Use a power such as \"age^2\", or an expression."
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
