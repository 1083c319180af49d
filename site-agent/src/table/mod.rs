//! A hospital's table, as it was really saved. Only a summary of each column stays in memory; the
//! rows are read again when they are needed. No error quotes a cell.

mod binding;
mod dialect;
mod gaps;
mod marks;
mod number;
mod offer;
mod profile;
mod renaming;
mod role;
mod rules;
mod scan;
mod source;
mod splitter;
mod suspicion;
mod workbook;

pub(crate) use binding::{Binding, Cell};
use number::DecimalMark;
pub(crate) use role::Role;
pub(crate) use rules::{Rule, Rules};
pub(crate) use scan::Batch;

use std::borrow::Cow;
use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::Result;
use encoding_rs::Encoding;
use htree_proto::names::name_key;
use htree_proto::plan::Declared;
use htree_support::mistake;
use rayon::prelude::*;

use dialect::Dialect;
use profile::Profile;
use renaming::LocalSettings;
use source::Source;
use splitter::{Fault, MAX_CELL, MAX_CELLS, MAX_RECORD};

/// A table, and whatever about it the file itself leaves open.
#[derive(Clone, Default, clap::Args)]
pub struct Input {
    /// The table: CSV with any usual separator and encoding, .csv.gz or .xlsx
    #[arg(long, value_name = "FILE")]
    pub data: PathBuf,
    /// The file's encoding, such as windows-1250 [default: detected]
    #[arg(long, value_name = "NAME", value_parser = encoding, help_heading = "Reading")]
    encoding: Option<&'static Encoding>,
    /// The character between cells, or "tab" [default: detected]
    #[arg(long, value_name = "CHAR", value_parser = separator, help_heading = "Reading")]
    separator: Option<u8>,
    /// How to read numbers like 1.234 and 1,234 where their column does not show it
    #[arg(long, value_name = "MARK", help_heading = "Reading")]
    decimal: Option<DecimalMark>,
    /// The line that names the columns [default: detected]
    #[arg(long, value_name = "N", help_heading = "Reading")]
    header_line: Option<u64>,
    /// The sheet of a workbook that has several
    #[arg(long, value_name = "NAME", help_heading = "Reading")]
    sheet: Option<String>,
    /// This site's own names, labels and units, and what they are in the study
    #[arg(long, value_name = "FILE", help_heading = "Reading")]
    settings: Option<PathBuf>,
}

impl Input {
    /// The files that are read.
    pub(crate) fn files(&self) -> impl Iterator<Item = &Path> {
        [self.data.as_path()].into_iter().chain(self.settings.as_deref())
    }
}

/// How a file was read.
#[derive(serde::Serialize)]
pub(crate) struct Form {
    pub(crate) encoding: &'static str,
    pub(crate) separator: char,
    pub(crate) header_line: u64,
    pub(crate) sheet: Option<String>,
}

impl Input {
    /// A table about which everything is detected.
    pub fn new(data: impl Into<PathBuf>) -> Self {
        Self { data: data.into(), ..Self::default() }
    }
}

fn encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(name.as_bytes())
        .ok_or("use a name such as utf-8, utf-16le, windows-1252 or shift_jis")
}

fn separator(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        &[byte] if !b"\"\r\n ".contains(&byte) => Ok(byte),
        _ => Err("use one character, such as ';', or \"tab\""),
    }
}

/// One column of the file.
pub(crate) struct FileColumn {
    /// As the header writes it.
    pub(crate) heading: String,
    pub(crate) role: Role,
    rule: Rule,
    mark: DecimalMark,
    profile: Profile,
}

pub(crate) struct Table {
    source: Source,
    dialect: Dialect,
    pub(crate) columns: Vec<FileColumn>,
    pub(crate) rows: usize,
    /// Each column's place, by the key of its name.
    names: HashMap<String, usize>,
    /// The last line, if it seems to sum up the others.
    total_line: Option<u64>,
}

fn place(source: &Source, header: &[String], line: u64, column: usize) -> String {
    let name = header.get(column).map_or(String::new(), |name| format!(" ({:?})", name.trim()));
    format!("{}, line {line}, column {}{name}", source.path.display(), column + 1)
}

fn explain_fault(source: &Source, header: &[String], line: u64, fault: Fault) -> anyhow::Error {
    match fault {
        Fault::Io(error) => source.unreadable(&error),
        Fault::Quote(column) => mistake!(
            "{}: a quote opens this cell but does not close it; close it, and double any quote inside",
            place(source, header, line, column)
        ),
        Fault::LongCell(column) => mistake!(
            "{}: the cell is longer than {MAX_CELL} bytes; shorten or remove it",
            place(source, header, line, column)
        ),
        Fault::LongRecord => mistake!(
            "{}, line {line}: the row has more than {MAX_CELLS} cells or {MAX_RECORD} bytes; export fewer columns",
            source.path.display()
        ),
    }
}

