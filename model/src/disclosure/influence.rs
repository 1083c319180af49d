//! What one site's patients mean to one regression: how many are in each group, and each one's leverage among the crowds.

use nalgebra::DMatrix;

use super::bounds::{Bounds, SiteScale};
use super::carriers::{WeightedRows, largest};
use super::{Bound, Crowds, DisclosureRule, Groups};
use crate::math::glm::Family;
use crate::math::triangle;

/// A pair of categories is counted up to this many times `min_count`, which is ample to show that it is not thin.
const COUNTED_IN_A_PAIR: usize = 4;

/// The rows of one regression at one site.
pub(crate) struct Summands {
    pub(crate) family: Family,
    /// The predictors, the intercept first, and then the outcome, as `[rows, predictors + 1]`.
    pub(crate) values: DMatrix<f64>,
    /// Each row's sampling weight.
    pub(crate) weights: Vec<f64>,
    /// Each row's exposure, which is 1 unless the regression has one.
    pub(crate) exposures: Vec<f64>,
    /// Each row's patient.
    pub(crate) patients: Vec<u32>,
    /// Whether a patient's rows are pieces of one follow-up, so that many of them weigh no more than one.
    pub(crate) are_episodes: bool,
}

/// A site's patients in one group.
#[derive(Clone, Copy, Default)]
pub(super) struct Holding {
    pub(super) patients: f64,
    /// If they are too few to hide each other, the column that must be withheld unless other sites have enough.
    pub(super) at_stake: Option<usize>,
}

/// A site's patients in each of a regression's groups.
#[derive(Clone)]
pub(crate) struct Holdings(pub(super) Vec<Holding>);

impl Holdings {
    /// The columns that this site's patients would be too few to hide by themselves.
    pub(crate) fn thin_columns(&self) -> impl Iterator<Item = usize> {
        self.0.iter().filter_map(|holding| holding.at_stake)
    }

    /// What holds for both of two imputations of the same rows.
    pub(crate) fn worst_of(mut self, other: Self) -> Self {
        for (holding, other) in self.0.iter_mut().zip(other.0) {
            *holding = Holding {
                patients: holding.patients.min(other.patients),
                at_stake: holding.at_stake.or(other.at_stake),
            };
        }
        self
    }
}

/// What one patient means to a regression.
#[derive(Clone, Copy, Default)]
pub(super) struct PatientInfluence {
    pub(super) patient: u32,
    /// The leverage in the information, in the smallest of their cells, and among the rows with their kind of outcome.
    leverages: [f64; 3],
    /// The leverage in the squares of the outcome.
    pub(super) outcome_leverage: f64,
    pub(super) bound: f64,
    /// Whether they are among a few who carry some predictor at this site.
    pub(super) stands_out: bool,
    /// Whether they are among a few in some pair of categories, over all sites.
    pub(super) is_in_a_thin_pair: bool,
}

impl PatientInfluence {
    /// The patient's leverage among the crowds, but for the size of their outcome.
    pub(super) fn design_leverage(&self) -> f64 {
        self.leverages.into_iter().fold(0.0, f64::max)
    }

    pub(super) fn leverage(&self) -> f64 {
        self.design_leverage() + self.outcome_leverage
    }
}

/// All that one site's patients mean to one regression. It has no `Debug`, so that no value can reach a log.
pub(crate) struct Influence {
    pub(crate) holdings: Holdings,
    /// The patients who have rows in it, in rising order.
    pub(super) patients: Vec<PatientInfluence>,
    pub(super) bounds: Vec<Bound>,
    pub(super) scales: Vec<SiteScale>,
    /// The values of the cells and the outcome, and for each row its place in `patients` and its weight.
    pub(super) values: DMatrix<f64>,
    pub(super) rows: Vec<(usize, f64)>,
}

