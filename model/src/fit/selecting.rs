//! Gaps that are not at random: taking the plan's shifts, and estimating those of which it gives only the direction.

use super::drawing::Drawer;
use super::{Fit, Shift, Stage};
use crate::analysis::{ChainShift, Chains, Gathering, LocalSelection, Scheme, SelectionSums};
use crate::data::{ColumnIndex, Departure, Schema};
use crate::error::{Error, well_formed};
use crate::impute::Model;
use crate::math::random::Seed;
use crate::settings::{NotAtRandom, Settings};
use crate::sums::Sum;

/// The model's shift is the mean of the chains', of which each refit has one.
const FEWEST_CHAINS: usize = 4;
/// A shift must be so many of the column's standard deviations, and so many of those of the chains' shifts.
const SLIGHT: f64 = 0.05;
const BEYOND_CHANCE: f64 = 2.0;

/// Those that are to be estimated start at zero.
pub(super) fn departures(settings: &Settings, schema: &Schema) -> Result<Vec<Departure>, Error> {
    let mut all: Vec<Departure> = Vec::new();
    for (name, own) in &settings.not_at_random {
        let unusable = |problem| Error::Unusable(format!("[not_at_random] names {name:?}, {problem}"));
        let column = schema
            .find(name)
            .ok_or_else(|| unusable("which no site offers as a modelled column; correct it in the plan"))?;
        if !schema.columns[column].is_continuous() {
            return Err(unusable(
                "which holds labels; only numbers can be shifted, so remove it there, or list it under `continuous`",
            ));
        }
        if all.iter().any(|own| own.column == column) {
            return Err(unusable("and does so twice; keep one"));
        }
        all.push(match *own {
            NotAtRandom::Direction(own) => Departure { column, shift: 0.0, sign: Some(own.sign()) },
            NotAtRandom::Shift(shift) => Departure { column, shift, sign: None },
        });
    }
    Ok(all)
}

/// The columns whose shifts are estimated.
fn columns(model: &Model) -> Vec<ColumnIndex> {
    model.departures.iter().filter(|own| own.sign.is_some()).map(|own| own.column).collect()
}

fn scheme(model: &Model) -> Scheme<'_> {
    let columns = columns(model);
    Scheme::new(&model.schema, None, [&columns, &model.auxiliaries(&columns)], &model.departures)
}

fn chain_count(model: &Model) -> usize {
    model.refits.len().max(FEWEST_CHAINS)
}

pub(super) fn zero(model: &Model, chains: &Chains) -> SelectionSums {
    SelectionSums::zero(&scheme(model), chains, columns(model).len())
}

/// Keeps a site's chains from one step to the next.
#[derive(Default)]
pub(super) struct Selector(Option<(Model, LocalSelection)>);

fn prepare(model: &Model, scheme: &Scheme, drawer: &Drawer) -> Result<LocalSelection, Error> {
    let mut at_random = drawer.model.clone();
    at_random.departures_mut().for_each(|own| own.shift = 0.0);
    drawer.at_home("selection", |home, ledger| {
        let mut gathering = Gathering::for_selection(scheme, home);
        for draw in 0..chain_count(model) {
            gathering.add(&drawer.draw(&at_random, draw)?);
        }
        Ok(LocalSelection::new(gathering, scheme, &columns(model), home, ledger))
    })
}

impl Selector {
    pub(super) fn sums<'a>(
        &mut self,
        model: &Model,
        chains: &Chains,
        drawer: impl FnOnce() -> Result<Drawer<'a>, Error>,
    ) -> Result<SelectionSums, Error> {
        let columns = columns(model).len();
        well_formed(columns > 0, "shifts")?;
        let (prepared, scheme) = match self.0.take().filter(|(known, _)| known == model) {
            Some(prepared) => (prepared, scheme(model)),
            None => {
                // Making the drawer checks the model, so it comes before the scheme.
                let drawer = drawer()?;
                let scheme = scheme(model);
                ((model.clone(), prepare(model, &scheme, &drawer)?), scheme)
            }
        };
        let (_, local) = self.0.insert(prepared);
        well_formed(chains.fits(&scheme, chain_count(model)), "shifts")?;
        Ok(local.sums(&scheme, chains, columns))
    }
}

impl Fit {
    pub(super) fn start_selecting(&mut self) -> Stage {
        let Model { schema, departures, .. } = &self.draft;
        let assumed = departures.iter().filter(|own| own.sign.is_none());
        let told = |own: &Departure| Shift {
            column: schema.columns[own.column].name.clone(),
            shift: own.shift,
            odds_ratio: None,
        };
        self.evaluation.not_at_random = assumed.map(told).collect();
        match columns(&self.draft).is_empty() {
            true => self.start_analysing(),
            false => Stage::Selecting(Chains::new(chain_count(&self.draft))),
        }
    }

    pub(super) fn absorb_selection(&mut self, mut chains: Chains, sums: &[f64]) -> Stage {
        let (scheme, columns) = (scheme(&self.draft), columns(&self.draft).len());
        let sums = SelectionSums::zero(&scheme, &chains, columns).read(sums);
        if let Some(sums) = &sums.chains {
            chains.absorb(&scheme, sums, Seed(self.settings.seed).named("selection"));
            return Stage::Selecting(chains);
        }
        let strengths = Vec::from_iter((0..columns).map(|place| chains.strength(&scheme, place)));
        let places = Vec::from_iter(
            self.draft.departures.iter().enumerate().filter_map(|(nth, own)| Some((nth, own.sign?))),
        );
        let Model { departures, refits, .. } = &mut self.draft;
        refits.iter_mut().for_each(|refit| refit.departures.clone_from(departures));
        for (place, (nth, sign)) in places.into_iter().enumerate() {
            self.take_shift(nth, sign, strengths[place], &sums.shifts(place));
        }
        self.start_analysing()
    }

    /// For the `nth` departure, from each chain's shift.
    fn take_shift(&mut self, nth: usize, sign: f64, strength: Option<f64>, shifts: &[ChainShift]) {
        let mean =
            |value: &dyn Fn(&ChainShift) -> f64| shifts.iter().map(value).sum::<f64>() / shifts.len() as f64;
        let shift = mean(&|own| own.standardised);
        let spread = mean(&|own| (own.standardised - shift).powi(2)).sqrt();
        let index = self.draft.departures[nth].column;
        let column = &self.draft.schema.columns[index];
        let Some(strength) = strength.filter(|_| sign * shift > SLIGHT.max(BEYOND_CHANCE * spread)) else {
            self.evaluation.warn(&format!(
                "The other columns do not show that {} values of {:?} go missing, so its gaps are filled as if at random. That does not rule it out; to test it, give a number under [not_at_random].",
                if sign > 0.0 { "higher" } else { "lower" },
                column.name
            ));
            self.draft.departures_mut().filter(|own| own.column == index).for_each(|own| own.sign = None);
            return;
        };
        self.evaluation.not_at_random.push(Shift {
            column: column.name.clone(),
            shift: mean(&|own| own.in_units) * column.scale().map_or(0.0, |scale| scale.unit()),
            odds_ratio: Some(strength.exp()),
        });
        self.draft.departures[nth].shift = shift;
        for (refit, own) in self.draft.refits.iter_mut().zip(shifts) {
            refit.departures[nth].shift = own.standardised;
        }
    }
}
