//! A regression's terms: columns, their powers and their products, centred and scaled so that fixed-point sums keep their digits.

use std::collections::{BTreeMap, BTreeSet};

use nalgebra::DMatrix;
use statrs::function::factorial::binomial;

use crate::data::{Column, Kind};

pub(super) const INTERCEPT: &str = "(intercept)";
/// The information matrix has the square of this.
const MOST_TERMS: usize = 100;
/// Of all the powers in a product together.
const HIGHEST_DEGREE: u32 = 5;

/// A power of `(cell − centre) / unit`, or for a label whether the cell holds it.
#[derive(Clone, Copy)]
pub(super) struct Factor {
    /// Among the formula's columns.
    pub(super) place: usize,
    pub(super) label: Option<usize>,
    power: u32,
    pub(super) centre: f64,
    pub(super) unit: f64,
}

#[derive(Clone, Default)]
pub(super) struct Term {
    pub(super) name: String,
    pub(super) factors: Vec<Factor>,
}

/// A product as it is written: each column's place, the column, and its power.
pub(super) type Product<'c> = Vec<(usize, &'c Column, u32)>;

/// What tells a term from any other: the label and the power at each place.
type Monomial = BTreeMap<usize, (Option<usize>, u32)>;

/// The names and powers in a text such as `dose^2:sex`. Backticks keep a name whole.
pub(super) fn parse(text: &str) -> Result<Vec<(String, u32)>, String> {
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
    let power = |own: Option<String>| own.map_or(1, |own| own.trim().parse::<u8>().unwrap_or(0).into());
    let parts = Vec::from_iter(parts.into_iter().map(|(name, own)| (name.trim().to_owned(), power(own))));
    match parts.iter().all(|own| own.1 > 0) && parts.iter().map(|own| own.1).sum::<u32>() <= HIGHEST_DEGREE {
        true => Ok(parts),
        false => Err(format!(
            "has the term {text:?}, but powers must be whole numbers that add up to at most {HIGHEST_DEGREE}; for anything else, add a column to the table"
        )),
    }
}

/// The labels that some row holds. Before the rows are counted, any may.
pub(super) fn labels_in_use(column: &Column) -> Vec<usize> {
    let shares = column.shares();
    (0..shares.len()).filter(|&label| shares[label] > 0.0 || !column.is_recorded()).collect()
}

impl Factor {
    /// With their names: one for a column of numbers, and one for each label in use after the first `skipped`.
    pub(super) fn all(place: usize, column: &Column, power: u32, skipped: usize) -> Vec<(String, Self)> {
        let plain = Self { place, label: None, power, centre: 0.0, unit: 1.0 };
        match &column.kind {
            Kind::Continuous(scale) => {
                let name = if power > 1 { format!("{}^{power}", column.name) } else { column.name.clone() };
                let unit = Some(scale.unit()).filter(|&unit| unit > 0.0).unwrap_or(1.0);
                vec![(name, Self { centre: scale.mean, unit, ..plain })]
            }
            Kind::Categorical { labels, .. } => {
                let one = |label: usize| {
                    (format!("{} = {}", column.name, labels[label]), Self { label: Some(label), ..plain })
                };
                labels_in_use(column).into_iter().skip(skipped).map(one).collect()
            }
        }
    }

    /// NaN for a gap.
    #[inline]
    pub(super) fn value(&self, cells: &[f32]) -> f64 {
        let cell = f64::from(cells[self.place]);
        match self.label {
            Some(label) if cell.is_finite() => f64::from(cell == label as f64),
            _ => {
                let plain = (cell - self.centre) / self.unit;
                (1..self.power).fold(plain, |so_far, _| so_far * plain)
            }
        }
    }
}

impl Term {
    pub(super) fn has_label(&self) -> bool {
        self.factors.iter().any(|own| own.label.is_some())
    }

    #[inline]
    pub(super) fn value(&self, cells: &[f32]) -> f64 {
        self.factors.iter().map(|own| own.value(cells)).product()
    }

