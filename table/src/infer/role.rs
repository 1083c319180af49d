//! What a column is, from the plan or else from its cells.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use htree_plan::Declared;
use htree_plan::columns::Content;
use htree_plan::names::label_key;

use crate::profile::{ColumnProfile, ColumnSpec, FORM_STATUS, MOST_CODES, column_names};
use crate::read::DecimalMark;
use crate::read::number::{is_bookkeepers_negative, is_number};

/// Fewer numbers may be in order, or all different, by chance.
const FEWEST_SERIALS: f64 = 20.0;
/// With a squared count of this many times their range, random whole numbers would repeat.
const CROWDED: f64 = 20.0;
/// Numbers of equal length are serials from here up if the highest is within `NARROW` times the lowest,
const LONG: f64 = 1e5;
const NARROW: f64 = 1.1;
/// and from here up in any case.
const VERY_LONG: f64 = 1e7;
/// A column of months has this many different names in it, and at least so many different values.
const MONTH_NAMES: RangeInclusive<usize> = 9..=12;
const FEWEST_MONTHS: usize = 12;
const MONTH_LETTERS: RangeInclusive<usize> = 3..=9;
/// A column is of dates unless more than one cell in so many is something else.
const NOT_A_DATE_ONE_IN: u64 = 5;
/// Text is prose if more than one spelling in so many has a space.
const SPACED_ONE_IN: usize = 5;
/// Fewer spellings that occur once are just rare categories.
const FEWEST_SINGLES: usize = 5;
/// Prose has a long tail with more spellings than this, if more than one cell in so many is unique.
const TAIL_SPELLINGS: usize = 20;
const TAIL_ONE_IN: u64 = 20;
/// A text of so many words is a sentence.
const WORDS_IN_A_SENTENCE: usize = 4;

pub(crate) const DATE: &str = "date or time";
pub(crate) const CODE: &str = "code";
pub(crate) const COMMENTS: &str = "comments";
pub(crate) const FREE_TEXT: &str = "free text";
pub(crate) const IDENTIFIER: &str = "identifier";
pub(crate) const PATIENT: &str = "patient";
pub(crate) const SKIPPED: &str = "skipped";

/// What is done with a column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ColumnRole {
    /// The model learns from it, and imputes its missing values.
    Modelled(Content),
    /// It is passed through untouched and never sent, for this reason.
    Passed(&'static str),
}

/// Why a column cannot be read: the line of the cell that stands in the way, and what to do.
pub(crate) type Obstacle = (u64, String);

/// Whether whole numbers that never repeat are serial numbers: none is missing, and they either count up or are too crowded to be
/// all different by chance, or are all equally long and longer than measurements are.
fn are_serial(profile: &ColumnProfile, values: &[f64]) -> bool {
    let (low, high) =
        values.iter().fold((f64::MAX, f64::MIN), |(low, high), &value| (low.min(value), high.max(value)));
    let count = values.len() as f64;
    let is_crowded = count * count > CROWDED * (high - low);
    let is_long = low >= LONG
        && low.log10().floor() == high.log10().floor()
        && (low >= VERY_LONG || high < NARROW * low);
    profile.missing == 0
        && low >= 0.0
        && count >= FEWEST_SERIALS
        && (values.is_sorted() || is_crowded || is_long)
}

/// Whether the texts are months like `Jan-91`, in any language: several different words, each with several years.
fn are_months(sample: &[(&str, u64)]) -> bool {
    let month = |text: &&str| {
        let (word, year) = text.rsplit_once(['-', ' ', '/'])?;
        let is_year = [2, 4].contains(&year.len()) && year.bytes().all(|byte| byte.is_ascii_digit());
        (is_year
            && MONTH_LETTERS.contains(&word.chars().count())
            && !word.contains(|c: char| c.is_ascii_digit() || c == ' '))
        .then(|| word.to_lowercase())
    };
    let months: Option<BTreeSet<String>> = sample.iter().map(|(text, _)| month(text)).collect();
    months.is_some_and(|months| MONTH_NAMES.contains(&months.len()) && sample.len() >= FEWEST_MONTHS)
}

/// Why the column is passed through, if its text says something different about most patients.
fn unique_text(profile: &ColumnProfile, sample: &[(&str, u64)]) -> Option<&'static str> {
    let singles = sample.iter().filter(|&&(_, count)| count == 1).count();
    let is_prose = SPACED_ONE_IN * sample.iter().filter(|(text, _)| text.contains(' ')).count()
        > sample.len()
        || sample.is_empty();
    let mostly_single = 2 * singles as u64 > profile.recorded && singles >= FEWEST_SINGLES;
    let long_tail = is_prose
        && sample.len() > TAIL_SPELLINGS
        && 2 * singles > sample.len()
        && TAIL_ONE_IN * singles as u64 > profile.recorded;
    let too_many = profile.has_more_spellings || sample.len() > htree_model::MAX_LABELS;
    (too_many || mostly_single || long_tail).then_some(if is_prose { FREE_TEXT } else { IDENTIFIER })
}

fn word_count(text: &str) -> usize {
    text.split_whitespace().count()
}