/// Counts a regression's groups, and adds up the patients' leverages.
struct Tally<'a> {
    rows: WeightedRows<'a>,
    groups: &'a Groups,
    crowds: &'a Crowds,
    rule: DisclosureRule,
    holdings: Vec<Holding>,
    patients: Vec<PatientInfluence>,
}

impl Influence {
    /// Studies the `summands` in the light of what is known of the `crowds`.
    pub(crate) fn of(summands: &Summands, groups: &Groups, crowds: &Crowds, rule: DisclosureRule) -> Self {
        let mut present = summands.patients.clone();
        present.sort_unstable();
        present.dedup();
        let owners = Vec::from_iter(
            summands.patients.iter().map(|owner| present.partition_point(|patient| patient < owner)),
        );
        let (family, values) = (summands.family, groups.with_references(&summands.values, &crowds.withheld));
        let rows = WeightedRows {
            values: &values,
            weights: &summands.weights,
            owners: &owners,
            patients: present.len(),
        };

        let outcome = matches!(family, Family::Linear | Family::Poisson).then_some(groups.cells());
        let columns = Vec::from_iter(
            (0..groups.predictors()).filter(|predictor| !crowds.withheld.contains(predictor)).chain(outcome),
        );
        let Bounds { factors, reasons, scales } = match rule.is_exact() {
            true => Bounds::none(present.len(), groups),
            false => Bounds::new(
                &rows,
                (&summands.exposures, summands.are_episodes),
                &columns,
                (family, groups),
                (crowds, rule),
            ),
        };
        let weights = Vec::from_iter(
            (0..owners.len())
                .map(|row| summands.weights[row] * summands.exposures[row] * factors[owners[row]]),
        );
        let patients = present.into_iter().zip(factors).map(|(patient, bound)| PatientInfluence {
            patient,
            bound,
            ..Default::default()
        });
        let mut tally = Tally {
            rows: WeightedRows { weights: &weights, ..rows },
            groups,
            crowds,
            rule,
            holdings: vec![Holding::default(); groups.count()],
            patients: patients.collect(),
        };
        tally.count_carriers(&columns);
        let sides: &[Option<bool>] = match family {
            Family::Linear | Family::Ordinal => &[None],
            Family::Logistic => &[None, Some(true), Some(false)],
            Family::Poisson | Family::Cox => &[None, Some(true)],
        };
        sides.iter().for_each(|&is_event| tally.count_holders(is_event));
        tally.count_pairs();
        let Tally { holdings, patients, .. } = tally;
        Self {
            holdings: Holdings(holdings),
            patients,
            bounds: reasons,
            scales,
            rows: owners.into_iter().zip(weights).collect(),
            values,
        }
    }
}