    /// Multiplied out, in the columns' own units. Its own monomial comes last.
    fn expanded(&self) -> Vec<(Monomial, f64)> {
        let times = |so_far: Vec<(Monomial, f64)>, own: &Factor| {
            let powers = if own.centre == 0.0 { own.power } else { 0 }..=own.power;
            let with = |power: u32, (mut monomial, factor): (Monomial, f64)| {
                monomial.extend((power > 0).then_some((own.place, (own.label, power))));
                let rest =
                    binomial(own.power.into(), power.into()) * (-own.centre).powi((own.power - power) as i32);
                (monomial, factor * rest / own.unit.powi(own.power as i32))
            };
            powers.flat_map(|power| so_far.iter().cloned().map(move |own| with(power, own))).collect()
        };
        self.factors.iter().fold(vec![(Monomial::new(), 1.0)], times)
    }
}

fn monomials(terms: &[Term]) -> Vec<Monomial> {
    terms.iter().filter_map(|term| Some(term.expanded().pop()?.0)).collect()
}

/// The intercept, and a term for each choice of labels in each product.
pub(super) fn expand(products: &[Product]) -> Result<Vec<Term>, String> {
    let key = |product: &Product, without: Option<usize>| {
        BTreeMap::from_iter(product.iter().filter(|own| Some(own.0) != without).map(|own| (own.0, own.2)))
    };
    let mut terms = vec![Term { name: INTERCEPT.into(), factors: Vec::new() }];
    for product in products {
        let mut own = vec![Term::default()];
        for &(place, column, power) in product {
            // The first label needs no term if the rest of the product is one, as in R.
            let rest = key(product, Some(place));
            let has_margin = rest.is_empty() || products.iter().any(|other| key(other, None) == rest);
            let factors = Factor::all(place, column, power, has_margin.into());
            if terms.len() + own.len() * factors.len() > MOST_TERMS + 1 {
                return Err(format!("has more than {MOST_TERMS} terms, counting each label; use fewer"));
            }
            let times = |term: &Term, (name, factor): &(String, Factor)| Term {
                name: if term.factors.is_empty() { name.clone() } else { format!("{}:{name}", term.name) },
                factors: [&term.factors[..], &[*factor]].concat(),
            };
            own = own.iter().flat_map(|term| factors.iter().map(move |own| times(term, own))).collect();
        }
        terms.append(&mut own);
    }
    // Centring a product changes the model, unless all its lower terms are there too.
    let known = monomials(&terms);
    for term in &mut terms {
        if !term.expanded().iter().all(|own| known.contains(&own.0)) {
            for own in term.factors.iter_mut().filter(|own| own.label.is_none()) {
                (own.centre, own.unit) = (0.0, own.centre.hypot(own.unit));
            }
        }
    }
    Ok(terms)
}

/// Takes the coefficients of `terms` to those of the same products in the columns' own units.
pub(super) fn restoring(terms: &[Term]) -> DMatrix<f64> {
    let (known, mut matrix) = (monomials(terms), DMatrix::zeros(terms.len(), terms.len()));
    for (from, term) in terms.iter().enumerate() {
        for (monomial, factor) in term.expanded() {
            known
                .iter()
                .position(|own| *own == monomial)
                .into_iter()
                .for_each(|to| matrix[(to, from)] = factor);
        }
    }
    matrix
}

/// If a `term` is collinear `with` others only because no row has the first of its labels: the term to take that one's place.
pub(super) fn new_reference(terms: &[Term], term: usize, with: &[usize]) -> Option<usize> {
    let places = |term: usize| BTreeSet::from_iter(terms[term].factors.iter().map(|own| own.place));
    let is_lower =
        |&other: &usize| places(other).is_subset(&places(term)) && terms[other].name != terms[term].name;
    let sibling = with.iter().copied().find(|&other| places(other) == places(term));
    let is_of_labels = terms[term].factors.iter().all(|own| own.label.is_some());
    let own = (is_of_labels && places(term).len() > 1).then_some(term);
    sibling.or(own).filter(|_| terms[term].has_label() && with.iter().all(is_lower))
}
