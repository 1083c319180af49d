//! How far a site relies on a private study's model: a stacking weight for each field, from both models' imputations of cells
//! that neither has been fitted to.

use crate::data::{Field, FieldKind, Layout, PerField, Rows, Schema, Subset};
use crate::evaluate::{
    CellHider, CellScore, Figures, WeightEstimate, WeightPrior, baseline, cell_error, gold_case,
};
use crate::impute::{Ensemble, EnsemblePrediction, Guide, LEADING_SHARE, Reliance};
use crate::math::Z90;
use crate::math::random::Seed;

/// This bounds time and memory.
const MOST_CELLS: usize = 1_000_000;
/// The prior of the study model's weight.
const PRIOR: WeightPrior = WeightPrior { mean: 0.3, variance: 0.25, scatter: 0.04, jitter: 0.0 };
/// With so few values in a column, a site's own model knows it hardly at all.
const FEW_VALUES: f64 = 10.0;
/// A level is discounted by so many times its own sampling variance.
const PRICE_OF_A_LEVEL: f64 = 2.0;

/// One hidden cell, with both models' predictions. It has no `Debug`, so that no value can reach a log.
struct HiddenCell {
    /// The patient's number within the fold.
    patient: u32,
    /// The cell as it is recorded.
    cell: f64,
    /// The cell as a number in its scale's [unit](crate::data::Scale::unit), or as an indicator of each category.
    truth: Vec<f64>,
    /// The site model's prediction of that.
    site: Vec<f64>,
    /// The study model's prediction of that.
    study: Vec<f64>,
    /// A number's mean and variance by the site's model and by the study's, on the scale of the site's final model.
    gaussians: [(f64, f64); 2],
    /// What the site's model imputes by itself.
    imputed_alone: f64,
    baseline: f64,
}

/// The hidden cells of all folds.
pub(super) struct CrossValidation<'m> {
    /// The schema of the site's final model.
    schema: &'m Schema,
    layout: Layout,
    cells: PerField<Vec<HiddenCell>>,
}

/// How far a number lies above the study model's imputations, less what chance would give.
fn level(cells: &[HiddenCell]) -> f64 {
    let errors = cells.iter().map(|cell| cell.truth[0] - cell.study[0]);
    let count = cells.len().max(1) as f64;
    let mean = errors.clone().sum::<f64>() / count;
    let mean_square = errors.map(|error| error * error).sum::<f64>() / count;
    mean * (1.0 - PRICE_OF_A_LEVEL * mean_square / count / (mean * mean + f64::EPSILON)).max(0.0)
}

/// The study model's weight by least squares, once it is moved by `level`. There is none where the models agree.
fn study_weight(cells: &[HiddenCell], level: f64) -> Option<WeightEstimate> {
    // The site model's error times the difference of the two models, and the square of that difference.
    let products = |HiddenCell { truth, site, study, .. }: &HiddenCell| {
        let outputs = truth.iter().zip(site).zip(study);
        outputs.fold((0.0, 0.0), |(agreement, squares), ((truth, site), study)| {
            let (error, difference) = (truth - site, study + level - site);
            (agreement + error * difference, squares + difference * difference)
        })
    };
    let (agreement, squares) =
        cells.iter().map(products).fold((0.0, 0.0), |sums, terms| (sums.0 + terms.0, sums.1 + terms.1));
    let weight = agreement / squares;
    let noise: f64 =
        cells.iter().map(products).map(|(agreement, squares)| (agreement - weight * squares).powi(2)).sum();
    // A few residuals understate the noise, which the second term makes up for.
    (squares > 1e-9).then(|| WeightEstimate {
        weight,
        variance: noise / (squares * squares) + (cells.len() as f64).powi(-2),
    })
}

impl<'m> CrossValidation<'m> {
    pub(super) fn new(schema: &'m Schema) -> Self {
        let layout = Layout::new(schema);
        Self { cells: layout.fields.iter().map(|_| Vec::new()).collect(), schema, layout }
    }

    /// Hides the cells of `rows` from a guided ensemble that was fitted without them.
    pub(super) fn add_fold(&mut self, ensemble: &Ensemble, rows: &Rows, seed: Seed) {
        let layout = ensemble.layout();
        let indices = Vec::from_iter(0..rows.len().min(MOST_CELLS / layout.outputs) as u32);
        let hider = CellHider::at_site(layout, Subset { rows, indices: &indices });
        let cases = |&index: &u32| {
            let row = rows.row(index);
            let golds =
                gold_case(layout, row, |gold| gold.surrogate().is_some() && layout.validates(gold, row));
            hider.cases(row, seed.at(index.into())).chain([golds]).filter(|case| !case.targets.is_empty())
        };
        let owned =
            indices.iter().flat_map(|index| cases(index).map(|case| (rows.patients.of(*index), case)));
        let (patients, cases): (Vec<u32>, Vec<_>) = owned.unzip();
        let mut patients = patients.into_iter();
        ensemble.predict(cases.into_iter(), |prediction| {
            let Some(patient) = patients.next() else { return };
            for &target in prediction.targets {
                self.add_cell(ensemble, prediction, &layout.fields[target], patient);
            }
        });
    }

