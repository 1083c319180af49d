//! One table cut into sites, with some of its cells hidden.

use std::collections::BTreeMap;

use anyhow::Result;
use htree_model::{Rows, Schema};
use htree_proto::fixed_point::MAX_SITES;
use htree_site_agent::Policy;
use htree_support::mistake;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

/// How a table's rows are dealt out to sites.
pub(super) enum Assignment {
    /// Each row goes to the site that it names, if it names one.
    Named(Vec<Option<String>>),
    /// The patients are dealt out at random to so many sites.
    Random(u16),
}

/// The shares of the recorded cells to hide.
pub(super) struct HiddenShares {
    pub(super) gold: f64,
    pub(super) others: f64,
}

/// One site's rows, as they are and with the hidden cells missing.
pub(super) struct SiteRows {
    pub(super) name: String,
    pub(super) truth: Rows,
    pub(super) shown: Rows,
}

pub(super) struct TrialSites {
    pub(super) schema: Schema,
    pub(super) parts: Vec<SiteRows>,
    /// Rows that name no site, or one that is too small for a study.
    pub(super) left_out: usize,
}

impl TrialSites {
    pub(super) fn new(
        schema: Schema,
        rows: &Rows,
        assignment: Assignment,
        hidden: &HiddenShares,
        seed: u64,
    ) -> Result<Self> {
        let (mut random, width) = (Xoshiro256PlusPlus::seed_from_u64(seed), schema.columns().len());
        let sites = match assignment {
            Assignment::Named(sites) => sites,
            Assignment::Random(count) => {
                let digits = count.to_string().len();
                let numbers = (1..=count).cycle().take(rows.patient_count());
                let mut by_patient = Vec::from_iter(numbers.map(|site| format!("{site:0digits$}")));
                by_patient.shuffle(&mut random);
                (0..rows.len() as u32).map(|row| Some(by_patient[rows.patient_of(row)].clone())).collect()
            }
        };
        let mut by_site: BTreeMap<String, Vec<u32>> = BTreeMap::new();
        for (row, site) in (0..).zip(sites).filter_map(|(row, site)| Some((row, site?))) {
            by_site.entry(site).or_default().push(row);
        }
        let min_rows = Policy::default().min_rows();
        by_site.retain(|_, indices| rows.select(indices, |_| false).patient_count() >= min_rows);
        if !(2..=MAX_SITES).contains(&by_site.len()) {
            return Err(mistake!(
                "a trial needs 2 to {MAX_SITES} sites of at least {min_rows} patients, but this cut gives {}; use a larger table, fewer --sites or another --site-column",
                by_site.len()
            ));
        }

        let share = |column| if schema.pair_of(column).is_some() { hidden.gold } else { hidden.others };
        let shares = Vec::from_iter((0..width).map(share));
        let part = |(name, indices): (String, Vec<u32>)| SiteRows {
            name,
            shown: rows.select(&indices, |column| random.random_bool(shares[column])),
            truth: rows.select(&indices, |_| false),
        };
        let parts: Vec<SiteRows> = by_site.into_iter().map(part).collect();
        let left_out = rows.len() - parts.iter().map(|part| part.truth.len()).sum::<usize>();
        Ok(Self { schema, parts, left_out })
    }

    /// The names and contents of two CSV files. They hold none of the table's text: columns are called
    /// `number.N` or `label.N` by their kind and place, with `.gold` if they are; sites and categories are numbered.
    pub(super) fn files(&self) -> Result<[(&'static str, Vec<u8>); 2]> {
        let text = |rows: fn(&SiteRows) -> &Rows| {
            let mut writer = csv::Writer::from_writer(Vec::new());
            let kinds =
                self.schema.columns().iter().map(|column| column.labels().map_or("number", |_| "label"));
            let role = |index| self.schema.pair_of(index).map_or("", |_| ".gold");
            let names = kinds.enumerate().map(|(index, kind)| format!("{kind}.{index}{}", role(index)));
            writer.write_record(["site".to_owned()].into_iter().chain(names))?;
            for (site, part) in self.parts.iter().enumerate() {
                for row in rows(part).iter() {
                    let cells =
                        row.iter().map(|cell| if cell.is_nan() { String::new() } else { cell.to_string() });
                    writer.write_record([site.to_string()].into_iter().chain(cells))?;
                }
            }
            anyhow::Ok(writer.into_inner()?)
        };
        Ok([("shown.csv", text(|part| &part.shown)?), ("truth.csv", text(|part| &part.truth)?)])
    }
}
