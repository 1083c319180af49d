//! What the operator is told of the sites' doubts about their tables.

use std::collections::BTreeMap;

use crate::wire::Doubt;
use crate::wire::doubt::Kind;

/// A warning names at most so many columns, and so many characters of each, so that no site can fill the operator's log.
const MOST_NAMED: usize = 50;
const LONGEST_NAME: usize = 100;

impl Kind {
    /// Its name in JSON.
    pub fn key(self) -> String {
        self.as_str_name().to_lowercase()
    }

    /// What the operator is told that a site has, and what to do about it.
    fn finding(self) -> &'static str {
        match self {
            Self::MissingCode => {
                "a code that may mean missing; ask the site which, and list it under [missing] or [not_missing]"
            }
            Self::NegativeTime => {
                "negative survival times, which are used as they are; have the site correct them"
            }
            Self::Bounds => "values of which most lie outside the plan's [bounds]; check the unit of both",
            Self::Flag => {
                "one value and blanks, which are left as they are; list \"\" under [not_missing] or [missing]"
            }
            Self::Unit => {
                "values that may be in another unit than the other sites'; the site can convert them"
            }
            Self::Spelling => {
                "labels that may be spelt otherwise than the other sites'; the site can map them"
            }
            Self::Far => "values far from the other sites'; have the site check the column",
            Self::TwoUnits => {
                "values that may be in two units, which are passed through; `continuous` overrules that"
            }
            Self::Quantities => {
                "the results of several tests, which are passed through; ask the site which column to list under `categorical`"
            }
            Self::Formulas => "formulas without a stored value; the site must save its workbook again",
            Self::Answers => {
                "several answers in a cell, which are read as labels; `categorical` confirms that"
            }
            Self::Codes => {
                "numbers that look like codes; list them under `categorical`, `continuous` or `skip`"
            }
            Self::Zeros => "labels that differ only in zeros at their end, which are kept apart",
            Self::Dates => {
                "numbers that look like dates, which are passed through; `continuous` overrules that"
            }
            Self::Applies => {
                "cells that do not seem to apply, which stay empty; ask the site for the line to add under [applies]"
            }
            Self::Derived => "values that follow a formula; ask the site for the line to add under [derived]",
            Self::Stray => "values very far from all others",
            Self::Unknown | Self::Key | Self::Layout => "a doubt that `site-agent check` explains",
        }
    }
}

/// One warning for each kind of a `site`'s doubts.
pub fn warnings(site: &str, doubts: &[Doubt]) -> Vec<String> {
    let mut by_kind: BTreeMap<Kind, Vec<String>> = BTreeMap::new();
    for doubt in doubts {
        by_kind.entry(doubt.kind()).or_default().push(doubt.column.chars().take(LONGEST_NAME).collect());
    }
    let warning = |(kind, columns): (Kind, Vec<String>)| {
        let more = if columns.len() > MOST_NAMED { " and more" } else { "" };
        let named = Vec::from_iter(columns.iter().take(MOST_NAMED).map(|name| format!("{name:?}")));
        format!("In {}{more}, {site} has {}.", named.join(", "), kind.finding())
    };
    by_kind.into_iter().map(warning).collect()
}

/// The [`warnings`] of several sites, with each finding said once.
pub fn merged<'a>(by_site: impl IntoIterator<Item = (&'a str, &'a [String])>) -> Vec<String> {
    // Each finding, with its first warning and the other sites that have it.
    let mut findings: Vec<(&str, &str, Vec<String>)> = Vec::new();
    for (site, warning) in
        by_site.into_iter().flat_map(|(site, warnings)| warnings.iter().map(move |warning| (site, warning)))
    {
        let parts = warning.strip_prefix("In ").and_then(|rest| rest.rsplit_once(&format!(", {site} has ")));
        let (columns, finding) = parts.unwrap_or(("", warning));
        match findings.iter_mut().find(|(known, ..)| *known == finding) {
            Some((.., others)) => others.push(format!("{site} in {columns}")),
            None => findings.push((finding, warning, Vec::new())),
        }
    }
    let sentences = |(_, first, others): (_, &str, Vec<String>)| match others.is_empty() {
        true => first.to_owned(),
        false => format!("{first} The same holds for {}.", others.join("; for ")),
    };
    findings.into_iter().map(sentences).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_finding_that_several_sites_share_is_said_once() {
        let doubt = |column: &str, kind: Kind| Doubt { column: column.into(), kind: kind.into() };
        let (a, b) = (
            warnings("a", &[doubt("x", Kind::Stray)]),
            warnings("b", &[doubt("y", Kind::Stray), doubt("y", Kind::Far)]),
        );
        let merged = merged([("a", &a[..]), ("b", &b[..])]);
        assert_eq!(
            merged[0],
            "In \"x\", a has values very far from all others. The same holds for b in \"y\"."
        );
        assert!(merged.len() == 2 && b.contains(&merged[1]));
    }
}
