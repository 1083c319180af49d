//! How a term is written: factors with colons between them, each of which is a column, a power, an expression or a spline.

use crate::rules::Calculation;

/// The highest total of the powers in one product.
const MAX_DEGREE: u32 = 5;
/// A spline has one knot more than its degrees of freedom, and needs three to bend.
const SPLINE_DEGREES: std::ops::RangeInclusive<usize> = 2..=8;
/// A text without any of these is a name, and no expression.
const OPERATORS: [char; 9] = ['(', '/', '*', '+', '-', '<', '>', '=', '^'];

/// One factor of a term, as it is written.
#[derive(Debug, PartialEq)]
pub(super) enum WrittenFactor {
    /// A column's name, and its power.
    Column(String, u32),
    Expression(String),
    /// A column's name or an expression, and the degrees of freedom.
    Spline(String, usize),
}

/// The byte positions of the `signs` that stand outside brackets and quotes.
fn at_top_level(text: &str, signs: &[char]) -> Vec<usize> {
    let (mut depth, mut quote, mut found) = (0usize, None, Vec::new());
    for (at, letter) in text.char_indices() {
        match (quote, letter) {
            (Some(open), _) => quote = (letter != open).then_some(open),
            (_, '`' | '\'' | '"') => quote = Some(letter),
            (_, '(' | '[') => depth += 1,
            (_, ')' | ']') => depth = depth.saturating_sub(1),
            _ => found.extend((depth == 0 && signs.contains(&letter)).then_some(at)),
        }
    }
    found
}

/// The name and the power in a text such as `dose^2`. Backticks keep a name whole.
fn column_and_power(text: &str) -> (String, Option<u32>) {
    let (name, power) = match text.rsplit_once('^').filter(|(_, digits)| !digits.contains('`')) {
        Some((name, digits)) => (name, digits.trim().parse::<u8>().ok().filter(|&power| power > 0)),
        None => (text, Some(1)),
    };
    (name.replace('`', "").trim().to_owned(), power.map(u32::from))
}

/// The parts between the colons, where only backticks keep a name whole. A name may then hold a stray bracket or apostrophe.
fn plain_parts(text: &str) -> Vec<&str> {
    let mut is_quoted = false;
    let parts = text.split(|letter| {
        is_quoted ^= letter == '`';
        letter == ':' && !is_quoted
    });
    parts.map(str::trim).collect()
}

fn parts(text: &str) -> Vec<&str> {
    let colons = at_top_level(text, &[':']);
    let starts = [0].into_iter().chain(colons.iter().map(|colon| colon + 1));
    starts
        .zip(colons.iter().copied().chain([text.len()]))
        .map(|(start, end)| text[start..end].trim())
        .collect()
}

/// What stands between the brackets of `spline( )`.
fn spline_arguments(part: &str) -> Option<&str> {
    part.strip_prefix("spline")?.trim_start().strip_prefix('(')?.strip_suffix(')')
}

/// A spline's `arguments` as its variable and its degrees of freedom.
fn spline(arguments: &str) -> Option<(&str, usize)> {
    let comma = *at_top_level(arguments, &[',']).last()?;
    let degrees =
        arguments[comma + 1..].trim().parse().ok().filter(|degrees| SPLINE_DEGREES.contains(degrees))?;
    Some((arguments[..comma].trim(), degrees))
}

fn factor(part: &str, is_column: &impl Fn(&str) -> bool) -> Result<WrittenFactor, String> {
    let (name, power) = column_and_power(part);
    match (power, spline_arguments(part)) {
        _ if is_column(part) => Ok(WrittenFactor::Column(part.into(), 1)),
        (Some(power), _) if is_column(&name) || !name.contains(OPERATORS) => {
            Ok(WrittenFactor::Column(name, power))
        }
        (_, Some(arguments)) => spline(arguments)
            .map(|(variable, degrees)| WrittenFactor::Spline(variable.into(), degrees))
            .ok_or_else(|| {
                format!(
                    "write a spline as \"spline(age, 4)\", with {} to {} degrees of freedom",
                    SPLINE_DEGREES.start(),
                    SPLINE_DEGREES.end()
                )
            }),
        // In R these signs join terms, so taking them for arithmetic would fit another model than was meant.
        _ if !at_top_level(part, &['*', '+']).is_empty() && Calculation::names_in(part).len() > 1 => {
            Err(format!(
                "list each term by itself, and write a product as \"a:b\", beside \"a\" and \"b\". If you mean arithmetic, write \"({part})\""
            ))
        }
        _ => Ok(WrittenFactor::Expression(part.into())),
    }
}

