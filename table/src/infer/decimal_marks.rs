//! Each column's decimal mark. A wrong one is off by a thousand, so it is never guessed.

use super::role::Obstacle;
use crate::profile::ColumnProfile;
use crate::read::DecimalMark::{Comma, Point};
use crate::read::{Conventions, DecimalMark, Reader};

const MOST_ANSWERS: u8 = 99;
/// In a file with decimal commas, so many different cells must be in order.
const ORDERED_BY_DESIGN: usize = 6;

/// What the rest of the file says about decimal marks.
#[derive(Clone, Copy)]
pub(crate) struct MarkUsage {
    given: Option<DecimalMark>,
    separator: char,
    has_points: bool,
    has_commas: bool,
    /// Whether a column may have both marks, as long as no number is left in doubt.
    is_lenient: bool,
    conventions: Conventions,
}

/// Each spelling's numbers, if all are small whole numbers, and some several of them between commas.
fn answers(profile: &ColumnProfile) -> Option<Vec<Vec<u8>>> {
    let number = |text: &str| {
        text.trim()
            .parse::<u8>()
            .ok()
            .filter(|answer| answer.to_string() == text.trim() && *answer <= MOST_ANSWERS)
    };
    let numbers = |text: &str| text.split(',').map(number).collect::<Option<Vec<u8>>>();
    let all: Vec<_> = profile.spellings.keys().map(|text| numbers(text)).collect::<Option<_>>()?;
    let are_different =
        |ticked: &Vec<u8>| ticked.iter().enumerate().all(|(nth, number)| !ticked[..nth].contains(number));
    (!profile.has_more_spellings
        && all.iter().any(|ticked| ticked.len() > 1)
        && all.iter().all(are_different))
    .then_some(all)
}

impl MarkUsage {
    /// Whether a column's commas part ticked answers, as in `1,3`, and are no decimal marks.
    pub(crate) fn are_answers(self, profile: &ColumnProfile) -> bool {
        let Some(all) = answers(profile) else { return false };
        let several = || all.iter().filter(|ticked| ticked.len() > 1);
        match (self.given, self.has_points, self.has_commas) {
            _ if profile.text.any() => true,
            (Some(mark), ..) => mark == Point,
            (None, true, false) => true,
            // Answers are listed in order, which the digits of several fractions hardly are. Halves are no answers.
            (None, _, has_commas) => {
                several().all(|ticked| ticked.is_sorted() && ticked[0] > 0)
                    && several().any(|ticked| ticked[1] != 5)
                    && (!has_commas || several().count() >= ORDERED_BY_DESIGN)
            }
        }
    }

    pub(crate) fn new(profiles: &[ColumnProfile], reader: &Reader, given: Option<DecimalMark>) -> Self {
        let numeric = || profiles.iter().filter(|profile| !profile.text.any() && answers(profile).is_none());
        Self {
            given,
            separator: reader.outline().form.separator,
            is_lenient: reader.is_lenient(),
            conventions: reader.conventions(),
            has_points: numeric().any(|profile| profile.points.any()),
            has_commas: numeric().any(|profile| profile.commas.any()),
        }
    }

    /// The decimal mark of the column with this `profile`.
    pub(crate) fn mark(self, profile: &ColumnProfile) -> Result<DecimalMark, Obstacle> {
        if profile.other_units.any() {
            return Err((profile.other_units.line, "this column has different currencies or signs; convert them to one, or list the column under `skip` in the plan".into()));
        }
        if let Some(line) = profile.share_among_percentages().filter(|_| self.conventions.is_current()) {
            return Err((line, "this column has percentages, and numbers without the sign, which may be shares; write or format them all alike".into()));
        }
        let (points, commas) = (profile.unclear_points, profile.unclear_commas);
        let has_more_points = profile.points.count + points.count >= profile.commas.count + commas.count;
        match (profile.points.any(), profile.commas.any()) {
            (true, true) if self.is_lenient && has_more_points && !commas.any() => return Ok(Point),
            (true, true) if self.is_lenient && !has_more_points && !points.any() => return Ok(Comma),
            (true, true) => {
                let line = profile.points.line.max(profile.commas.line);
                return Err((line, "this column has both decimal points and decimal commas; use one, or list the column under `categorical` or `skip` in the plan".into()));
            }
            (true, false) => return Ok(Point),
            (false, true) => return Ok(Comma),
            (false, false) if !points.any() && !commas.any() => return Ok(Point),
            (false, false) => {}
        }
        match (self.given, self.has_points, self.has_commas) {
            (Some(mark), ..) => Ok(mark),
            (None, true, false) => Ok(Point),
            (None, false, true) => Ok(Comma),
            (None, false, false) if self.separator == ',' || (self.separator != ';' && !commas.any()) => Ok(Point),
            _ => Err((if points.any() { points.line } else { commas.line }, "a number like 1.234 or 1,234 may be a fraction or thousands; give --decimal point or --decimal comma".into())),
        }
    }
}
