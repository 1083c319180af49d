//! Values at either end of a column that do not belong to the rest: codes for "missing", and slips of the hand.

use std::ops::Range;

use super::number_sketch::{Extreme, NumberSketch, Sorted};

/// Fewer values say too little about where a column lies.
const FEWEST_VALUES: usize = 10;
/// How many standard deviations outside the rest a usual code is far from them: if it occurs once, and more often.
const FAR_ONCE: f64 = 3.0;
const FAR_REPEATED: f64 = 1.0;
/// A long tail hardly ends in the same usual code so often.
const TOO_OFTEN_FOR_A_TAIL: u64 = 3;
/// Any value is a code if so many rows hold it, and it lies so many spans of the rest outside them.
const SPIKE_ROWS: u64 = 5;
const SPIKE_SPANS: f64 = 1.0;
/// A rarer one is a stray from so many spans on, or if the rest are so many times as large.
const STRAY_SPANS: f64 = 10.0;
const STRAY_RATIO: f64 = 5.0;
/// A scale of answers may run so far below zero, so a code that near counts only beside a sure one.
const SCALE_REACH: f64 = 5.0;
const NEGATIVE_ANSWERS: Range<f64> = -6.0..-1.0;
/// A scale of answers ends in one that at least this share give. A count peters out.
const LAST_ANSWER_SHARE: f64 = 0.03;
/// What lies outside the body belongs to the column's range if it is more than this share, as the survivors at the end of a follow-up are.
const MOST_SET_ASIDE: f64 = 0.25;

/// What a value outside its column's body is taken for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Verdict {
    /// A code for "missing".
    Code,
    /// A code if the file uses it as one elsewhere.
    Perhaps,
    /// A slip of the hand.
    Stray,
}

/// A column's values, parted into its body and what lies outside that.
pub(crate) struct Outliers {
    sample: Vec<f64>,
    bounds: [f64; 2],
    /// Below the body, and above it; the outermost first.
    outside: [Vec<(Extreme, Verdict)>; 2],
}

/// Whether `value` is one of 0, -1, 9, 77, 99.9, 998 and their kin.
pub(crate) fn is_usual_code(value: f64) -> bool {
    let digits = value.abs().to_string().replace('.', "").into_bytes();
    match digits[..] {
        [digit] => value <= 0.0 || digit >= b'7',
        [first @ b'5'..=b'9', ref middle @ .., last] if value.abs() >= 10.0 => {
            middle.iter().all(|&digit| digit == first) && (last == first || (first == b'9' && last >= b'6'))
        }
        _ => false,
    }
}

/// What `extreme` is, unless it belongs to the body. `edge` is the outermost value of the `body`, and `inner` the next value inwards from `extreme`.
fn judge(
    extreme: Extreme,
    inner: f64,
    edge: Extreme,
    body: Sorted,
    values: &NumberSketch,
) -> Option<Verdict> {
    let Extreme { value, rows, .. } = extreme;
    let (distance, is_above) = ((value - edge.value).abs(), value > edge.value);
    let span = (edge.value - body.quantile(if is_above { 0.0 } else { 1.0 })).abs();
    let is_adjacent = body.are_whole() && distance <= 1.0;
    let is_far = !is_adjacent && distance > body.sd() * if rows == 1 { FAR_ONCE } else { FAR_REPEATED };
    let sure_if = |is_sure| Some(if is_sure { Verdict::Code } else { Verdict::Perhaps });
    let is_measured = body.are_measured();
    match is_usual_code(value) {
        true if value < 0.0 && edge.value >= 0.0 => {
            let ends_a_run =
                body.are_whole() && inner <= 0.0 && inner - value <= 1.0 && distance < SCALE_REACH;
            sure_if(!ends_a_run && !NEGATIVE_ANSWERS.contains(&value))
        }
        true if (1.0..10.0).contains(&value) => {
            let ends_a_scale = edge.rows as f64 >= LAST_ANSWER_SHARE * values.count as f64
                || (distance > span && edge.rows > rows);
            let is_apart = is_above && body.are_whole() && !is_adjacent && ends_a_scale;
            sure_if(rows > 1 && distance > 2.0).filter(|_| is_apart)
        }
        true if is_far && value <= 0.0 => Some(Verdict::Code),
        true if is_far && is_above => sure_if(rows >= TOO_OFTEN_FOR_A_TAIL || value > 2.0 * edge.value),
        _ if rows >= SPIKE_ROWS => {
            (distance > span * if is_measured { SPIKE_SPANS } else { STRAY_SPANS }).then_some(Verdict::Code)
        }
        _ => {
            let is_tiny = value > 0.0 && STRAY_RATIO * value < edge.value && distance > FAR_ONCE * body.sd();
            (distance > STRAY_SPANS * span || (is_tiny && is_measured)).then_some(Verdict::Stray)
        }
    }
}

