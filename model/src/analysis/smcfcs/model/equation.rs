//! One regression of a chain: what it predicts, from what, and under which priors.

use std::ops::Range;

use super::local_frame::LocalFrame;
use crate::disclosure::Crowds;
use crate::math::glm::Family;

/// What an equation predicts. A column is known by its position.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum EquationTarget {
    /// The outcome, from all else.
    Outcome,
    /// The outcome, from the terms alone.
    Regression,
    Number(usize),
    /// Whether a column holds the category of this rank, given that it holds no later one.
    Category(usize, usize),
    /// A column, given only those before it in a sequence that starts with the curved ones. For a categorical column it is whether that holds the
    /// category of this rank, as in [`Self::Category`], and for a number the rank is 0.
    Sequel(usize, usize),
    /// Whether a column's value is missing, given that value.
    Missingness(usize),
    /// Whether the columns of this step of the chances are recorded, given the others.
    Recorded(usize),
}

impl EquationTarget {
    pub(crate) fn position(self) -> usize {
        match self {
            Self::Outcome | Self::Regression | Self::Recorded(_) => 0,
            Self::Number(position)
            | Self::Category(position, _)
            | Self::Sequel(position, _)
            | Self::Missingness(position) => position,
        }
    }
}

/// How firmly a coefficient is drawn to zero.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Prior {
    Intercept,
    /// Just enough to keep it finite.
    Weak,
    /// For a product of two categories, which is large wherever coding differs between groups.
    Contrast,
    /// For any other product. A few validated rows could not bear many free ones, and plenty of rows overrule it.
    Product,
    /// For an auxiliary, where a few events or validated rows could not bear many free coefficients.
    Auxiliary,
}

impl Prior {
    /// The precision on the scale of the link.
    fn on_the_link(self) -> f64 {
        match self {
            Self::Intercept => 0.04,
            Self::Weak | Self::Contrast => 0.1,
            Self::Product | Self::Auxiliary => 2.0,
        }
    }

    /// The precision in a linear equation, in rows' worth of information.
    fn in_rows(self) -> f64 {
        match self {
            Self::Intercept | Self::Weak => 0.01,
            Self::Contrast | Self::Product | Self::Auxiliary => 2.0,
        }
    }
}

/// What sets a direct equation apart from one of the joint model.
#[derive(Clone, Copy)]
pub(crate) struct DirectForm {
    /// The surrogate's index among a row's predictors. Its slope may differ by site.
    pub(crate) lead: Option<usize>,
    /// Whether it has one row for a patient, with the means of their predictors.
    pub(crate) is_by_patient: bool,
    /// Whether its column is never recorded, so that it is fitted to the values that were last drawn.
    pub(crate) is_latent: bool,
}

/// One regression of a chain.
pub(crate) struct ChainEquation {
    pub(crate) target: EquationTarget,
    pub(crate) family: Family,
    /// The indices of the equation's predictors among a row's, the intercept first.
    pub(crate) predictors: Vec<usize>,
    /// The pairs of a row's predictors whose products follow those.
    pub(crate) products: Vec<[usize; 2]>,
    priors: Vec<Prior>,
    pub(crate) direct: Option<DirectForm>,
    /// Where the equation's parameters begin among a chain's.
    offset: usize,
    /// The sign of the one slope of an equation for missingness, as the plan gives it.
    pub(crate) sign: Option<f64>,
    /// The dispersion that the family assumes.
    pub(crate) min_dispersion: f64,
    /// The places among its predictors of the cuts of an ordinal outcome.
    pub(crate) cuts: Range<usize>,
}

/// The number of one chain's parameters.
pub(crate) fn parameter_count(equations: &[ChainEquation]) -> usize {
    equations.last().map_or(0, |last| last.parameters().end)
}

impl ChainEquation {
    /// An equation with an intercept and these `slopes`.
    pub(crate) fn new(target: EquationTarget, family: Family, slopes: Vec<(usize, Prior)>) -> Self {
        let (predictors, priors) = [(0, Prior::Intercept)].into_iter().chain(slopes).unzip();
        let (products, direct, sign) = (Vec::new(), None, None);
        Self {
            target,
            family,
            predictors,
            products,
            priors,
            direct,
            offset: 0,
            sign,
            min_dispersion: 1.0,
            cuts: 1..1,
        }
    }

    pub(crate) fn with_sign(self, sign: f64) -> Self {
        Self { sign: Some(sign), ..self }
    }

    /// This equation as one of a regression's outcome, which has these `cuts` and whose family assumes this `min_dispersion`.
    pub(crate) fn of_outcome(self, cuts: Range<usize>, min_dispersion: f64) -> Self {
        Self { cuts, min_dispersion, ..self }
    }

