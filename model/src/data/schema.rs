//! The columns that a model knows.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::{
    BinnedDistribution, Column, ColumnIndex, ColumnKind, PerColumn, Replicates, Rule, RuleKind, Scale,
    name_key,
};
use crate::error::{Error, well_formed};

/// The most columns that a model may have.
pub const MAX_COLUMNS: usize = 10_000;
/// The most categories that a categorical column may have.
pub const MAX_LABELS: usize = 2_000;

/// Columns, which of them are accurate counterparts of others, and the rules among them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Schema {
    pub(crate) columns: PerColumn<Column>,
    pub(crate) pairs: Vec<Pair>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) rules: Vec<Rule>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    patient: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) replicates: Vec<Replicates>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    reading_version: Option<u32>,
}

/// A badly measured column and its accurate counterpart, as indices into the schema's columns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pair {
    /// The accurate column, recorded in the validation subset only.
    pub gold: usize,
    /// The error-prone column.
    pub surrogate: usize,
}

impl Pair {
    pub(crate) fn gold(self) -> ColumnIndex {
        self.gold.into()
    }

    pub(crate) fn surrogate(self) -> ColumnIndex {
        self.surrogate.into()
    }
}

impl Schema {
    /// Checks that each pair joins two columns of one type, and that no gold column has two roles.
    pub fn new(columns: Vec<Column>, pairs: Vec<Pair>) -> Result<Self, Error> {
        let schema = Self { columns: columns.into(), pairs, ..Self::default() };
        schema.check_columns()?;
        Ok(schema)
    }

    /// Notes the name of the column that says whose each row is. It is not among the columns. The model only
    /// carries the name, so that a reader of new tables knows to give
    /// [`Rows::of_patients`](crate::Rows::of_patients).
    #[must_use]
    pub fn with_patient(self, patient: Option<String>) -> Self {
        Self { patient, ..self }
    }

    /// Notes the version of the conventions by which files become rows. The model only carries it, so that later tables are read like the first.
    #[doc(hidden)]
    #[must_use]
    pub fn with_reading_version(self, reading_version: Option<u32>) -> Self {
        Self { reading_version, ..self }
    }

    /// The version given to [`Self::with_reading_version`]. The models of releases up to 0.2 have none.
    #[doc(hidden)]
    pub fn reading_version(&self) -> Option<u32> {
        self.reading_version
    }

    /// Makes the continuous `column`, which no row records, the true value behind these columns of `readings`. It is then imputed, and
    /// can be used in a regression. Later readings may be missing, and may be taken only where the first is high.
    pub fn with_replicates(mut self, column: usize, readings: &[usize]) -> Result<Self, Error> {
        let readings = readings.iter().map(|&reading| reading.into()).collect();
        self.replicates.push(Replicates { column: column.into(), readings, error: None });
        self.check_columns()?;
        Ok(self)
    }

    /// Puts `column` in the place of the one with its name, or else after the last. A [further fit](crate::Fit::further) can read a column of
    /// codes as numbers, know further categories after the study's, or have a new column.
    #[must_use]
    pub fn with_column(mut self, column: Column) -> Self {
        match self.find(&column.name) {
            Some(place) => self.columns[place] = column,
            None => self.columns.push(column),
        }
        self
    }

    /// Whether it begins with the `trained` columns, changed no further than [`Self::with_column`] describes.
    pub(crate) fn extends(&self, trained: &Self) -> bool {
        let extends = |(now, then): (&Column, &Column)| {
            now.name == then.name
                && now
                    .labels()
                    .is_none_or(|labels| then.labels().is_some_and(|first| labels.starts_with(first)))
        };
        self.columns.len() >= trained.columns.len() && self.columns.iter().zip(&trained.columns).all(extends)
    }

    /// Whether a row has the same cells under both schemas, of which this one [extends](Self::extends) the `trained` one.
    pub(crate) fn has_cells_of(&self, trained: &Self) -> bool {
        self.columns.iter().map(Column::labels).eq(trained.columns.iter().map(Column::labels))
    }

    /// The column that measures this one with error: a gold column's surrogate, or a true value's first reading.
    pub(crate) fn stand_in(&self, column: ColumnIndex) -> Option<ColumnIndex> {
        self.surrogate_of(column).or_else(|| self.replicates_of(column)?.readings.first().copied())
    }

    /// Whether a `column` is the true value behind some [readings](Self::with_replicates), and their error has been estimated.
    pub fn is_true_value(&self, column: usize) -> bool {
        self.replicates_of(column.into()).is_some_and(|set| set.error.is_some())
    }

    pub(crate) fn replicates_of(&self, column: ColumnIndex) -> Option<&Replicates> {
        self.replicates.iter().find(|set| set.column == column)
    }