/// The factors of a term with this `text`, or what is wrong with it.
pub(super) fn parse_term(text: &str, is_column: impl Fn(&str) -> bool) -> Result<Vec<WrittenFactor>, String> {
    let parse = |parts: Vec<&str>| {
        parts.into_iter().map(|part| factor(part, &is_column)).collect::<Result<Vec<_>, _>>()
    };
    let are_columns = |factors: &Vec<WrittenFactor>| {
        factors.iter().all(|factor| matches!(factor, WrittenFactor::Column(name, _) if is_column(name)))
    };
    let plain = if is_column(text) { vec![text] } else { plain_parts(text) };
    let factors = match parse(plain).ok().filter(are_columns) {
        Some(factors) => factors,
        None => parse(parts(text)).map_err(|remedy| format!("has the term {text:?}; {remedy}"))?,
    };
    let power =
        |factor: &WrittenFactor| if let WrittenFactor::Column(_, power) = factor { *power } else { 1 };
    match factors.iter().map(power).sum::<u32>() <= MAX_DEGREE {
        true => Ok(factors),
        false => Err(format!(
            "has the term {text:?}, but powers must add up to at most {MAX_DEGREE}; use a spline for a curve"
        )),
    }
}

/// Whether a term with this `text` has a spline among its factors.
pub(crate) fn has_spline(text: &str) -> bool {
    parts(text).into_iter().any(|part| spline_arguments(part).and_then(spline).is_some())
}

/// All names that may be those of the columns in a term with this `text`.
pub(crate) fn names_in_term(text: &str) -> Vec<String> {
    let mut names = vec![text.to_owned()];
    for part in plain_parts(text).into_iter().chain(parts(text)) {
        let variable = spline_arguments(part).and_then(spline).map_or(part, |(variable, _)| variable);
        names.extend([variable.to_owned(), column_and_power(variable).0]);
        names.extend(Calculation::names_in(variable));
    }
    names
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::WrittenFactor::{Column, Expression, Spline};
    use super::*;

    fn parsed(text: &str) -> Result<Vec<WrittenFactor>, String> {
        parse_term(text, |name| ["age", "crp", "BMI (kg/m2)", "child's age", "a:b"].contains(&name))
    }

    #[test]
    fn a_columns_name_goes_before_any_other_reading() {
        assert_eq!(parsed("a:b").unwrap(), [Column("a:b".into(), 1)]);
        assert_eq!(
            parsed("child's age:BMI (kg/m2)^2").unwrap(),
            [Column("child's age".into(), 1), Column("BMI (kg/m2)".into(), 2)]
        );
        assert_eq!(parsed("`a:b`^2").unwrap(), [Column("a:b".into(), 2)]);
    }

    #[test]
    fn expressions_and_splines_can_be_factors() {
        assert_eq!(
            parsed("spline(min(age, 90), 3) : log(crp)").unwrap(),
            [Spline("min(age, 90)".into(), 3), Expression("log(crp)".into())]
        );
        for text in ["age / 10", "2 * age + 1", "(age * crp)", "age^0.5", "log(crp)^2", "age >= 65"] {
            assert_eq!(parsed(text).unwrap(), [Expression(text.into())]);
        }
    }

    #[test]
    fn the_formulas_of_r_are_not_taken_for_arithmetic() {
        for text in ["age*crp", "age + crp", "log(crp) * age"] {
            assert!(parsed(text).unwrap_err().contains("write a product as"), "{text}");
        }
        assert!(
            ["spline(age)", "spline(age, 1)"].iter().all(|text| parsed(text).unwrap_err().contains("2 to 8"))
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn every_column_of_a_term_is_among_its_names(text in "(age|crp|spline|é|[ :^`'(),*2]){0,9}") {
            for factor in parsed(&text).unwrap_or_default() {
                if let Column(name, _) = factor {
                    prop_assert!(names_in_term(&text).contains(&name));
                }
            }
        }
    }
}
