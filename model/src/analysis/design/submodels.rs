//! The terms that `heterogeneity` and `effect_of` name, and the further regressions that follow from a formula.

use super::binder::written_alike;
use super::formula::Formula;
use super::terms::{Factor, FactorKey, Term};
use crate::data::Schema;
use crate::error::Error;
use crate::math::glm::Family;
use crate::rules::RuleSet;
use crate::settings::Regression;

impl Formula {
    /// The terms that a `text` names: all that come of one of the plan's `terms`, or one by the name of its coefficient.
    pub(crate) fn terms_named(&self, text: &str) -> Vec<usize> {
        match self.written.iter().position(|written| written_alike(written, text)) {
            Some(nth) => self.terms_of(nth),
            None => self.slopes().filter(|&term| written_alike(&self.terms[term].name, text)).collect(),
        }
    }

    /// The position of the categorical column that a `text` names, if that is one of the plan's `terms` by itself.
    pub(crate) fn categorical_term(&self, text: &str) -> Option<usize> {
        let nth = self.written.iter().position(|written| written_alike(written, text))?;
        let [only] = &self.terms[*self.terms_of(nth).first()?].factors[..] else { return None };
        only.category.map(|_| only.position)
    }

    /// Fails unless the terms that the `regression`'s further keys name are fit for them.
    pub(crate) fn check_targets(&self, regression: &Regression, schema: &Schema) -> Result<(), Error> {
        let unusable = |key: &str, name: &str, problem: &str| {
            Err(Error::Unusable(format!("{} names {name:?}, {problem}", regression.place_of(key))))
        };
        if let Some(name) = regression.heterogeneity.as_ref().filter(|name| self.terms_named(name).is_empty())
        {
            return unusable(
                "heterogeneity",
                name,
                "which is none of its `terms`; write it as it stands there",
            );
        }
        let Some(name) = &regression.effect_of else { return Ok(()) };
        let Some(treatment) = self.categorical_term(name) else {
            return unusable(
                "effect_of",
                name,
                "which is no categorical column among its `terms`; name the column of the groups to compare, and list it there",
            );
        };
        let rules = RuleSet::new(schema, &[], |_| true)?;
        let follows_it = |position: usize| {
            self.has_term_of(position) && rules.leads(self.columns[treatment], self.columns[position])
        };
        if self.transforms.iter().any(|transform| transform.positions.contains(&treatment))
            || (0..self.columns.len()).any(follows_it)
        {
            return unusable(
                "effect_of",
                name,
                "from which another term is worked out; write that term as a product, with a colon",
            );
        }
        Ok(())
    }

    /// The logistic regression of having one `category` of the `treatment`, on what is left of the terms without it and the `withheld` ones.
    pub(crate) fn propensity_model(&self, (treatment, category): (usize, usize), withheld: &[usize]) -> Self {
        let mut terms = vec![Term::intercept()];
        let identity = |term: &Term| {
            let mut parts = Vec::from_iter(
                term.factors
                    .iter()
                    .map(|factor| (factor.key(), factor.component(), factor.category, factor.power)),
            );
            parts.sort_unstable();
            parts
        };
        let keys =
            |term: &Term| Vec::from_iter(identity(term).into_iter().map(|(key, .., power)| (key, power)));
        let (products, others): (Vec<usize>, Vec<usize>) =
            self.slopes().partition(|&term| self.terms[term].reads(treatment));
        terms.extend(
            others.iter().filter(|term| !withheld.contains(term)).map(|&term| self.terms[term].clone()),
        );
        for mut term in
            products.into_iter().filter(|term| !withheld.contains(term)).map(|term| self.terms[term].clone())
        {
            term.factors.retain(|factor| factor.key() != FactorKey::Column(treatment));
            let is_known = others.iter().any(|&other| keys(&self.terms[other]) == keys(&term));
            if !is_known && terms.iter().all(|known| identity(known) != identity(&term)) {
                terms.push(term);
            }
        }
        Self {
            family: Family::Logistic,
            outcome: Factor::indicator(treatment, category),
            is_robust: false,
            terms,
            ..self.clone()
        }
    }

    /// The regression of the same outcome on a score alone, which stands at this `position` in the units of the outcome or of its link.
    pub(crate) fn calibration_model(&self, position: usize) -> Self {
        let unit = if self.family == Family::Linear { self.outcome.unit } else { 1.0 };
        let score =
            Term { name: "score".into(), factors: vec![Factor::number(position, 0.0, unit)], written: None };
        Self { terms: [&self.terms[..self.cuts().end], &[score]].concat(), ..self.clone() }
    }
}