    /// Gives `None` if the cell says nothing about the site's final model.
    fn add_cell(
        &mut self,
        ensemble: &Ensemble,
        prediction: &EnsemblePrediction,
        field: &Field,
        patient: u32,
    ) -> Option<()> {
        // The same column in the site's final model, whose scale is not this fold's.
        let final_field = self.layout.fields.iter().find(|final_field| final_field.column == field.column)?;
        let (row, unmixed) = (prediction.evidence.row, prediction.unmixed?);
        let cell = (!final_field.trusted(row).is_nan()).then_some(f64::from(row[field.column]))?;
        let (truth, [site, study], gaussians) = match (&final_field.kind, &field.kind) {
            (FieldKind::Continuous(scale), FieldKind::Continuous(fold_scale)) => (
                vec![cell / scale.unit()],
                ensemble.unmixed_imputations(prediction, field)?.map(|imputed| vec![imputed / scale.unit()]),
                [ensemble.gaussian(prediction, field), unmixed.study.gaussian(field)]
                    .map(|gaussian| scale.converted(fold_scale, gaussian)),
            ),
            _ => (
                (0..final_field.output.len()).map(|category| f64::from(category == cell as usize)).collect(),
                [&unmixed.site, &unmixed.study].map(|prediction| prediction.means(field).to_vec()),
                Default::default(),
            ),
        };
        let imputed_alone = ensemble.impute(prediction, field).cell();
        let baseline = baseline(&ensemble.parameters().schema, ensemble.layout(), field, row);
        self.cells[final_field.index].push(HiddenCell {
            patient,
            cell,
            truth,
            site,
            study,
            gaussians,
            imputed_alone,
            baseline,
        });
        Some(())
    }

    /// Each field's weight is shrunk towards that of all fields of its type, and towards one where the site's `rows` hardly have it.
    pub(super) fn reliances(&self, guide: &Guide, rows: &Rows) -> PerField<Reliance> {
        let level = |field: &Field| if field.is_number() { level(&self.cells[field.index]) } else { 0.0 };
        let estimate = |field: &Field| {
            guide.counterparts[field.index].and_then(|_| study_weight(&self.cells[field.index], level(field)))
        };
        let [of_numbers, of_categories] = [self.layout.continuous_fields(), self.layout.categorical_fields()]
            .map(|fields| PRIOR.common_weight(fields.iter().filter_map(estimate)));
        let reliance = |field: &Field| {
            if guide.counterparts[field.index].is_none() {
                return Reliance::default();
            }
            let weight = PRIOR
                .field_weight(if field.is_number() { of_numbers } else { of_categories }, estimate(field));
            let values = rows.each().filter(|row| !field.is_missing(row)).count() as f64;
            let ignorance = (-values / FEW_VALUES).exp();
            Reliance { share: 1.0 - (1.0 - ignorance) * (1.0 - weight), level: level(field) }
        };
        self.layout.fields.iter().map(reliance).collect()
    }

    /// The errors that these `reliances` leave.
    pub(super) fn figures(&self, reliances: &PerField<Reliance>) -> Figures {
        let mut figures = Figures::default();
        for (field, &reliance) in self.layout.fields.iter().zip(reliances) {
            let scores =
                Vec::from_iter(self.cells[field.index].iter().map(|cell| cell.score(field, reliance)));
            let keeps_surrogate = scores.iter().all(|score| score.error == score.baseline);
            figures.add_cells((self.schema, &self.layout), field, &scores, keeps_surrogate);
        }
        figures
    }
}

impl HiddenCell {
    /// How the cell would be imputed with this `reliance`.
    fn score(&self, field: &Field, reliance: Reliance) -> CellScore {
        let (imputed, is_covered) = match &field.kind {
            FieldKind::Continuous(scale) => {
                let [(site_mean, site_variance), (study_mean, study_variance)] = self.gaussians;
                let (mut mean, variance) =
                    ([site_mean], reliance.mix_variances([site_variance, study_variance]));
                reliance.mix_means(&mut mean, &[study_mean]);
                let imputed = match reliance.share > 0.0 {
                    true => reliance.mix_values(scale, [self.imputed_alone, self.study[0] * scale.unit()]),
                    false => self.imputed_alone,
                };
                (imputed, (scale.standardise(self.cell) - mean[0]).abs() <= Z90 * variance.sqrt())
            }
            FieldKind::Categorical if field.is_gold() && reliance.share <= LEADING_SHARE => {
                (self.imputed_alone, false)
            }
            FieldKind::Categorical => {
                let mut probabilities = self.site.clone();
                reliance.mix_means(&mut probabilities, &self.study);
                (field.best_category(&probabilities) as f64, false)
            }
        };
        let error = |imputed: f64| cell_error(field, imputed, self.cell);
        CellScore {
            patient: self.patient,
            error: error(imputed),
            baseline: error(self.baseline),
            alone: Some(error(self.imputed_alone)),
            is_covered,
        }
    }
}
