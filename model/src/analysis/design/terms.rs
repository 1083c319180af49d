//! A regression's terms: columns, their powers, transforms and products. They are centred and scaled, so that fixed-point
//! sums keep their digits.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use nalgebra::DMatrix;
use statrs::function::factorial::binomial;

use super::transform::Transform;
use crate::analysis::frame::OTHER_CATEGORY;
use crate::data::{Column, ColumnKind};
use crate::disclosure::Predictor;
use crate::results::INTERCEPT;

/// The information matrix grows with the square of the number of terms.
const MAX_TERMS: usize = 100;

/// What the results call the category [`Factor::UNNAMED`].
const RARE_CATEGORIES: &str = "(rare categories)";

/// One variable's part in a term: a power of `(value − centre) / unit`, or the indicator of a category.
#[derive(Clone)]
pub(crate) struct Factor {
    /// The column's position among the formula's columns. For a transform it is that of its first column.
    pub(crate) position: usize,
    /// The transform that gives its value, with the number of the function in its basis.
    pub(crate) transform: Option<(Arc<Transform>, usize)>,
    pub(crate) category: Option<usize>,
    pub(crate) power: u32,
    pub(crate) centre: f64,
    pub(crate) unit: f64,
}

/// The variable that a factor is made from.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum FactorKey {
    /// The column at this position.
    Column(usize),
    /// The transform with this id.
    Transform(usize),
}

/// One column of a design matrix: a product of factors. The intercept has none.
#[derive(Clone, Default)]
pub(crate) struct Term {
    pub(crate) name: String,
    pub(crate) factors: Vec<Factor>,
    /// The place in the plan's `terms` of the one that it comes from.
    pub(crate) written: Option<usize>,
}

/// A factor of a product as it is written, bound to the formula's columns.
pub(super) enum Variable<'c> {
    Column { position: usize, column: &'c Column, power: u32, reference: Option<usize> },
    Transform(Arc<Transform>),
}

/// What tells a term from any other: the category and the power of each variable, and of each function of a basis.
type Monomial = BTreeMap<(FactorKey, usize), (Option<usize>, u32)>;

/// The categories that some row holds. Before the rows are counted, any may.
pub(crate) fn categories_in_use(column: &Column) -> Vec<usize> {
    let shares = column.shares();
    (0..shares.len()).filter(|&category| shares[category] > 0.0 || !column.is_recorded()).collect()
}

/// The categories in use, each with its label. Those that are too rare to be named come last, as one.
pub(crate) fn labelled_categories(column: &Column) -> Vec<(usize, &str)> {
    let Some(labels) = column.labels() else { return Vec::new() };
    let named = categories_in_use(column)
        .into_iter()
        .filter_map(|category| Some((category, labels.get(category)?.as_str())));
    named.chain(column.has_unnamed.then_some((Factor::UNNAMED, RARE_CATEGORIES))).collect()
}

/// The cell that the rows of a `category` hold.
pub(crate) fn cell_of_category(category: usize) -> f32 {
    if category == Factor::UNNAMED { OTHER_CATEGORY } else { category as f32 }
}

impl Transform {
    pub(crate) fn key(&self) -> FactorKey {
        FactorKey::Transform(self.id)
    }
}

impl Variable<'_> {
    /// What it is made from, and its power.
    pub(super) fn key(&self) -> (FactorKey, u32) {
        match self {
            Self::Column { position, power, .. } => (FactorKey::Column(*position), *power),
            Self::Transform(transform) => (transform.key(), 1),
        }
    }

    /// Its factors, with their names. A reference category has one only if the variable `needs_all`.
    fn factors(&self, needs_all: bool) -> Vec<(String, Factor)> {
        match *self {
            Self::Column { position, column, power, reference } => {
                let mut factors = Factor::all(position, column, power, 0);
                if !needs_all && !column.is_continuous() && !factors.is_empty() {
                    factors.remove(
                        factors.iter().position(|(_, factor)| factor.category == reference).unwrap_or(0),
                    );
                }
                let unnamed = (
                    format!("{} = {RARE_CATEGORIES}", column.name),
                    Factor::indicator(position, Factor::UNNAMED),
                );
                factors.extend(column.has_unnamed.then_some(unnamed));
                factors
            }
            Self::Transform(ref transform) => {
                let factor = |component: usize| {
                    let ((centre, unit), name) = (transform.centre_and_unit(component), &transform.name);
                    (
                        if transform.is_spline() {
                            format!("{name}[{}]", component + 1)
                        } else {
                            name.clone()
                        },
                        Factor {
                            transform: Some((transform.clone(), component)),
                            ..Factor::number(transform.positions[0], centre, unit)
                        },
                    )
                };
                (0..transform.components()).map(factor).collect()
            }
        }
    }
}

