//! Dates as numbers of days. They only say which of a patient's rows are near each other, so every month is taken to be
//! equally long.

use crate::profile::dates::{month_number, plain_date};
use crate::read::Conventions;

const DAYS_IN_A_YEAR: f32 = 365.25;
/// Days are counted from this year on, which keeps their hours within a cell's 24 bits.
const EPOCH: f32 = 2000.0;
/// A year of two digits is in this century below it.
const PIVOT: f32 = 50.0;

/// The day number of a date, or NaN if there is no such day.
fn days([year, month, day]: [f32; 3]) -> f32 {
    let year = year
        + if year >= 100.0 {
            0.0
        } else if year < PIVOT {
            EPOCH
        } else {
            EPOCH - 100.0
        };
    let is_a_day = (1.0..=12.0).contains(&month) && (1.0..=31.0).contains(&day);
    if is_a_day { (year - EPOCH + month / 12.0) * DAYS_IN_A_YEAR + day } else { f32::NAN }
}

/// A date's day number, read with the day before the month and after it; NaN where it cannot be read so.
fn readings(text: &str) -> [f32; 2] {
    let words = Vec::from_iter(
        text.split(['-', '/', '.', ' ', ',', ':', 'T', 'Z', '+']).filter(|word| !word.is_empty()),
    );
    let numbers = Vec::from_iter(
        words
            .iter()
            .map(|word| word.parse().ok().or_else(|| month_number(word).map(f32::from)).unwrap_or(f32::NAN)),
    );
    let time = |first: usize| {
        numbers
            .iter()
            .skip(first)
            .zip([24.0, 1440.0])
            .map(|(count, per_day)| count / per_day)
            .filter(|days| days.is_finite())
            .sum::<f32>()
    };
    match (&words[..], &numbers[..]) {
        ([only], _) if only.len() == 8 && only.is_ascii() => {
            [days([&only[..4], &only[4..6], &only[6..]].map(|digits| digits.parse().unwrap_or(f32::NAN))); 2]
        }
        // A spreadsheet's day numbers, or seconds.
        (_, &[only]) => [only; 2],
        ([first, ..], &[year, month, day, ..]) if first.len() == 4 && year > 12.0 => {
            [days([year, month, day]) + time(3); 2]
        }
        ([first, _], &[year, month]) if first.len() == 4 => [days([year, month, 1.0]); 2],
        (_, &[a, b, year, ..]) => [days([year, b, a]), days([year, a, b])].map(|day| day + time(3)),
        _ => [f32::NAN; 2],
    }
}

/// A column of dates, in both readings.
#[derive(Default)]
pub(crate) struct Days([Vec<f32>; 2]);

impl Days {
    pub(crate) fn add(&mut self, text: &str, conventions: Conventions) {
        let text = plain_date(text, conventions);
        self.0.iter_mut().zip(readings(&text)).for_each(|(days, day)| days.push(day));
    }

    /// The dates of the visits: of the `columns`' readings, the one that most often differs from that in the patient's row before.
    pub(crate) fn of_visits(columns: Vec<Self>, owners: &[u32]) -> Option<Vec<f32>> {
        let changes = |days: &Vec<f32>| {
            let mut last = vec![f32::NAN; owners.len()];
            let differs = |&(&day, &owner): &(&f32, &u32)| {
                (day - std::mem::replace(&mut last[owner as usize], day)).abs() > 0.0
            };
            days.iter().zip(owners).filter(differs).count()
        };
        // The last of equals wins, and most of the world writes the day first.
        columns.into_iter().flat_map(|column| column.0).rev().max_by_key(changes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_date_gives_the_same_day() {
        let day = readings("2024-03-14")[0];
        for text in [
            "14.03.2024",
            "3/14/24",
            "14 Mar 2024",
            "March 14, 2024",
            "20240314",
            "14MAR2024",
            "2024-03-14T00:00:00Z",
        ] {
            assert!(readings(&plain_date(text, Conventions::Current)).contains(&day), "{text}");
        }
        assert_eq!(readings(&plain_date("14OCT2024", Conventions::Current))[0], readings("2024-10-14")[0]);
        assert_eq!(readings("2024-03-15 12:00")[0] - day, 1.5);
        assert!(["", "soon", "1-2"].iter().all(|text| readings(text)[0].is_nan()));
    }
}
