//! The plan's regressions: each sum is one step of all of them, on every draw at once.

use super::drawing::Drawer;
use super::{Fit, Stage};
use crate::analysis::{
    Analysing, AnalysisSums, Blueprint, Formula, Gathering, Home, LocalAnalysis, MULTIPLES,
};
use crate::data::ColumnIndex;
use crate::error::{Error, well_formed};
use crate::impute::Model;
use crate::math::random::Seed;
use crate::settings::Regression;
use crate::sums::Sum;

fn blueprint<'m>(model: &'m Model, regression: &Regression) -> Result<Blueprint<'m>, Error> {
    Blueprint::new(regression, &model.schema, &model.departures, |columns| model.auxiliaries(columns))
}

fn blueprints<'m>(model: &'m Model, all: &[Analysing]) -> Result<Vec<Blueprint<'m>>, Error> {
    all.iter().map(|own| blueprint(model, &own.regression)).collect()
}

fn zero(blueprints: &[Blueprint], all: &[Analysing]) -> Vec<AnalysisSums> {
    blueprints.iter().zip(all).map(|(blueprint, own)| own.zero_sums(blueprint)).collect()
}

/// Zero if the regressions cannot be set up, which only a damaged checkpoint causes. Absorbing any sums then fails.
pub(super) fn answer_len(model: &Model, all: &[Analysing]) -> usize {
    blueprints(model, all).map_or(0, |blueprints| zero(&blueprints, all).size())
}

/// A site's draws of the columns that the regressions use, and their rows, kept from one step to the next.
#[derive(Default)]
pub(super) struct Analyst {
    made_for: Option<(Model, Vec<Regression>)>,
    analyses: Vec<LocalAnalysis>,
}

/// Makes the model's draws for each regression: without the assumed shifts, and at their [`MULTIPLES`] where it needs those.
fn gather(blueprints: &[Blueprint], drawer: &Drawer, home: &Home) -> Result<Vec<Gathering>, Error> {
    let mut all = Vec::from_iter(blueprints.iter().map(|own| Gathering::new(own, home)));
    let needs_shifts = Vec::from_iter(blueprints.iter().map(|own| own.needs_shifted_draws(home)));
    for (nth, multiple) in MULTIPLES.into_iter().enumerate() {
        let is_unshifted = multiple == 0.0;
        if !is_unshifted && !needs_shifts.contains(&true) {
            continue;
        }
        let mut model = drawer.model.clone();
        model.departures_mut().filter(|own| own.sign.is_none()).for_each(|own| own.shift *= multiple);
        for draw in 0..model.refits.len() {
            let filled = drawer.draw(&model, draw)?;
            for (gathering, &needs_shifts) in all.iter_mut().zip(&needs_shifts) {
                if is_unshifted {
                    gathering.add(&filled);
                }
                if needs_shifts {
                    gathering.add_shifted(nth, &filled);
                }
            }
        }
    }
    Ok(all)
}

fn prepare(blueprints: &[Blueprint], drawer: &Drawer) -> Result<Vec<LocalAnalysis>, Error> {
    drawer.at_home("regressions", |home, ledger| {
        let all = gather(blueprints, drawer, home)?;
        // The fits that matter most choose their rows first.
        let all = Vec::from_iter(
            all.into_iter().zip(blueprints).map(|(own, blueprint)| own.admit(blueprint, home, ledger)),
        );
        let one = |(number, (own, blueprint))| {
            LocalAnalysis::new(own, blueprint, &Home { seed: home.seed.at(number), ..*home }, ledger)
        };
        Ok((0..).zip(all.into_iter().zip(blueprints)).map(one).collect())
    })
}

impl Analyst {
    pub(super) fn sums<'a>(
        &mut self,
        model: &Model,
        all: &[Analysing],
        drawer: impl FnOnce() -> Result<Drawer<'a>, Error>,
    ) -> Result<Vec<AnalysisSums>, Error> {
        let regressions = Vec::from_iter(all.iter().map(|own| own.regression.clone()));
        let is_prepared =
            self.made_for.as_ref().is_some_and(|(known, own)| known == model && *own == regressions);
        // Making the drawer checks the model, so it comes before the blueprints.
        let drawer = (!is_prepared).then(drawer).transpose()?;
        let blueprints = blueprints(model, all)?;
        if let Some(drawer) = drawer {
            self.analyses = prepare(&blueprints, &drawer)?;
            self.made_for = Some((model.clone(), regressions));
        }
        let one = |((local, asked), blueprint): ((&mut LocalAnalysis, &Analysing), Blueprint)| {
            well_formed(asked.fits(&blueprint, model.refits.len()), "regressions")?;
            Ok(local.sums(&blueprint, asked))
        };
        self.analyses.iter_mut().zip(all).zip(blueprints).map(one).collect()
    }
}

impl Fit {
    /// Fails before any training if a regression cannot be set up.
    pub(super) fn check_regressions(&self) -> Result<(), Error> {
        let is_fitted = |own: &&Regression| {
            self.settings.privacy.is_none() || own.private_refusal(&self.settings).is_none()
        };
        self.settings
            .regressions
            .iter()
            .filter(is_fitted)
            .try_for_each(|regression| Formula::new(regression, &self.draft.schema).map(drop))
    }

    /// The columns of the regressions, and those that are not missing at random.
    pub(super) fn analysed_columns(&self) -> Vec<ColumnIndex> {
        let formulas = self.settings.regressions.iter().flat_map(|own| Formula::new(own, &self.draft.schema));
        formulas
            .flat_map(|own| own.columns)
            .chain(self.draft.departures.iter().map(|own| own.column))
            .collect()
    }

    pub(super) fn start_analysing(&self) -> Stage {
        let start = |own: &Regression| {
            Some(Analysing::new(own, &blueprint(&self.draft, own).ok()?, self.draft.refits.len(), self.sites))
        };
        let all: Vec<_> = self.settings.regressions.iter().filter_map(start).collect();
        if all.is_empty() { Stage::Done } else { Stage::Analysing(all) }
    }

    pub(super) fn absorb_analysis(&mut self, mut all: Vec<Analysing>, sums: &[f64]) -> Result<Stage, Error> {
        let blueprints = blueprints(&self.draft, &all)?;
        let sums = zero(&blueprints, &all).read(sums);
        for (number, ((own, blueprint), sums)) in (0..).zip(all.iter_mut().zip(&blueprints).zip(&sums)) {
            own.absorb(blueprint, sums, Seed(self.settings.seed).named("regressions").at(number));
        }
        if all.iter().any(Analysing::is_open) {
            return Ok(Stage::Analysing(all));
        }
        for (own, blueprint) in all.iter().zip(&blueprints) {
            let (analysis, cautions) = own.finish(blueprint);
            self.evaluation.regressions.push(analysis);
            cautions.iter().for_each(|own| self.evaluation.warn(own));
        }
        Ok(Stage::Done)
    }
}