    /// The schema as an analysis sees it, in which a true value has the scale of its first reading. The model has no place for it.
    pub(crate) fn with_true_values(&self) -> Cow<'_, Self> {
        let mut schema = Cow::Borrowed(self);
        for set in self.replicates.iter().filter(|set| set.error.is_some()) {
            schema.to_mut().columns[set.column].kind = self.columns[set.readings[0]].kind.clone();
        }
        schema
    }

    /// The name given to [`Self::with_patient`].
    pub fn patient(&self) -> Option<&str> {
        self.patient.as_deref()
    }

    /// The columns, in the order of a row's cells.
    pub fn columns(&self) -> &[Column] {
        &self.columns.raw
    }

    /// The surrogate and gold pairs.
    pub fn pairs(&self) -> &[Pair] {
        &self.pairs
    }

    /// The pair in which `column` is the gold.
    pub fn pair_of(&self, column: usize) -> Option<Pair> {
        self.pairs.iter().copied().find(|pair| pair.gold == column)
    }

    /// A copy of the schema without what a fit learnt of its columns.
    pub(crate) fn unfitted(&self) -> Self {
        let mut schema = self.clone();
        schema.replicates.iter_mut().for_each(|set| set.error = None);
        for column in &mut schema.columns {
            match &mut column.kind {
                ColumnKind::Continuous(scale) => *scale = Scale { bounds: scale.bounds, ..Scale::default() },
                ColumnKind::Categorical { shares, .. } => shares.fill(0.0),
            }
        }
        schema
    }

    pub(crate) fn find(&self, name: &str) -> Option<ColumnIndex> {
        let key = name_key(name);
        self.columns.position(|column| name_key(&column.name) == key)
    }

    /// Whether a rule of this `kind` governs the column `name`.
    pub(crate) fn has_rule(&self, kind: RuleKind, name: &str) -> bool {
        self.rules.iter().any(|rule| rule.kind == kind && name_key(&rule.column) == name_key(name))
    }

    pub(crate) fn shapes_mut(&mut self) -> impl Iterator<Item = &mut BinnedDistribution> {
        self.columns.iter_mut().filter_map(|column| match &mut column.kind {
            ColumnKind::Continuous(scale) => Some(&mut scale.shape),
            ColumnKind::Categorical { .. } => None,
        })
    }

    pub(crate) fn surrogate_of(&self, gold: ColumnIndex) -> Option<ColumnIndex> {
        self.pair_of(gold.into()).map(Pair::surrogate)
    }

    pub(crate) fn is_surrogate(&self, column: ColumnIndex) -> bool {
        self.pairs.iter().any(|pair| pair.surrogate() == column)
    }

    /// Whether `column` is a gold column or a surrogate.
    pub(crate) fn is_paired(&self, column: ColumnIndex) -> bool {
        self.is_surrogate(column) || self.surrogate_of(column).is_some()
    }

    /// Checks the columns and the pairs, but not the rules.
    pub(crate) fn check_columns(&self) -> Result<(), Error> {
        let unusable = |message: String| Err(Error::Unusable(message));
        let count = self.columns.len();
        if !(1..=MAX_COLUMNS).contains(&count) {
            return unusable(format!(
                "there are {count} columns to model, but 1 to {MAX_COLUMNS} are needed; see `skip`, `continuous` and `categorical` in the plan"
            ));
        }
        for Column { name, kind, .. } in &self.columns {
            match kind {
                ColumnKind::Continuous(scale) => well_formed(scale.is_sound(), "scales")?,
                ColumnKind::Categorical { labels, .. } if labels.len() > MAX_LABELS => {
                    return unusable(format!(
                        "column {name:?} has more than {MAX_LABELS} labels; group them, or list it under `skip` in the plan"
                    ));
                }
                ColumnKind::Categorical { labels, shares } => {
                    let sound = shares.iter().all(|share| (0.0..=1.0).contains(share));
                    well_formed(sound && labels.len() == shares.len(), "labels")?;
                }
            }
        }
        let has_scale = |column: ColumnIndex| self.columns.get(column).is_some_and(Column::is_continuous);
        well_formed(self.replicates.iter().all(|set| set.is_sound(has_scale)), "replicates")?;
        for pair in &self.pairs {
            well_formed(pair.gold < count && pair.surrogate < count, "pairs")?;
            let (gold, surrogate) = (&self.columns[pair.gold()], &self.columns[pair.surrogate()]);
            let roles = self.pairs.iter().flat_map(|other| [other.gold, other.surrogate]);
            if roles.filter(|&column| column == pair.gold).count() > 1 {
                return unusable(format!(
                    "gold column {:?} appears twice under [gold]; give it one surrogate, and do not use it as one",
                    gold.name
                ));
            }
            if gold.is_continuous() != surrogate.is_continuous() {
                return unusable(format!(
                    "gold column {:?} and its surrogate {:?} differ in type; list both under `continuous` or both under `categorical` in the plan",
                    gold.name, surrogate.name
                ));
            }
        }
        Ok(())
    }
}
