//! A regression's terms: columns, their powers and their products. They are centred and scaled, so that fixed-point
//! sums keep their digits.

use std::collections::{BTreeMap, BTreeSet};

use nalgebra::DMatrix;
use statrs::function::factorial::binomial;

use crate::analysis::frame::OTHER_CATEGORY;
use crate::data::{Column, ColumnKind};
use crate::disclosure::Predictor;
use crate::results::INTERCEPT;

/// The information matrix grows with the square of the number of terms.
const MAX_TERMS: usize = 100;
/// The highest total of the powers in one product.
const MAX_DEGREE: u32 = 5;

/// Stands for all the categories that no site has often enough to name them. Their patients stay in a regression, as one category.
const UNNAMED: usize = usize::MAX;

/// One column's part in a term: a power of `(cell − centre) / unit`, or the indicator of a category.
#[derive(Clone, Copy)]
pub(crate) struct Factor {
    /// The column's position among the formula's columns.
    pub(crate) position: usize,
    pub(super) category: Option<usize>,
    power: u32,
    pub(crate) centre: f64,
    pub(crate) unit: f64,
}

/// One column of a design matrix: a product of factors. The intercept has none.
#[derive(Clone, Default)]
pub(crate) struct Term {
    pub(crate) name: String,
    pub(crate) factors: Vec<Factor>,
}

/// A product as it is written: each column's position, the column, and its power.
pub(super) type Product<'c> = Vec<(usize, &'c Column, u32)>;

/// What tells a term from any other: the category and the power at each position.
type Monomial = BTreeMap<usize, (Option<usize>, u32)>;

/// The names and powers in a text such as `dose^2:sex`. Backticks keep a name whole.
pub(crate) fn parse_product(text: &str) -> Result<Vec<(String, u32)>, String> {
    let (mut parts, mut is_quoted) = (vec![(String::new(), None::<String>)], false);
    for letter in text.chars() {
        let last = parts.len() - 1;
        match (letter, &mut parts[last]) {
            ('`', _) => is_quoted = !is_quoted,
            (':', _) if !is_quoted => parts.push(Default::default()),
            ('*', _) if !is_quoted => {
                return Err(format!(
                    "has the term {text:?}; write a product as \"a:b\", beside \"a\" and \"b\""
                ));
            }
            (_, (_, Some(power))) => power.push(letter),
            ('^', (_, power)) if !is_quoted => *power = Some(String::new()),
            (_, (name, None)) => name.push(letter),
        }
    }
    let parse_power =
        |digits: Option<String>| digits.map_or(1, |digits| digits.trim().parse::<u8>().unwrap_or(0).into());
    let parts =
        Vec::from_iter(parts.into_iter().map(|(name, digits)| (name.trim().to_owned(), parse_power(digits))));
    match parts.iter().all(|&(_, power)| power > 0)
        && parts.iter().map(|&(_, power)| power).sum::<u32>() <= MAX_DEGREE
    {
        true => Ok(parts),
        false => Err(format!(
            "has the term {text:?}, but powers must be whole numbers that add up to at most {MAX_DEGREE}; for anything else, add a column to the table"
        )),
    }
}

/// The categories that some row holds. Before the rows are counted, any may.
pub(crate) fn categories_in_use(column: &Column) -> Vec<usize> {
    let shares = column.shares();
    (0..shares.len()).filter(|&category| shares[category] > 0.0 || !column.is_recorded()).collect()
}

impl Factor {
    /// A column's factors, with their names: one for numbers, or one for each category in use after the first
    /// `skipped`.
    pub(crate) fn all(position: usize, column: &Column, power: u32, skipped: usize) -> Vec<(String, Self)> {
        let plain = Self { position, category: None, power, centre: 0.0, unit: 1.0 };
        match &column.kind {
            ColumnKind::Continuous(scale) => {
                let name = if power > 1 { format!("{}^{power}", column.name) } else { column.name.clone() };
                let unit = Some(scale.unit()).filter(|&unit| unit > 0.0).unwrap_or(1.0);
                vec![(name, Self { centre: scale.mean, unit, ..plain })]
            }
            ColumnKind::Categorical { labels: names, .. } => {
                let indicator = |category: usize| {
                    (
                        format!("{} = {}", column.name, names[category]),
                        Self { category: Some(category), ..plain },
                    )
                };
                categories_in_use(column).into_iter().skip(skipped).map(indicator).collect()
            }
        }
    }