    pub(crate) fn direct(mut self, form: DirectForm, products: Vec<([usize; 2], Prior)>) -> Self {
        let (products, priors): (Vec<_>, Vec<_>) = products.into_iter().unzip();
        self.priors.extend(priors);
        Self { products, direct: Some(form), ..self }
    }

    /// Lays out the parameters of these `equations`, one after the other.
    pub(crate) fn in_turn(mut equations: Vec<Self>) -> Vec<Self> {
        let mut offset = 0;
        for equation in &mut equations {
            equation.offset = offset;
            offset = equation.parameters().end;
        }
        equations
    }

    /// The number of its predictors and products.
    pub(crate) fn len(&self) -> usize {
        self.priors.len()
    }

    /// Whether a precision follows the coefficients, as it does in the direct equation of a number.
    pub(crate) fn has_precision(&self) -> bool {
        self.direct.is_some() && self.family == Family::Linear
    }

    /// The number of parameters that a Newton step moves.
    pub(crate) fn unknowns(&self) -> usize {
        self.len() + usize::from(self.has_precision())
    }

    /// The range of its parameters among a chain's: the unknowns; with a precision, those of its [`LocalFrame`]; and a dispersion, which
    /// is zero until they are fitted.
    pub(crate) fn parameters(&self) -> Range<usize> {
        self.offset..self.offset + self.unknowns() * (1 + usize::from(self.has_precision())) + 1
    }

    /// The equation's unknowns and its dispersion, from a chain's `parameters`.
    pub(crate) fn read(&self, parameters: &[f32]) -> (Vec<f64>, f64) {
        let parameters = &parameters[self.parameters()];
        (
            parameters[..self.unknowns()].iter().map(|&value| value.into()).collect(),
            parameters[parameters.len() - 1].into(),
        )
    }

    /// A direct equation's local coordinates, from a chain's `parameters`.
    pub(crate) fn frame(&self, parameters: &[f32]) -> LocalFrame {
        let (&variance, values) = parameters[self.parameters()].split_last().unwrap_or((&0.0, &[]));
        let reference = values.iter().skip(self.unknowns()).map(|&value| value.into()).collect();
        LocalFrame { reference, variance: if self.has_precision() { variance.into() } else { 1.0 } }
    }

    /// The place of the surrogate among its predictors.
    pub(crate) fn lead(&self) -> Option<usize> {
        self.predictors
            .iter()
            .position(|&predictor| Some(predictor) == self.direct.and_then(|form| form.lead))
    }

    pub(crate) fn is_by_patient(&self) -> bool {
        self.direct.is_some_and(|form| form.is_by_patient)
    }

    pub(crate) fn is_latent(&self) -> bool {
        self.direct.is_some_and(|form| form.is_latent)
    }

    /// Whether its likelihood tilts the draws from the direct equations.
    pub(crate) fn tilts(&self) -> bool {
        matches!(self.target, EquationTarget::Regression | EquationTarget::Sequel(..))
    }

    pub(crate) fn is_of_missingness(&self) -> bool {
        matches!(self.target, EquationTarget::Missingness(_))
    }

    /// The values of its predictors and products, from all of a row's `predictors`.
    #[inline]
    pub(crate) fn values(&self, predictors: &[f64]) -> impl Iterator<Item = f64> {
        let products = self.products.iter().map(|&[left, right]| predictors[left] * predictors[right]);
        self.predictors.iter().map(|&predictor| predictors[predictor]).chain(products)
    }

    /// The precision of the prior on a coefficient. In a linear equation it is in rows' worth of information.
    pub(crate) fn precision(&self, coefficient: usize) -> f64 {
        match (self.family, self.priors[coefficient]) {
            (Family::Linear, _) if self.direct.is_none() => Prior::Weak.in_rows(),
            (Family::Linear, prior) => prior.in_rows(),
            (_, Prior::Intercept) => Prior::Intercept.on_the_link(),
            (_, prior) => prior.on_the_link() * self.min_dispersion,
        }
    }

    /// The places of the predictors that it must do without; `None` if it cannot be fitted at all. Where too few patients have a
    /// category, its equation keeps the intercept, which shows only their blurred count.
    pub(crate) fn withheld(&self, Crowds { withheld, .. }: &Crowds) -> Option<Vec<usize>> {
        match (withheld.contains(&0), withheld.iter().any(|&column| column >= self.len())) {
            (false, false) => Some(withheld.clone()),
            (false, true) if self.family == Family::Logistic => Some((1..self.len()).collect()),
            _ => None,
        }
    }
}
