//! What follows from a pooled fit without any further sum: Wald tests, effects within the categories of a product, and a spline's curve.

use nalgebra::DVector;

use super::pooling::PooledFit;
use crate::analysis::design::{Factor, FactorKey, Term, Transform, labelled_categories};
use crate::data::Schema;
use crate::results::{Coefficient, CurvePoint, SplineCurve, Statistic, StatisticKind};

/// A spline's curve is given at so many steps from its first knot to its last.
const CURVE_STEPS: u32 = 40;

/// A category for each of some columns, with the words for that.
#[derive(Clone, Default)]
struct Stratum {
    name: String,
    /// Each column's position, with its category.
    categories: Vec<(usize, usize)>,
}

impl PooledFit<'_> {
    /// The joint test that those of some `terms` that have a coefficient have no effect.
    fn test(
        &self,
        kind: StatisticKind,
        name: &str,
        terms: impl IntoIterator<Item = usize>,
    ) -> Option<Statistic> {
        self.fits.wald_test(
            kind,
            name,
            &Vec::from_iter(terms.into_iter().filter(|term| !self.lacking.contains(term))),
        )
    }

    /// A Wald test for each of the plan's terms, and one of each spline's departure from a straight line.
    pub(crate) fn tests(&self) -> Vec<Statistic> {
        let formula = self.formula;
        let of_terms = formula
            .written
            .iter()
            .enumerate()
            .filter_map(|(nth, name)| self.test(StatisticKind::Wald, name, formula.terms_of(nth)));
        let of_spline = |spline: &Transform| {
            let bends = |factor: &Factor| factor.key() == spline.key() && factor.component() > 0;
            self.test(
                StatisticKind::Nonlinearity,
                &spline.name,
                formula.slopes().filter(|&term| formula.terms[term].factors.iter().any(bends)),
            )
        };
        of_terms.chain(formula.splines().filter_map(of_spline)).collect()
    }

    /// Every choice of categories for the other factors of a `product` than the `varied` one. There is none unless all those are categorical.
    fn strata(&self, product: &Term, varied: FactorKey, schema: &Schema) -> Vec<Stratum> {
        let cross = |so_far: Vec<Stratum>, factor: &Factor| {
            let column = &schema.columns[self.formula.columns[factor.position]];
            let categories = factor.category.map_or(Vec::new(), |_| labelled_categories(column));
            let with = |stratum: &Stratum, &(category, label): &(usize, &str)| Stratum {
                name: format!(
                    "{}{}{} = {label}",
                    stratum.name,
                    if stratum.name.is_empty() { "" } else { ", " },
                    column.name
                ),
                categories: [&stratum.categories[..], &[(factor.position, category)]].concat(),
            };
            so_far
                .iter()
                .flat_map(|stratum| categories.iter().map(|category| with(stratum, category)))
                .collect()
        };
        product.factors.iter().filter(|factor| factor.key() != varied).fold(vec![Stratum::default()], cross)
    }

    /// The difference that it makes within a `stratum` if each factor of the `varied` variable changes by what `change` gives. Its products with
    /// any other column count as they do in its own coefficient. There is none if that needs a coefficient which the fit lacks.
    fn contrast(
        &self,
        name: &str,
        varied: FactorKey,
        change: impl Fn(&Factor) -> f64,
        stratum: &Stratum,
    ) -> Option<Coefficient> {
        let multiplier = |term: &Term| {
            let part = |factor: &Factor| match factor.category {
                _ if factor.key() == varied => change(factor),
                Some(category) => f64::from(stratum.categories.contains(&(factor.position, category))),
                None => 0.0,
            };
            if term.factors.iter().any(|factor| factor.key() == varied) {
                term.factors.iter().map(part).product()
            } else {
                0.0
            }
        };
        let terms = &self.formula.terms;
        let combination = DVector::from_iterator(terms.len(), terms.iter().map(multiplier));
        // A product that is withheld joins its stratum with the reference, which is then not its own either.
        let is_in_stratum = |factor: &Factor| {
            factor.category.is_some()
                && stratum.categories.iter().any(|&(position, _)| position == factor.position)
        };
        let blurs = |term: &Term| {
            term.factors.iter().any(|factor| factor.key() == varied) && term.factors.iter().any(is_in_stratum)
        };
        let is_known = self.lacking.iter().all(|&term| combination[term] == 0.0 && !blurs(&terms[term]));
        self.fits.combination(name, &combination).filter(|_| is_known)
    }

    /// The first term of each of the plan's products.
    fn products(&self) -> impl Iterator<Item = &Term> {
        let first_terms =
            (0..self.formula.written.len()).filter_map(|nth| self.formula.terms_of(nth).first().copied());
        first_terms.map(|term| &self.formula.terms[term]).filter(|term| term.factors.len() > 1)
    }

    /// For each product with categories, the effect of each of its other factors within each of those.
    pub(crate) fn effects_within(&self, schema: &Schema) -> Vec<Coefficient> {
        let (mut effects, slopes) = (Vec::<Coefficient>::new(), &self.formula.terms[self.formula.slopes()]);
        for (product, varied) in self
            .products()
            .flat_map(|product| product.factors.iter().map(move |factor| (product, factor.key())))
        {
            let factors =
                || slopes.iter().flat_map(|term| &term.factors).filter(|factor| factor.key() == varied);
            // The effect of a curve is no single number.
            if factors().any(|factor| factor.power > 1 || factor.component() > 0) {
                continue;
            }
            let main_effects = Vec::from_iter(
                slopes.iter().filter(|term| matches!(&term.factors[..], [only] if only.key() == varied)),
            );
            let is_compared = |category: Option<usize>| {
                main_effects.iter().any(|term| term.factors[0].category == category)
            };
            for (main, stratum) in main_effects.iter().flat_map(|main| {
                self.strata(product, varied, schema).into_iter().map(move |stratum| (main, stratum))
            }) {
                let change = |factor: &Factor| {
                    f64::from(factor.category == main.factors[0].category)
                        - f64::from(!is_compared(factor.category))
                };
                let name = format!("{} | {}", main.name, stratum.name);
                if effects.iter().all(|known| known.term != name) {
                    effects.extend(self.contrast(&name, varied, change, &stratum));
                }
            }
        }
        effects
    }

    /// Each spline's curve between its outer knots, against its middle. One that is in a product with categories has a curve for each.
    pub(crate) fn curves(&self, schema: &Schema) -> Vec<SplineCurve> {
        let mut curves = Vec::new();
        for spline in self.formula.splines() {
            let (knots, varied) = (&spline.knots, spline.key());
            let [first, .., last] = knots[..] else { continue };
            let reference = (knots[(knots.len() - 1) / 2] + knots[knots.len() / 2]) / 2.0;
            let products =
                self.products().filter(|product| product.factors.iter().any(|factor| factor.key() == varied));
            let mut strata =
                Vec::from_iter(products.flat_map(|product| self.strata(product, varied, schema)));
            strata.extend(strata.is_empty().then(Stratum::default));
            for stratum in strata {
                let point = |step: u32| {
                    let value = first + (last - first) * f64::from(step) / f64::from(CURVE_STEPS);
                    let change = |factor: &Factor| {
                        spline.basis(factor.component(), value) - spline.basis(factor.component(), reference)
                    };
                    let Coefficient { estimate, interval, .. } =
                        self.contrast("", varied, change, &stratum)?;
                    Some(CurvePoint { value, estimate, interval })
                };
                curves.push(SplineCurve {
                    term: spline.name.clone(),
                    variable: spline.variable.clone(),
                    knots: knots.clone(),
                    reference,
                    points: (0..=CURVE_STEPS).map(point).collect::<Option<_>>().unwrap_or_default(),
                    within: Some(stratum.name).filter(|name| !name.is_empty()),
                });
            }
        }
        curves
    }
}