impl Outliers {
    pub(crate) fn of(values: &NumberSketch) -> Self {
        let mut outliers = Self {
            sample: values.sorted_sample(),
            bounds: [f64::MIN, f64::MAX],
            outside: Default::default(),
        };
        // Codes at one end widen the body as it is seen from the other, so the first end is looked at again.
        for end in [1, 0, 1] {
            let outermost = [&values.lowest, &values.highest][end];
            let part_at = |count: usize| {
                let (edge, mut bounds) = (outermost[count], outliers.bounds);
                bounds[end] = edge.value;
                let body = Sorted::within(&outliers.sample, bounds, FEWEST_VALUES)
                    .filter(|body| body.distinct() > 1)?;
                let verdict = |nth: usize| {
                    judge(outermost[nth], outermost[nth + 1].value, edge, body, values)
                        .map(|verdict| (outermost[nth], verdict))
                };
                Some((bounds, (0..count).map(verdict).collect::<Option<_>>()?))
            };
            if let Some((bounds, outside)) = (1..outermost.len()).rev().find_map(part_at) {
                (outliers.bounds, outliers.outside[end]) = (bounds, outside);
            }
        }
        outliers
    }

    pub(crate) fn body(&self) -> Option<Sorted<'_>> {
        Sorted::within(&self.sample, self.bounds, FEWEST_VALUES)
    }

    /// The values that say where the column lies: its body, unless much lies outside that.
    pub(crate) fn bulk(&self) -> Option<Sorted<'_>> {
        let is_most =
            |body: &Sorted| body.all().len() as f64 >= (1.0 - MOST_SET_ASIDE) * self.sample.len() as f64;
        self.body()
            .filter(is_most)
            .or_else(|| Sorted::within(&self.sample, [f64::MIN, f64::MAX], FEWEST_VALUES))
    }

    pub(crate) fn with(&self, wanted: Verdict) -> impl Iterator<Item = Extreme> {
        self.outside
            .iter()
            .flatten()
            .filter(move |&&(_, verdict)| verdict == wanted)
            .map(|&(extreme, _)| extreme)
    }

    /// The column's codes, given those that are `sure` in the whole file. One that is in doubt counts beside a sure one.
    pub(crate) fn codes(&self, sure: &[f64]) -> Vec<Extreme> {
        let at_end = |outside: &Vec<(Extreme, Verdict)>| {
            let coded = || {
                outside.iter().filter(|&&(_, verdict)| verdict != Verdict::Stray).map(|&(extreme, _)| extreme)
            };
            let counts = coded().next().is_some_and(|outermost| sure.contains(&outermost.value));
            Vec::from_iter(coded().filter(|_| counts))
        };
        let mut codes = Vec::from_iter(self.outside.iter().flat_map(at_end));
        codes.sort_by(|a, b| a.value.total_cmp(&b.value));
        codes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The sure codes among 400 values of `body` and so many of each of the `others`.
    fn codes(body: fn(f64) -> f64, others: &[(f64, usize)]) -> Vec<f64> {
        let (mut values, rest) =
            (NumberSketch::default(), others.iter().flat_map(|&(value, rows)| vec![value; rows]));
        (0..400)
            .map(|row| body((f64::from(row) + 0.5) / 400.0))
            .chain(rest)
            .for_each(|value| values.add(value, 2));
        let outliers = Outliers::of(&values);
        let sure = Vec::from_iter(outliers.with(Verdict::Code).map(|extreme| extreme.value));
        outliers.codes(&sure).iter().map(|extreme| extreme.value).collect()
    }

    #[test]
    fn codes_are_told_from_the_ends_of_scales_and_tails() {
        let answers = |share: f64| (5.0 * share).ceil();
        let pressure = |share: f64| (90.0 + 80.0 * share).round();
        let count = |share: f64| (-1.5 * share.ln()).floor();
        assert_eq!(codes(answers, &[(77.0, 9), (99.0, 9)]), [77.0, 99.0]);
        assert_eq!(codes(answers, &[(7.0, 1), (9.0, 6)]), [7.0, 9.0]);
        assert_eq!(codes(pressure, &[(0.0, 50), (999.0, 90)]), [0.0, 999.0]);
        assert_eq!(codes(pressure, &[(327.0, 30), (-999.0, 1)]), [-999.0, 327.0]);
        assert_eq!(codes(count, &[(-9.0, 20), (-1.0, 20)]), [-9.0, -1.0]);
        assert!(codes(answers, &[(0.0, 50), (-1.0, 40), (-2.0, 9)]).is_empty());
        let courses = |share: f64| 9000.0 + 70.0 * (14.0 * share).floor();
        assert!(codes(courses, &[(33.0, 12), (171.0, 20)]).is_empty());
        assert_eq!(codes(|share| (2.0 * share).ceil(), &[(3.0, 10), (9.0, 2)]), [9.0]);
        assert!(codes(count, &[]).is_empty() && codes(pressure, &[(77.0, 3)]).is_empty());
    }
}
