//! One patient's rows while they are filled. They take turns, so that each can be shown what was settled in the others.

use crate::data::{ColumnIndex, PerColumn};
use crate::impute::{OpenRow, OtherRow};
use crate::math::commonest;
use crate::rules::{CellStatus, CellValue};

/// If a patient has more rows than this, several are filled in one turn.
const MOST_TURNS: usize = 32;
/// So many rows before a row, and so many after it, can inform it.
const REACH: usize = 64;

/// One patient's rows, in the order of time.
pub(super) struct Timeline<'b> {
    /// Each row's number in the table.
    pub(super) numbers: Vec<u32>,
    times: Vec<f64>,
    /// The turn in which each row is filled.
    pub(super) turns: Vec<usize>,
    pub(super) rows: Vec<OpenRow<'b>>,
}

impl<'b> Timeline<'b> {
    /// Takes each row's number and time, and settles all that follows from the rules and from the `fixed` columns.
    pub(super) fn new(
        mut timed: Vec<(u32, f64)>,
        fixed: &[ColumnIndex],
        open: impl Fn(u32) -> OpenRow<'b>,
    ) -> Self {
        timed.sort_by(|(_, first), (_, second)| first.total_cmp(second));
        let (numbers, times): (Vec<u32>, Vec<f64>) = timed.into_iter().unzip();
        let rows = numbers.iter().map(|&number| open(number)).collect();
        let mut timeline = Self { rows, turns: vec![0; numbers.len()], numbers, times };
        fixed.iter().for_each(|&column| timeline.carry_recorded(column));
        for place in 0..timeline.rows.len() {
            let deduced = timeline.rows[place].sheet.deduce();
            for column in deduced.into_iter().filter(|column| fixed.contains(column)) {
                timeline.carry_filled(column, |other| other == place, false);
            }
        }
        if timeline.has_several_rows() {
            timeline.assign_turns(fixed);
        }
        timeline
    }

    /// Gives a fixed column's missing cells what the patient's other rows record: the commonest value, or else a detection limit
    /// or a rare category.
    fn carry_recorded(&mut self, column: ColumnIndex) {
        let is_missing = |row: &OpenRow| row.sheet.status[column] == CellStatus::Missing;
        let value = |row: &OpenRow| match row.sheet.status[column] {
            CellStatus::Recorded(CellValue::Is(value)) => Some(value),
            _ => None,
        };
        let Some(source) =
            self.rows.iter().position(|row| !is_missing(row)).filter(|_| self.rows.iter().any(is_missing))
        else {
            return;
        };
        let carried = commonest(self.rows.iter().filter_map(value).collect());
        let remarked = self.rows[source].sheet.remarked(column);
        for row in self.rows.iter_mut().filter(|row| is_missing(row)) {
            match carried {
                Some(value) => row.sheet.settle(column, value),
                None => row.repeats.extend(row.sheet.repeat(column, remarked).then_some(column.0)),
            }
        }
    }

    /// Copies the value that a fixed column got in a row that `is_done` to the rows that are not. In a draw, a value beyond a
    /// detection limit is copied too.
    pub(super) fn carry_filled(
        &mut self,
        column: ColumnIndex,
        is_done: impl Fn(usize) -> bool,
        is_drawn: bool,
    ) {
        let mut done = self.rows.iter().enumerate().filter(|&(place, _)| is_done(place));
        let Some(guess) = done.find_map(|(_, row)| row.guess(column)) else { return };
        for (_, row) in self.rows.iter_mut().enumerate().filter(|&(place, _)| !is_done(place)) {
            let is_beyond_limit =
                || row.sheet.domain(column).is_some_and(|domain| domain.admit(guess.cell()) == guess.cell());
            let status = &row.sheet.status[column];
            if *status == CellStatus::Missing
                || (is_drawn && *status == CellStatus::Censored && is_beyond_limit())
            {
                row.sheet.settle(column, guess.cell());
                row.guesses.insert(column, guess);
            }
        }
    }

    pub(super) fn has_several_rows(&self) -> bool {
        self.rows.len() > 1
    }

    /// The row with the fewest missing values goes first and alone. It settles the `fixed` columns for all, within their bounds.
    fn assign_turns(&mut self, fixed: &[ColumnIndex]) {
        let missing =
            |row: &OpenRow| row.sheet.status.iter().filter(|status| **status == CellStatus::Missing).count();
        let mut order = Vec::from_iter(0..self.rows.len());
        order.sort_by_cached_key(|&place| missing(&self.rows[place]));
        for (&place, turn) in order[1..].iter().zip((1..MOST_TURNS).cycle()) {
            self.turns[place] = turn;
        }
        let (before, rest) = self.rows.split_at_mut(order[0]);
        let (first, after) = rest.split_at_mut(1);
        for other in before.iter().chain(&*after) {
            fixed.iter().for_each(|&column| first[0].sheet.heed_bounds(column, &other.sheet));
        }
    }

    pub(super) fn turn_count(&self) -> usize {
        self.rows.len().min(MOST_TURNS)
    }

    /// The places of the rows that are filled in this `turn`.
    pub(super) fn due(&self, turn: usize) -> impl Iterator<Item = usize> {
        (0..self.turns.len()).filter(move |&place| self.turns[place] == turn)
    }

    /// Each row as the others see it before any is filled. A censored cell in a `fixed` column would only echo itself.
    pub(super) fn visible_cells(&self, fixed: &[ColumnIndex]) -> Vec<PerColumn<f32>> {
        let cells = |OpenRow { sheet, .. }: &OpenRow| {
            let mut cells = sheet.cells();
            for &column in fixed.iter().filter(|&&column| sheet.status[column] == CellStatus::Censored) {
                cells[column] = f32::NAN;
            }
            cells
        };
        if self.has_several_rows() { self.rows.iter().map(cells).collect() } else { Vec::new() }
    }

    /// The `visible` rows around the one at `place`, nearest in time first.
    pub(super) fn other_rows<'v>(&self, place: usize, visible: &'v [PerColumn<f32>]) -> Vec<OtherRow<'v>> {
        let near = place.saturating_sub(REACH)..visible.len().min(place + REACH + 1);
        let with_lag =
            |other: usize| -> OtherRow { (&visible[other], self.times[other] - self.times[place]) };
        let mut other_rows = Vec::from_iter(near.filter(|&other| other != place).map(with_lag));
        other_rows.sort_by(|(_, first), (_, second)| first.abs().total_cmp(&second.abs()));
        other_rows
    }
}
