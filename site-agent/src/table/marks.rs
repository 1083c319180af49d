//! Each column's decimal mark. A wrong one is off by a thousand, so it is never guessed.

use super::profile::Profile;
use super::role::Obstacle;
use crate::read::number::DecimalMark::{self, Comma, Point};

/// What the rest of the file says about decimal marks.
#[derive(Clone, Copy)]
pub(super) struct Custom {
    given: Option<DecimalMark>,
    separator: char,
    has_points: bool,
    has_commas: bool,
}

impl Custom {
    pub(super) fn new(profiles: &[Profile], separator: char, given: Option<DecimalMark>) -> Self {
        let numeric = || profiles.iter().filter(|profile| !profile.text.any());
        Self {
            given,
            separator,
            has_points: numeric().any(|profile| profile.points.any()),
            has_commas: numeric().any(|profile| profile.commas.any()),
        }
    }

    pub(super) fn mark(self, profile: &Profile) -> Result<DecimalMark, Obstacle> {
        let (points, commas) = (profile.unclear_points, profile.unclear_commas);
        match (profile.points.any(), profile.commas.any()) {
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