impl Table {
    /// Reads the whole file once, so that every fault in it shows before anything is sent or written.
    pub(crate) fn open(input: &Input, rules: &Rules) -> Result<Self> {
        let source = Source::open(&input.data, input.encoding, input.sheet.as_deref())?;
        let dialect = Dialect::sniff(
            &source,
            source.sheet().map_or(input.separator, |_| Some(b',')),
            input.header_line,
        )?;
        let header = &dialect.header.cells[..dialect.header.extent()];
        let settings = LocalSettings::load(input.settings.as_deref())?;
        if let Some(name) = settings
            .columns
            .keys()
            .find(|name| !header.iter().any(|heading| name_key(heading) == name_key(name)))
        {
            return Err(mistake!(
                "the settings name a column {name:?} that {} lacks; correct or remove it",
                input.data.display()
            ));
        }
        let rules: Vec<Rule> = header.iter().map(|heading| rules.of(heading, &settings)).collect();
        let mut names = HashMap::new();
        for (at, rule) in rules.iter().enumerate().filter(|(_, rule)| !rule.name.is_empty()) {
            if let Some(first) = names.insert(name_key(&rule.name), at) {
                return Err(mistake!(
                    "{}: column {} has this name too; rename one of them",
                    place(&source, header, dialect.header.line, at),
                    first + 1
                ));
            }
        }

        let (mut profiles, mut rows): (Vec<Profile>, _) =
            (header.iter().map(|_| Profile::default()).collect(), 0);
        let mut total_line = None;
        scan::scan(&source, &dialect, |batch| {
            rows += batch.lines.len();
            let last = batch.lines.len() - 1;
            total_line = suspicion::is_total(batch.cell(last, 0)).then_some(batch.lines[last]);
            profiles.par_iter_mut().zip(&rules).enumerate().for_each(|(column, (profile, rule))| {
                let is_categorical = rule.declared == Some(Declared::Categorical);
                (0..).zip(&batch.lines).for_each(|(row, &line)| {
                    profile.add(batch.cell(row, column), line, &rule.gaps, is_categorical)
                });
            });
            Ok(())
        })?;
        if rows == 0 {
            return Err(mistake!(
                "{} has no rows below its header on line {}; check the export",
                input.data.display(),
                dialect.header.line
            ));
        }

        let custom = marks::Custom::new(&profiles, dialect.separator, input.decimal);
        let describe = |(at, (profile, rule)): (usize, (Profile, Rule))| {
            let explain = |(line, problem)| mistake!("{}: {problem}", place(&source, header, line, at));
            let mark = custom.mark(&profile);
            let role =
                role::infer(&rule.name, &rule, &profile, *mark.as_ref().unwrap_or(&DecimalMark::Point))
                    .map_err(explain)?;
            let is_numeric = matches!(role, Role::Modelled(content) if content != htree_proto::wire::offer::Content::Labels);
            let mark = if is_numeric { mark.map_err(explain)? } else { mark.unwrap_or(DecimalMark::Point) };
            Ok(FileColumn { heading: header[at].clone(), role, rule, mark, profile })
        };
        let columns = profiles.into_iter().zip(rules).enumerate().map(describe).collect::<Result<_>>()?;
        Ok(Self { source, dialect, columns, rows, names, total_line })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.source.path
    }

    pub(crate) fn has_column(&self, name: &str) -> bool {
        self.names.contains_key(&name_key(name))
    }

    pub(crate) fn scan(&self, each: impl FnMut(&Batch) -> Result<()> + Send) -> Result<()> {
        scan::scan(&self.source, &self.dialect, each)
    }

    pub(crate) fn form(&self) -> Form {
        let Dialect { separator, header } = &self.dialect;
        Form {
            encoding: self.source.encoding.name(),
            separator: (*separator).into(),
            header_line: header.line,
            sheet: self.source.sheet().map(String::from),
        }
    }
}

impl FileColumn {
    /// Its name in the study.
    pub(crate) fn name(&self) -> &str {
        &self.rule.name
    }

    /// Why a modelled column would have been passed through, had the plan said nothing of it.
    pub(crate) fn would_be_passed(&self) -> Option<&'static str> {
        let is_modelled = matches!(self.role, Role::Modelled(_)) && self.profile.recorded > 0;
        match is_modelled.then(|| role::from_cells(self.name(), false, &self.profile, self.mark)) {
            Some(Ok(Role::Passed(reason))) => Some(reason),
            _ => None,
        }
    }

    pub(crate) fn is_called(&self, name: &str) -> bool {
        rules::is_either(name, &self.heading, self.name())
    }

    pub(crate) fn gaps(&self) -> u64 {
        self.profile.gaps
    }

    /// A value, and a difference of values, from the study's unit in the file's own; and the further
    /// decimals that this needs.
    pub(crate) fn in_own_unit(&self, value: f64, difference: f64) -> (f64, f64, isize) {
        let renaming = &self.rule.renaming;
        (
            (value - renaming.offset) / renaming.factor,
            difference / renaming.factor,
            renaming.factor.log10().round() as isize,
        )
    }

    /// A recorded cell as the completed table writes it: its own text, except that a number has a
    /// decimal point and no group separators.
    pub(crate) fn plain<'c>(&self, cell: &'c str) -> Cow<'c, str> {
        if self.profile.text.any() || matches!(self.role, Role::Passed(_)) {
            return cell.into();
        }
        match self.mark.rewrite(cell.trim()) {
            Some(Cow::Owned(rewritten))
                if rewritten != cell.trim() && self.mark.parse(cell.trim()).is_some() =>
            {
                rewritten.into()
            }
            _ => cell.into(),
        }
    }
}