impl Factor {
    /// Stands for all the categories that no site has often enough to name them. Their patients stay in a regression, as one category.
    pub(crate) const UNNAMED: usize = usize::MAX;

    pub(super) fn number(position: usize, centre: f64, unit: f64) -> Self {
        Self { position, transform: None, category: None, power: 1, centre, unit }
    }

    pub(super) fn indicator(position: usize, category: usize) -> Self {
        Self { category: Some(category), ..Self::number(position, 0.0, 1.0) }
    }

    /// A column's factors, with their names: one for numbers, or one for each category in use after the first
    /// `skipped`.
    pub(crate) fn all(position: usize, column: &Column, power: u32, skipped: usize) -> Vec<(String, Self)> {
        match &column.kind {
            ColumnKind::Continuous(scale) => {
                let name = if power > 1 { format!("{}^{power}", column.name) } else { column.name.clone() };
                let unit = Some(scale.unit()).filter(|&unit| unit > 0.0).unwrap_or(1.0);
                vec![(name, Self { power, ..Self::number(position, scale.mean, unit) })]
            }
            ColumnKind::Categorical { labels: names, .. } => {
                let indicator = |category: usize| {
                    (format!("{} = {}", column.name, names[category]), Self::indicator(position, category))
                };
                categories_in_use(column).into_iter().skip(skipped).map(indicator).collect()
            }
        }
    }

    pub(crate) fn key(&self) -> FactorKey {
        self.transform.as_ref().map_or(FactorKey::Column(self.position), |(transform, _)| transform.key())
    }

    /// The number of its function in a spline's basis, in which the straight line is 0.
    pub(crate) fn component(&self) -> usize {
        self.transform.as_ref().map_or(0, |&(_, component)| component)
    }

    /// The positions of the columns that it reads.
    pub(crate) fn positions(&self) -> &[usize] {
        self.transform
            .as_ref()
            .map_or(std::slice::from_ref(&self.position), |(transform, _)| &transform.positions)
    }

    /// Whether it is no straight line in one column, nor the indicator of a category.
    pub(crate) fn bends(&self) -> bool {
        self.power > 1
            || self.transform.as_ref().is_some_and(|(transform, component)| transform.bends(*component))
    }

    pub(crate) fn is_of_unnamed(&self) -> bool {
        self.category == Some(Self::UNNAMED)
    }

    /// The factor's value in a row; NaN if a cell is missing, or if its expression is not defined.
    #[inline]
    pub(crate) fn value(&self, cells: &[f32]) -> f64 {
        let cell = match &self.transform {
            Some((transform, component)) => transform.basis(*component, transform.value(cells)),
            None => f64::from(cells[self.position]),
        };
        match self.category {
            Some(category) if cells[self.position] == OTHER_CATEGORY => f64::from(category == Self::UNNAMED),
            Some(category) if cell.is_finite() => f64::from(cell == category as f64),
            _ => {
                let scaled = (cell - self.centre) / self.unit;
                (1..self.power).fold(scaled, |so_far, _| so_far * scaled)
            }
        }
    }
}

impl Term {
    pub(super) fn intercept() -> Self {
        Self { name: INTERCEPT.into(), ..Self::default() }
    }

    /// Whether it is a straight line in one column, or one of its categories.
    pub(crate) fn is_linear(&self) -> bool {
        matches!(&self.factors[..], [only] if !only.bends())
    }

    /// If it is a curve in one column, the position of that.
    pub(crate) fn curve_in(&self) -> Option<usize> {
        let [only] = &self.factors[..] else { return None };
        (only.bends() && only.positions().len() == 1).then_some(only.position)
    }

    pub(crate) fn has_category(&self) -> bool {
        self.factors.iter().any(|factor| factor.category.is_some())
    }

    /// Whether the column at this `position` is in one of its factors.
    pub(crate) fn reads(&self, position: usize) -> bool {
        self.factors.iter().any(|factor| factor.positions().contains(&position))
    }

    #[inline]
    pub(crate) fn value(&self, cells: &[f32]) -> f64 {
        self.factors.iter().map(|factor| factor.value(cells)).product()
    }

    /// The term multiplied out, as monomials in the columns' original units with their multipliers. The highest comes
    /// last.
    fn expanded(&self) -> Vec<(Monomial, f64)> {
        let times = |so_far: Vec<(Monomial, f64)>, factor: &Factor| {
            let powers = if factor.centre == 0.0 { factor.power } else { 0 }..=factor.power;
            let times_power = |power: u32, (mut monomial, multiplier): (Monomial, f64)| {
                monomial.extend(
                    (power > 0).then_some(((factor.key(), factor.component()), (factor.category, power))),
                );
                let rest = binomial(factor.power.into(), power.into())
                    * (-factor.centre).powi((factor.power - power) as i32);
                (monomial, multiplier * rest / factor.unit.powi(factor.power as i32))
            };
            powers
                .flat_map(|power| so_far.iter().cloned().map(move |summand| times_power(power, summand)))
                .collect()
        };
        self.factors.iter().fold(vec![(Monomial::new(), 1.0)], times)
    }
}

