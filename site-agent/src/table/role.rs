//! What a column is, from the plan or else from its cells.

use std::collections::BTreeSet;

use htree_proto::names::{label_key, name_key};
use htree_proto::plan::Declared;
use htree_proto::wire::offer::Content;

use super::Rule;
use super::number::{DecimalMark, is_number};
use super::profile::Profile;

/// Up to this many different whole numbers are codes.
const MOST_CODES: usize = 10;
const ID_WORDS: [&str; 13] = [
    "id", "mrn", "seqn", "seqno", "patid", "subjid", "usubjid", "pid", "ssn", "nhs", "patient", "subject",
    "record",
];

/// What is done with a column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Modelled(Content),
    /// Passed through untouched and never sent, for this reason.
    Passed(&'static str),
}

/// The line of the cell that stands in the way, and what to do.
pub(super) type Obstacle = (u64, String);

fn is_named_like_an_id(name: &str) -> bool {
    let key = name_key(name);
    let words: Vec<&str> =
        key.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).collect();
    let is_camel_case = name
        .trim()
        .strip_suffix("Id")
        .or(name.trim().strip_suffix("ID"))
        .is_some_and(|start| start.ends_with(char::is_lowercase));
    match words[..] {
        [.., "id" | "mrn"] => true,
        [word] | [word, "no" | "nr" | "num" | "number"] => ID_WORDS.contains(&word) || is_camel_case,
        _ => is_camel_case,
    }
}

/// Whole numbers that never repeat and have no gaps, and either count up or are too crowded to be
/// all different by chance, or are all equally long and longer than measurements are.
fn are_serial(profile: &Profile, values: &[f64]) -> bool {
    let (low, high) =
        values.iter().fold((f64::MAX, f64::MIN), |(low, high), &value| (low.min(value), high.max(value)));
    let count = values.len() as f64;
    let is_crowded = count * count > 20.0 * (high - low);
    let is_long =
        low >= 1e5 && low.log10().floor() == high.log10().floor() && (low >= 1e7 || high < 1.1 * low);
    profile.gaps == 0 && low >= 0.0 && count >= 20.0 && (values.is_sorted() || is_crowded || is_long)
}

/// `Jan-91`, in any language: several different words, each with several years.
fn are_months(sample: &[(&str, u64)]) -> bool {
    let month = |text: &&str| {
        let (word, year) = text.rsplit_once(['-', ' ', '/'])?;
        let is_year = [2, 4].contains(&year.len()) && year.bytes().all(|byte| byte.is_ascii_digit());
        (is_year
            && (3..=9).contains(&word.chars().count())
            && !word.contains(|c: char| c.is_ascii_digit() || c == ' '))
        .then(|| word.to_lowercase())
    };
    let months: Option<BTreeSet<String>> = sample.iter().map(|(text, _)| month(text)).collect();
    months.is_some_and(|months| (9..=12).contains(&months.len()) && sample.len() >= 12)
}

/// Text that says something different about most patients.
fn unique_text(profile: &Profile, sample: &[(&str, u64)]) -> Option<&'static str> {
    let singles = sample.iter().filter(|&&(_, count)| count == 1).count();
    let is_prose =
        5 * sample.iter().filter(|(text, _)| text.contains(' ')).count() > sample.len() || sample.is_empty();
    let mostly_single = 2 * singles as u64 > profile.recorded && singles >= 5;
    let long_tail =
        is_prose && sample.len() > 20 && 2 * singles > sample.len() && 20 * singles as u64 > profile.recorded;
    let too_many = profile.has_more_spellings || sample.len() > htree_model::MAX_LABELS;
    (too_many || mostly_single || long_tail).then_some(if is_prose { "free text" } else { "identifier" })
}

fn not_a_number(name: &str, profile: &Profile) -> Obstacle {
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
                "this column of numbers holds text ({} cells); correct it, name its spelling under [missing] in the plan, or list the column under `categorical` or `skip`",
                profile.text.count
            ),
        ),
    }
}

pub(super) fn infer(name: &str, rule: &Rule, profile: &Profile, mark: DecimalMark) -> Result<Role, Obstacle> {
    let content = match rule.declared {
        Some(Declared::Skip) => return Ok(Role::Passed("skipped")),
        _ if name.trim().is_empty() => return Ok(Role::Passed("unnamed")),
        _ if profile.recorded == 0 => Content::Empty,
        Some(Declared::Continuous) if profile.text.any() => return Err(not_a_number(name, profile)),
        Some(Declared::Continuous) => Content::Numbers,
        Some(Declared::Categorical) => Content::Labels,
        None => return from_cells(name, rule.is_paired, profile, mark),
    };
    Ok(Role::Modelled(content))
}

pub(super) fn from_cells(
    name: &str,
    is_paired: bool,
    profile: &Profile,
    mark: DecimalMark,
) -> Result<Role, Obstacle> {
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
        if 5 * profile.dates >= 4 * profile.recorded || are_months(&sample) {
            return Ok(Role::Passed("date or time"));
        }
        let is_serial = !profile.text.any() && never_repeats && are_serial(profile, &values);
        if is_whole && (is_serial || (is_named_like_an_id(name) && (!is_few || never_repeats))) {
            return Ok(Role::Passed("identifier"));
        }
    }
    let is_zero_padded = profile.has_leading_zeros && is_whole;
    if !profile.text.any() && !is_zero_padded {
        return Ok(Role::Modelled(match is_few {
            true if profile.has_limits && distinct > 1 && is_whole => Content::Labels,
            true if is_whole || distinct == 1 => Content::Codes,
            _ => Content::Numbers,
        }));
    }
    let words = sample.iter().filter(|(text, _)| !is_number(text)).count();
    let is_measured =
        (values.len() > MOST_CODES || !is_whole) && 2 * words <= values.len() && !profile.has_leading_zeros;
    if is_measured
        || (profile.infinite.any() && profile.infinite.count == profile.text.count && !values.is_empty())
    {
        return Err(not_a_number(name, profile));
    }
    Ok(unique_text(profile, &sample)
        .filter(|_| !is_paired)
        .map_or(Role::Modelled(Content::Labels), Role::Passed))
}
