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

pub(super) fn zero(model: &Model, all: &[Analysing]) -> Vec<AnalysisSums> {
    blueprints(model, all)
        .iter()
        .flatten()
        .zip(all)
        .map(|(blueprint, own)| own.zero_sums(blueprint))
        .collect()
}

/// A site's draws of the columns that the regressions use, and their rows, kept from one step to the next.
#[derive(Default)]
pub(super) struct Analyst {
    made_for: Option<(Model, Vec<Regression>)>,
    analyses: Vec<LocalAnalysis>,
}

fn prepare(blueprints: &[Blueprint], drawer: &Drawer) -> Result<Vec<LocalAnalysis>, Error> {
    let with = |multiple: f64| {
        let mut own = drawer.model.clone();
        own.departures_mut().filter(|own| own.sign.is_none()).for_each(|own| own.shift *= multiple);
        own
    };
    drawer.at_home("regressions", |home, ledger| {
        let mut all = Vec::from_iter(blueprints.iter().map(|own| Gathering::new(own, home)));
        let (draws, unshifted) = (0..drawer.model.refits.len(), with(0.0));
        for draw in draws.clone() {
            let filled = drawer.draw(&unshifted, draw)?;
            all.iter_mut().for_each(|own| own.add(&filled));
        }
        let mut reached =
            Vec::from_iter(all.iter_mut().zip(blueprints).filter(|own| own.1.needs_shifted_draws(home)));
        let multiples = if reached.is_empty() { &[][..] } else { &MULTIPLES };
        for (nth, model) in multiples.iter().map(|&own| with(own)).enumerate() {
            for draw in draws.clone() {
                let filled = drawer.draw(&model, draw)?;
                reached.iter_mut().for_each(|(own, _)| own.add_shifted(nth, &filled));
            }
        }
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
        if !self.made_for.as_ref().is_some_and(|(known, own)| known == model && *own == regressions) {
            let drawer = drawer()?;
            self.analyses = prepare(&blueprints(model, all)?, &drawer)?;
            self.made_for = Some((model.clone(), regressions));
        }
        let one = |((local, asked), blueprint): ((&mut LocalAnalysis, &Analysing), Blueprint)| {
            well_formed(asked.fits(&blueprint, model.refits.len()), "regressions")?;
            Ok(local.sums(&blueprint, asked))
        };
        self.analyses.iter_mut().zip(all).zip(blueprints(model, all)?).map(one).collect()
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
            .try_for_each(|regression| Formula::new(regression, &self.draft.schema, false).map(drop))
    }

    /// The columns of the regressions, and those that are not missing at random.
    pub(super) fn analysed_columns(&self) -> Vec<ColumnIndex> {
        let formulas =
            self.settings.regressions.iter().flat_map(|own| Formula::new(own, &self.draft.schema, false));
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
        let (sums, blueprints) = (zero(&self.draft, &all).read(sums), blueprints(&self.draft, &all)?);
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