/// The highest monomial of each term.
fn monomials(terms: &[Term]) -> Vec<Monomial> {
    terms.iter().filter_map(|term| Some(term.expanded().pop()?.0)).collect()
}

/// The intercept, then the `cuts` of an ordinal outcome, and a term for each choice of categories in each product.
pub(super) fn expand_products(cuts: Vec<Term>, products: &[Vec<Variable>]) -> Result<Vec<Term>, String> {
    let keys = |product: &[Variable]| BTreeSet::from_iter(product.iter().map(Variable::key));
    let mut terms = [vec![Term::intercept()], cuts].concat();
    for (written, product) in products.iter().enumerate() {
        let mut crossed = vec![Term { written: Some(written), ..Term::default() }];
        for variable in product {
            // The reference needs no term if the rest of the product is a term itself, as in R.
            let mut rest = keys(product);
            rest.remove(&variable.key());
            let factors =
                variable.factors(!rest.is_empty() && products.iter().all(|other| keys(other) != rest));
            if terms.len() + crossed.len() * factors.len() > MAX_TERMS + 1 {
                return Err(format!("has more than {MAX_TERMS} terms, counting each label; use fewer"));
            }
            let times = |term: &Term, (name, factor): &(String, Factor)| Term {
                name: if term.factors.is_empty() { name.clone() } else { format!("{}:{name}", term.name) },
                factors: [&term.factors[..], std::slice::from_ref(factor)].concat(),
                written: term.written,
            };
            crossed = crossed
                .iter()
                .flat_map(|term| factors.iter().map(move |factor| times(term, factor)))
                .collect();
        }
        terms.append(&mut crossed);
    }
    // Centring a product changes the model, unless all its lower terms are there too.
    let known = monomials(&terms);
    for term in &mut terms {
        if !term.expanded().iter().all(|(monomial, _)| known.contains(monomial)) {
            for factor in term.factors.iter_mut().filter(|factor| factor.category.is_none()) {
                (factor.centre, factor.unit) = (0.0, factor.centre.hypot(factor.unit));
            }
        }
    }
    Ok(terms)
}

/// What each term is made of. The key of its numbers is the first term that has the same powers of the same ones.
pub(super) fn predictors(terms: &[Term]) -> Vec<Predictor> {
    let powers = |term: &Term| {
        BTreeMap::from_iter(
            term.factors
                .iter()
                .filter(|factor| factor.category.is_none())
                .map(|factor| ((factor.key(), factor.component()), factor.power)),
        )
    };
    let all = Vec::from_iter(terms.iter().map(powers));
    let predictor = |(term, powers): (&Term, &BTreeMap<_, u32>)| Predictor {
        number: all.iter().position(|other| other == powers).filter(|_| !powers.is_empty()),
        categories: term
            .factors
            .iter()
            .filter_map(|factor| Some((factor.position, factor.category?)))
            .collect(),
    };
    terms.iter().zip(&all).map(predictor).collect()
}

/// The matrix that takes the coefficients of `terms` to those of the same products in the columns' original units.
pub(super) fn unscaling_matrix(terms: &[Term]) -> DMatrix<f64> {
    let (known, mut matrix) = (monomials(terms), DMatrix::zeros(terms.len(), terms.len()));
    for (from, term) in terms.iter().enumerate() {
        for (monomial, multiplier) in term.expanded() {
            known
                .iter()
                .position(|other| *other == monomial)
                .into_iter()
                .for_each(|to| matrix[(to, from)] = multiplier);
        }
    }
    matrix
}

/// The term that becomes the reference, if `term` is collinear `with` others only because no row has its first
/// category.
pub(crate) fn new_reference(terms: &[Term], term: usize, with: &[usize]) -> Option<usize> {
    let positions = |term: usize| {
        BTreeSet::from_iter(terms[term].factors.iter().map(|factor| (factor.key(), factor.component())))
    };
    let is_lower = |&other: &usize| {
        positions(other).is_subset(&positions(term)) && terms[other].name != terms[term].name
    };
    let sibling = with.iter().copied().find(|&other| positions(other) == positions(term));
    let is_categorical = terms[term].factors.iter().all(|factor| factor.category.is_some());
    let itself = (is_categorical && positions(term).len() > 1).then_some(term);
    sibling.or(itself).filter(|_| terms[term].has_category() && with.iter().all(is_lower))
}