/// Whether a column is named like one of comments, and its text is more than a few single words.
fn is_named_for_comments(name: &str, profile: &ColumnProfile, sample: &[(&str, u64)]) -> bool {
    let is_prose = sample.len() > MOST_CODES || sample.iter().any(|&(text, _)| word_count(text) > 1);
    column_names::is_of_comments(name) && is_prose && 2 * profile.text.count > profile.recorded
}

/// Whether most of a column's texts are sentences that occur once, however often some stock phrases recur.
fn are_sentences(sample: &[(&str, u64)]) -> bool {
    let sentences =
        sample.iter().filter(|&&(text, count)| count == 1 && word_count(text) >= WORDS_IN_A_SENTENCE).count();
    sentences >= FEWEST_SINGLES && 2 * sentences >= sample.len()
}

fn not_a_number(name: &str, profile: &ColumnProfile) -> Obstacle {
    match profile.infinite.any() {
        true => (
            profile.infinite.line,
            format!(
                "the value is infinite or beyond 1e18; correct it, or name its spelling under [missing] in the plan, as in {name:?} = [\"Inf\"]"
            ),
        ),
        false => (
            profile.text.line,
            format!(
                "this column of numbers holds text ({} cells); correct it, name its spelling under [missing] in the plan (under \"*\" for every column), or list the column under `categorical` or `skip`",
                profile.text.count
            ),
        ),
    }
}

/// A column's role by the plan, or else by its cells.
pub(crate) fn infer_role(
    spec: &ColumnSpec,
    profile: &ColumnProfile,
    mark: DecimalMark,
) -> Result<ColumnRole, Obstacle> {
    let name = &spec.name;
    let content = match spec.declared {
        Some(Declared::Skip) => return Ok(ColumnRole::Passed(SKIPPED)),
        _ if name.trim().is_empty() => return Ok(ColumnRole::Passed("unnamed")),
        _ if name.trim() == FORM_STATUS && !spec.is_unique => return Ok(ColumnRole::Passed("form status")),
        _ if profile.recorded == 0 => Content::Empty,
        Some(Declared::Continuous) if profile.text.any() => return Err(not_a_number(name, profile)),
        Some(Declared::Continuous) => Content::Numbers,
        Some(Declared::Categorical) => Content::Labels,
        None => return role_from_cells(spec, spec.is_paired, profile, mark),
    };
    Ok(ColumnRole::Modelled(content))
}

/// The role that a column's cells suggest.
pub(crate) fn role_from_cells(
    ColumnSpec { name, conventions, .. }: &ColumnSpec,
    is_paired: bool,
    profile: &ColumnProfile,
    mark: DecimalMark,
) -> Result<ColumnRole, Obstacle> {
    let sample = profile.sample();
    let values: Vec<f64> = sample.iter().filter_map(|(text, _)| mark.parse(text)).collect();
    let distinct = sample
        .iter()
        .map(|(text, _)| label_key(&mark.rewrite(text).unwrap_or((*text).into())))
        .collect::<BTreeSet<_>>()
        .len();
    let (is_few, is_whole) = (
        distinct <= MOST_CODES && !profile.has_more_spellings,
        values.iter().all(|value| value.fract() == 0.0),
    );
    let never_repeats = sample.iter().all(|&(_, count)| count == 1);
    if !is_paired {
        if NOT_A_DATE_ONE_IN * (profile.recorded - profile.dates) <= profile.recorded || are_months(&sample) {
            return Ok(ColumnRole::Passed(DATE));
        }
        if conventions.is_current() && is_named_for_comments(name, profile, &sample) {
            return Ok(ColumnRole::Passed(FREE_TEXT));
        }
        if conventions.is_current() && column_names::is_of_concepts(name) && (is_few || !never_repeats) {
            let are_too_many = profile.has_more_spellings || sample.len() > htree_model::MAX_LABELS;
            return Ok(if are_too_many {
                ColumnRole::Passed(CODE)
            } else {
                ColumnRole::Modelled(Content::Labels)
            });
        }
        let is_serial = !profile.text.any() && never_repeats && are_serial(profile, &values);
        if is_whole && (is_serial || (column_names::is_of_an_id(name) && (!is_few || never_repeats))) {
            return Ok(ColumnRole::Passed(IDENTIFIER));
        }
    }
    let is_zero_padded = profile.has_leading_zeros && is_whole;
    if !profile.text.any() && !is_zero_padded {
        return Ok(ColumnRole::Modelled(match is_few {
            true if profile.limits > 0 && distinct > 1 && is_whole => Content::Labels,
            true if is_whole || distinct == 1 => Content::Codes,
            _ => Content::Numbers,
        }));
    }
    let words = sample.iter().filter(|(text, _)| !is_number(text) && !is_bookkeepers_negative(text)).count();
    let is_measured =
        (values.len() > MOST_CODES || !is_whole) && 2 * words <= values.len() && !profile.has_leading_zeros;
    if is_measured
        || (profile.infinite.any() && profile.infinite.count == profile.text.count && !values.is_empty())
    {
        return Err(not_a_number(name, profile));
    }
    Ok(unique_text(profile, &sample)
        .or_else(|| (conventions.is_current() && are_sentences(&sample)).then_some(COMMENTS))
        .filter(|_| !is_paired)
        .map_or(ColumnRole::Modelled(Content::Labels), ColumnRole::Passed))
}