    /// The indicator of a column's unnamed categories, with its name, if it has any.
    fn unnamed(position: usize, column: &Column) -> Option<(String, Self)> {
        let factor = Self { position, category: Some(UNNAMED), power: 1, centre: 0.0, unit: 1.0 };
        column.has_unnamed.then(|| (format!("{} = (rare categories)", column.name), factor))
    }

    pub(super) fn is_of_unnamed(&self) -> bool {
        self.category == Some(UNNAMED)
    }

    /// The factor's value in a row; NaN if its cell is missing.
    #[inline]
    pub(crate) fn value(&self, cells: &[f32]) -> f64 {
        let cell = f64::from(cells[self.position]);
        match self.category {
            Some(category) if cells[self.position] == OTHER_CATEGORY => f64::from(category == UNNAMED),
            Some(category) if cell.is_finite() => f64::from(cell == category as f64),
            _ => {
                let scaled = (cell - self.centre) / self.unit;
                (1..self.power).fold(scaled, |so_far, _| so_far * scaled)
            }
        }
    }
}

impl Term {
    /// Whether it is one column as it stands, and no product or power.
    pub(crate) fn is_linear(&self) -> bool {
        matches!(self.factors[..], [Factor { power: 1, .. }])
    }

    pub(crate) fn has_category(&self) -> bool {
        self.factors.iter().any(|factor| factor.category.is_some())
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
                monomial.extend((power > 0).then_some((factor.position, (factor.category, power))));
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

/// The intercept, and a term for each choice of categories in each product.
pub(super) fn expand_products(products: &[Product]) -> Result<Vec<Term>, String> {
    let key = |product: &Product, without: Option<usize>| {
        BTreeMap::from_iter(
            product
                .iter()
                .map(|&(position, _, power)| (position, power))
                .filter(|&(position, _)| Some(position) != without),
        )
    };
    let mut terms = vec![Term { name: INTERCEPT.into(), factors: Vec::new() }];
    for product in products {
        let mut crossed = vec![Term::default()];
        for &(position, column, power) in product {
            // The first category needs no term if the rest of the product is a term itself, as in R.
            let rest = key(product, Some(position));
            let has_margin = rest.is_empty() || products.iter().any(|other| key(other, None) == rest);
            let mut factors = Factor::all(position, column, power, has_margin.into());
            factors.extend(Factor::unnamed(position, column));
            if terms.len() + crossed.len() * factors.len() > MAX_TERMS + 1 {
                return Err(format!("has more than {MAX_TERMS} terms, counting each label; use fewer"));
            }
            let times = |term: &Term, (name, factor): &(String, Factor)| Term {
                name: if term.factors.is_empty() { name.clone() } else { format!("{}:{name}", term.name) },
                factors: [&term.factors[..], &[*factor]].concat(),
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
                .map(|factor| (factor.position, factor.power)),
        )
    };
    let all = Vec::from_iter(terms.iter().map(powers));
    let predictor = |(term, powers): (&Term, &BTreeMap<usize, u32>)| Predictor {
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
    let positions =
        |term: usize| BTreeSet::from_iter(terms[term].factors.iter().map(|factor| factor.position));
    let is_lower = |&other: &usize| {
        positions(other).is_subset(&positions(term)) && terms[other].name != terms[term].name
    };
    let sibling = with.iter().copied().find(|&other| positions(other) == positions(term));
    let is_categorical = terms[term].factors.iter().all(|factor| factor.category.is_some());
    let itself = (is_categorical && positions(term).len() > 1).then_some(term);
    sibling.or(itself).filter(|_| terms[term].has_category() && with.iter().all(is_lower))
}
