//! `replicates.csv`: one line for each method and cohort. It is also what a study resumes from.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};

use super::methods::Method;
use crate::cohort::Score;

/// The scores of each kind and variant, by replicate, in the order of [`Score::all`].
#[derive(Default)]
pub(super) struct Replicates(BTreeMap<(String, String), BTreeMap<u32, Vec<f64>>>);

fn header() -> impl Iterator<Item = String> {
    ["replicate", "kind", "variant"].map(String::from).into_iter().chain(Score::all().map(Score::column))
}

impl Replicates {
    /// The means that the paper prints, as one replicate.
    pub(super) fn published() -> Result<Self> {
        Self::parse(include_bytes!("published.csv"))
    }

    pub(super) fn parse(text: &[u8]) -> Result<Self> {
        let (mut reader, mut parsed) = (csv::Reader::from_reader(text), Self::default());
        ensure!(reader.headers()?.iter().eq(header()), "it has other columns");
        for record in reader.records() {
            let record = record?;
            let scores =
                record.iter().skip(3).map(|cell| if cell.is_empty() { Ok(f64::NAN) } else { cell.parse() });
            let by_replicate = parsed.0.entry((record[1].to_owned(), record[2].to_owned())).or_default();
            by_replicate.insert(record[0].parse()?, scores.collect::<Result<_, _>>()?);
        }
        Ok(parsed)
    }

    pub(super) fn to_csv(&self) -> Result<Vec<u8>> {
        let mut writer = csv::Writer::from_writer(Vec::new());
        writer.write_record(header())?;
        for ((kind, variant), replicates) in &self.0 {
            for (replicate, scores) in replicates {
                let scores =
                    scores.iter().map(|score| if score.is_nan() { String::new() } else { score.to_string() });
                writer.write_record(
                    [replicate.to_string(), kind.clone(), variant.clone()].into_iter().chain(scores),
                )?;
            }
        }
        writer.into_inner().context("cannot write the table")
    }

    fn of(&self, method: &Method) -> Option<&BTreeMap<u32, Vec<f64>>> {
        self.0.get(&(method.kind.to_owned(), method.variant.clone()))
    }

    pub(super) fn count(&self, method: &Method) -> usize {
        self.of(method).map_or(0, BTreeMap::len)
    }

    pub(super) fn has(&self, method: &Method, replicate: u32) -> bool {
        self.of(method).is_some_and(|by_replicate| by_replicate.contains_key(&replicate))
    }

    pub(super) fn insert(&mut self, method: &Method, replicate: u32, scores: Vec<f64>) {
        self.0.entry((method.kind.to_owned(), method.variant.clone())).or_default().insert(replicate, scores);
    }

    /// One score of one method, in each replicate that has it.
    pub(super) fn series(&self, method: &Method, score: Score) -> BTreeMap<u32, f64> {
        let index = Score::all().position(|other| other == score).unwrap_or_default();
        let values =
            self.of(method).into_iter().flatten().map(|(&replicate, scores)| (replicate, scores[index]));
        values.filter(|(_, value)| !value.is_nan()).collect()
    }
}
