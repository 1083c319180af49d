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

use super::Trial;

/// One site.
pub(super) struct Part {
    pub(super) name: String,
    pub(super) truth: Rows,
    pub(super) shown: Rows,
}

pub(super) struct Cut {
    pub(super) schema: Schema,
    pub(super) parts: Vec<Part>,
    /// Rows that name no site, or one that is too small for a study.
    pub(super) left_out: usize,
}

impl Cut {
    /// `sites` holds each row's cell in the site column, if there is one.
    pub(super) fn new(
        trial: &Trial,
        schema: Schema,
        rows: &Rows,
        mut sites: Vec<Option<String>>,
        seed: u64,
    ) -> Result<Self> {
        let (mut random, width) = (Xoshiro256PlusPlus::seed_from_u64(seed), schema.columns().len());
        if trial.site_column.is_none() {
            let digits = trial.sites.to_string().len();
            sites = (1..=trial.sites)
                .cycle()
                .take(rows.patient_count())
                .map(|site| Some(format!("{site:0digits$}")))
                .collect();
            sites.shuffle(&mut random);
            sites = (0..rows.len() as u32).map(|row| sites[rows.patient_of(row)].clone()).collect();
        }
        let mut by_site: BTreeMap<String, Vec<u32>> = BTreeMap::new();
        for (row, site) in (0..).zip(sites).filter_map(|(row, site)| Some((row, site?))) {
            by_site.entry(site).or_default().push(row);
        }
        let least = Policy::default().min_rows();
        by_site.retain(|_, own| rows.select(own, |_| false).patient_count() >= least);
        if !(2..=MAX_SITES).contains(&by_site.len()) {
            return Err(mistake!(
                "a trial needs 2 to {MAX_SITES} sites of at least {least} patients, but this cut gives {}; use a larger table, fewer --sites or another --site-column",
                by_site.len()
            ));
        }

        let share = |column| schema.pair_of(column).and(trial.hide_gold).unwrap_or(trial.hide);
        let shares = Vec::from_iter((0..width).map(share));
        let part = |(name, own): (String, Vec<u32>)| Part {
            name,
            shown: rows.select(&own, |column| random.random_bool(shares[column])),
            truth: rows.select(&own, |_| false),
        };
        let parts: Vec<Part> = by_site.into_iter().map(part).collect();
        let left_out = rows.len() - parts.iter().map(|part| part.truth.len()).sum::<usize>();
        Ok(Self { schema, parts, left_out })
    }

    /// The names and contents of two CSV files. They hold none of the table's text: columns are called
    /// `number.N` or `label.N` by their kind and place, with `.gold` if they are; sites and labels are numbered.
    pub(super) fn files(&self) -> Result<[(&'static str, Vec<u8>); 2]> {
        let text = |rows: fn(&Part) -> &Rows| {
            let mut out = csv::Writer::from_writer(Vec::new());
            let kinds = self.schema.columns().iter().map(|own| own.labels().map_or("number", |_| "label"));
            let role = |place| self.schema.pair_of(place).map_or("", |_| ".gold");
            let names = kinds.enumerate().map(|(place, kind)| format!("{kind}.{place}{}", role(place)));
            out.write_record(["site".to_owned()].into_iter().chain(names))?;
            for (site, part) in self.parts.iter().enumerate() {
                for row in rows(part).iter() {
                    let cells =
                        row.iter().map(|cell| if cell.is_nan() { String::new() } else { cell.to_string() });
                    out.write_record([site.to_string()].into_iter().chain(cells))?;
                }
            }
            anyhow::Ok(out.into_inner()?)
        };
        Ok([("shown.csv", text(|part| &part.shown)?), ("truth.csv", text(|part| &part.truth)?)])
    }
}