impl Tally<'_> {
    fn count_carriers(&mut self, columns: &[usize]) {
        let (directions, outcome) = (self.rows.directions(columns, self.rule), self.groups.predictors());
        // A predictor that does not vary here may set this whole site apart, so the site hides its own mean.
        let is_set_apart = directions.iter().any(|direction| direction.masses.is_empty());
        for direction in directions {
            let (column, carriers) = (direction.column.min(outcome), direction.carriers);
            // A category's few holders are counted as such, even if they carry nothing.
            let is_at_stake =
                direction.is_thin && (carriers > 0.0 || column == outcome || self.groups.is_number(column));
            self.holdings[column] = Holding { patients: carriers, at_stake: is_at_stake.then_some(column) };
            let share = if column == 0 && is_set_apart {
                1.0
            } else {
                self.crowds.noise_share(column, carriers, self.rule)
            };
            let squares: f64 = direction.masses.iter().sum();
            for (patient, mass) in self.patients.iter_mut().zip(&direction.masses) {
                *(if column == outcome {
                    &mut patient.outcome_leverage
                } else {
                    &mut patient.leverages[0]
                }) += share * mass / squares;
            }
            if direction.is_thin && column < outcome {
                largest(&direction.falls, carriers as usize)
                    .into_iter()
                    .for_each(|patient| self.patients[patient].stands_out = true);
            }
        }
    }

    /// Counts the patients in each cell. A score is the sum of the predictors over the events, less what is expected. So the events must
    /// hide each other too, and in a logistic regression so must the other rows.
    fn count_holders(&mut self, is_event: Option<bool>) {
        let Self { rows, groups, crowds, rule, .. } = *self;
        let is_counted =
            |row: usize| is_event.is_none_or(|is_event| is_event == (rows.column(groups.cells())[row] > 0.0));
        let weights = Vec::from_iter(
            (0..rows.owners.len()).map(|row| if is_counted(row) { rows.weights[row] } else { 0.0 }),
        );
        // The commoner an outcome is, the smaller is its residual, and with that its part in the score.
        let residual = 1.0
            - (0..weights.len()).filter(|&row| is_counted(row)).count() as f64 / weights.len().max(1) as f64;
        let (counted, mut largest_shares) =
            (WeightedRows { weights: &weights, ..rows }, vec![0.0f64; rows.patients]);
        let mut totals = largest_shares.clone();
        let needs_events = groups.needs_events && is_event == Some(true);
        for (cell, group) in groups.holders(is_event).enumerate() {
            let (values, holders) = (rows.column(cell), counted.holders(rows.column(cell)) as f64);
            // A plain number has the intercept's holders. Of a category's events, only their blurred count shows.
            let at_stake = match (is_event, cell) {
                (None, 0) => Some(0),
                (Some(_), 0) => Some(groups.predictors()),
                _ if groups.has_category(cell)
                    && (is_event.is_none() || groups.is_number(cell) || needs_events) =>
                {
                    groups.predictor_of(cell, &crowds.withheld)
                }
                _ => None,
            };
            self.holdings[group] =
                Holding { patients: holders, at_stake: at_stake.filter(|_| rule.is_thin(holders)) };
            if holders > 0.0 {
                let masses = counted.by_patient(|row| weights[row] * values[row] * values[row]);
                let share = crowds.noise_share(group, holders, rule) / masses.iter().sum::<f64>();
                for ((largest, total), mass) in largest_shares.iter_mut().zip(&mut totals).zip(masses) {
                    (*largest, *total) = (
                        largest.max(share * mass),
                        *total + if cell < groups.predictors() { share * mass } else { 0.0 },
                    );
                }
            }
        }
        for ((patient, largest), total) in self.patients.iter_mut().zip(largest_shares).zip(totals) {
            match is_event {
                None => patient.leverages[1] = largest,
                Some(_) => patient.leverages[2] += residual * total.max(largest),
            }
        }
    }

    /// An information matrix or a meat has a sum for each pair of categories, also where the regression has no product of them.
    fn count_pairs(&mut self) {
        let Self { rows, groups, crowds, rule, .. } = *self;
        let (indicators, mut holders, mut held) =
            (groups.indicators(), vec![Vec::new(); groups.pairs().len()], Vec::new());
        for (row, &patient) in rows.owners.iter().enumerate() {
            held.clear();
            held.extend((0..indicators.len()).filter(|&nth| rows.column(indicators[nth])[row] != 0.0));
            for (place, &later) in held.iter().enumerate().skip(1) {
                for &earlier in &held[..place] {
                    let holders = &mut holders[triangle(later - 1) + earlier];
                    if holders.len() < COUNTED_IN_A_PAIR * rule.min_count() && !holders.contains(&patient) {
                        holders.push(patient);
                    }
                }
            }
        }
        for (group, holders) in groups.pairs().zip(holders) {
            self.holdings[group].patients = holders.len() as f64;
            if rule.is_thin(holders.len() as f64) && crowds.is_thin(group, rule) && !rule.is_exact() {
                holders.into_iter().for_each(|patient| self.patients[patient].is_in_a_thin_pair = true);
            }
        }
    }
}
