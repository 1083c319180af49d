//! The groups that `effect_of` compares, and each row's chance of being in each.

use nalgebra::DMatrix;

use super::procedure::FinishedFit;
use crate::analysis::design::{Design, Formula, Observation, categories_in_use, cell_of_category};
use crate::analysis::estimation::Estimate;
use crate::analysis::frame::CellMatrix;
use crate::math::glm::Family;

/// One of the groups that are compared.
pub(super) struct Group {
    /// As in `arm = drug`.
    pub(super) name: String,
    /// The cell that its rows hold.
    pub(super) cell: f32,
}

/// The groups that a regression's rows hold, with the reference first.
pub(super) struct Treatment {
    /// The position of their column.
    pub(super) position: usize,
    pub(super) groups: Vec<Group>,
    /// The logistic regression of being in each group. Of two groups, only the second has one.
    pub(super) models: Vec<Formula>,
}

impl Treatment {
    /// There is none if the fit does not tell its groups apart, because one is withheld or only one is left.
    pub(super) fn of(fit: FinishedFit) -> Option<Self> {
        let (formula, name) = (fit.formula, fit.regression.effect_of.as_ref()?);
        let (position, terms) = (formula.categorical_term(name)?, formula.terms_named(name));
        let (column, category) =
            (fit.column(position), |&term: &usize| formula.terms[term].factors[0].category);
        let reference = categories_in_use(column)
            .into_iter()
            .find(|&known| terms.iter().all(|term| category(term) != Some(known)))?;
        let first = match terms
            .iter()
            .find(|term| fit.estimates.iter().any(|estimate| estimate.references.contains(term)))
        {
            Some(term) => (category(term)?, formula.terms[*term].name.clone()),
            None => (reference, format!("{} = {}", column.name, column.labels()?.get(reference)?)),
        };
        let others = terms
            .iter()
            .filter(|&&term| fit.has_coefficient(term))
            .filter_map(|term| Some((category(term)?, formula.terms[*term].name.clone())));
        let (all, lacking) = (
            Vec::from_iter([first].into_iter().chain(others)),
            Vec::from_iter(formula.slopes().filter(|&term| !fit.has_coefficient(term))),
        );
        let models = all
            .iter()
            .skip((all.len() == 2).into())
            .map(|&(category, _)| formula.propensity_model((position, category), &lacking))
            .collect();
        let group = |(category, name)| Group { name, cell: cell_of_category(category) };
        let is_told_apart = all.len() > 1 && !terms.iter().any(|term| fit.withheld.contains(term));
        is_told_apart.then(|| Self { position, groups: all.into_iter().map(group).collect(), models })
    }

    /// The design of a propensity `model` on the rows of the regression's `design`, which have these `cells`.
    pub(super) fn design(model: &Formula, design: &Design, cells: &CellMatrix) -> Design {
        let terms = design
            .rows
            .iter()
            .flat_map(|&row| model.terms.iter().map(move |term| term.value(cells.row(row))));
        let observe = |(&row, observation): (&usize, &Observation)| Observation {
            outcome: model.outcome.value(cells.row(row)),
            ..*observation
        };
        Design::new(
            (Family::Logistic, model.cuts()),
            (design.rows.clone(), &design.patients),
            DMatrix::from_iterator(model.len(), design.rows.len(), terms),
            design.rows.iter().zip(&design.observations).map(observe).collect(),
        )
    }

    /// For each group, its share of all rows and the chance of each row of the `design`, given the `estimate` of each model.
    pub(super) fn chances<'e>(
        &self,
        estimate: impl Fn(usize) -> &'e Estimate,
        design: &Design,
        cells: &CellMatrix,
    ) -> Vec<(f64, Vec<f64>)> {
        let of_model = |(nth, model): (usize, &Formula)| {
            let (estimate, design) = (estimate(nth), Self::design(model, design, cells));
            let site_effect = design.at(estimate.coefficients(), model.intercept).site_effect();
            let predictors = design.predictors(estimate.coefficients());
            let chances =
                predictors.iter().map(|predictor| Family::Logistic.response(predictor + site_effect).0);
            (estimate.statistics.events / estimate.rows(), Vec::from_iter(chances))
        };
        let mut chances = Vec::from_iter(self.models.iter().enumerate().map(of_model));
        if let [(share, second)] = &chances[..] {
            chances.insert(0, (1.0 - share, second.iter().map(|chance| 1.0 - chance).collect()));
        }
        chances
    }
}
