//! What databases and statistics programs export keeps its values, or is refused for its real cause. `samples/make_exports.py` wrote the samples.

use std::io::{Cursor, Write};

use htree_tests::{Sandbox, Sheet, TINY, clinic, repository, table};
use zip::write::SimpleFileOptions;

use super::file_forms::{edited_workbook, workbook};

fn sample(name: &str) -> Vec<u8> {
    std::fs::read(repository("tests/samples/exports").join(name)).unwrap()
}

/// A sandbox whose model knows only the columns `age` and `row`, so that any other is passed through.
pub(super) struct Copier(pub(super) Sandbox);

impl Copier {
    pub(super) fn new() -> Self {
        let sandbox = Sandbox::default();
        sandbox.write("t.csv", table("age,row", 30, 1, |row, _| format!("{},{row}", 30 + row * 7 % 41)));
        sandbox.write("plan.toml", format!("continuous = ['age', 'row']\n{TINY}"));
        sandbox.run("site-agent --data t.csv --alone --plan plan.toml --state m");
        Self(sandbox)
    }

    /// Completes the file `data` into `out`, and returns what is printed.
    #[track_caller]
    pub(super) fn copy(&self, data: &str, out: &str) -> String {
        self.0.run(&format!("site-agent impute --model m/model.safetensors --data {data} --out {out}")).stdout
    }

    /// A file's `bytes` as CSV.
    #[track_caller]
    pub(super) fn read(&self, bytes: impl AsRef<[u8]>) -> String {
        self.0.write("u", bytes);
        self.copy("u", "out.csv");
        self.0.text("out.csv")
    }
}

pub(super) fn zipped(members: &[(&str, &[u8])], options: SimpleFileOptions) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for &(name, content) in members {
        archive.start_file(name, options).unwrap();
        archive.write_all(content).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

/// A `sheet` as a workbook in which the numbers of one `column` are shown as percentages.
pub(crate) fn with_percentages(sheet: &Sheet, column: &str) -> Vec<u8> {
    let (mut book, formats) = (rust_xlsxwriter::Workbook::new(), ["General", "0.0%"]);
    let (page, formats) =
        (book.add_worksheet(), formats.map(|code| rust_xlsxwriter::Format::new().set_num_format(code)));
    for (row, cells) in (0..).zip([&sheet.header].into_iter().chain(&sheet.rows)) {
        for ((place, cell), name) in (0..).zip(cells).zip(&sheet.header) {
            match cell.parse::<f64>() {
                Ok(number) => {
                    page.write_number_with_format(row, place, number, &formats[usize::from(name == column)])
                }
                Err(_) => page.write_string(row, place, cell),
            }
            .unwrap();
        }
    }
    book.save_to_buffer().unwrap()
}

#[test]
fn each_type_keeps_its_value() {
    let copier = Copier::new();
    let shares = "age,half\n50,7%\n80,48.37%\n";
    for (name, expected) in [
        (
            "pandas.parquet",
            "mrn,admitted,sampled,stay,month,quarter,year,week,day,row\n\
             110101199003070001,2024-01-01 00:00:00+01:00,2024-01-01 00:00:00.123456789,36:00:00,2024-01,2024Q1,2024,2024-01-01,2024-01-01,1\n\
             110101199003070002,2024-07-01 00:00:00+02:00,2024-07-01 00:00:00.123456789,-00:01:30,2024-07,2024Q3,2024,2024-07-01,2024-07-01,2\n",
        ),
        ("spark.parquet", "seen,row\n1653-02-10 06:13:20+00:00,1\n1970-01-01 00:00:00.000001+00:00,2\n"),
        (
            "duckdb.parquet",
            "dose,hash,stay,admitted,chart,row\n0.125,18446744073709551615,50:00:00,2023-12-31 23:00:00+00:00,123e4567-e89b-12d3-a456-426614174000,1\n",
        ),
        (
            "formats.xpt",
            "visit,born,seen,row\n1,1949-12-31,1960-01-01 00:00:00.250,1\n2,1961-01-01,1960-01-02,2\n",
        ),
        ("formats.dta", "visit,born,seen,row\n1,1949-12-31,1960-01-01,1\n2,1961-01-01,2020-01-01,2\n"),
        ("shares.xls", shares),
        ("shares.xlsx", shares),
        ("shares.ods", shares),
        ("formulas.xlsx", "age,half,old\n50,,0\n80,,1\n"),
    ] {
        assert_eq!(copier.read(sample(name)), expected, "{name}");
    }
    let ids = "mrn,age\n1234567890120001,50\n110101199003070001,60\n";
    let stored = |xml: String| xml.replace("1.10101199003070000e17", "110101199003070001");
    assert_eq!(copier.read(edited_workbook(&Sheet::parse(ids), stored)), ids);
}

#[test]
fn formulas_that_were_never_calculated_are_told_of() {
    let sandbox = Sandbox::default();
    for name in ["formulas.xlsx", "formulas.xls"] {
        let printed = sandbox.write("u", sample(name)).run("site-agent check --data u").stdout;
        assert!(
            printed.contains("Column \"half\" (2 rows, from line 2): formulas have no stored value"),
            "{printed}"
        );
    }
}

#[test]
fn a_workbook_of_percentages_gives_the_model_of_its_csv_and_stays_one() {
    let rows = |cell: fn(usize) -> String| {
        table("age,ef", 60, 1, move |row, dice| {
            format!("{},{}", 30 + row * 7 % 41, dice.or_missing(0.2, cell(35 + row * 11 % 30)))
        })
    };
    let sandbox = Sandbox::default();
    sandbox.write("a.csv", rows(|points| format!("{points}%"))).write("plan.toml", TINY);
    sandbox.write("b.xlsx", with_percentages(&Sheet::parse(&rows(|points| format!("0.{points}"))), "ef"));
    sandbox.run("site-agent --data a.csv --alone --plan plan.toml");
    sandbox.run("site-agent --data b.xlsx --alone --plan plan.toml --out done.xlsx");
    assert_eq!(sandbox.read("a.alone/model.safetensors"), sandbox.read("b.alone/model.safetensors"));
    assert_eq!(Copier::new().read(sandbox.read("done.xlsx")), sandbox.text("a.completed.csv"));
    let mixed = rows(|points| if points % 2 == 0 { format!("{points}%") } else { format!("0.{points}") });
    sandbox
        .write("c.csv", mixed)
        .refuses("site-agent check --data c.csv", &["(\"ef\")", "which may be shares"]);
}

#[test]
fn sound_files_are_read() {
    let (copier, plain) = (Copier::new(), clinic(30, 1));
    let (names, commas) = (plain.lines().next().unwrap(), "#a,b,c,d,e,f\n#STRING,1,1,1,1,1\n");
    let members = [("__MACOSX/._a.csv", &b"\0"[..]), ("export/a.csv", plain.as_bytes())];
    let mut retimed = workbook(&Sheet::parse(&plain));
    // The time in the first part's own header.
    retimed[10] ^= 1;
    for (form, bytes) in [
        ("zip", zipped(&members, SimpleFileOptions::default())),
        (
            "stored",
            zipped(&members, SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored)),
        ),
        ("comments as wide as the table", format!("{commas}#1,1,1,1,1,1\n{plain}").into()),
        ("one such comment", format!("# {}\n{plain}", names.to_uppercase()).into()),
        ("quotes in a comment", format!("# by the ward, \"east\n# rows, \"all\" of them\n{plain}").into()),
        ("many comments", format!("{}{plain}", "## a remark\n".repeat(300)).into()),
    ] {
        assert_eq!(copier.read(bytes), plain, "{form}");
    }
    assert_eq!(copier.read(retimed), copier.read(workbook(&Sheet::parse(&plain))));
    let wrapped = "#,\"weight\n(kg)\",age\n1,70,50\n2,81,60\n";
    assert_eq!(copier.read(wrapped), wrapped);
    for header in ["#", "##a\n##b\n#"] {
        assert_eq!(copier.read(format!("{header}{plain}")), format!("#{plain}"));
    }
    let printed = copier.0.write("u", sample("flags.parquet")).run("site-agent check --data u").stdout;
    assert!(printed.contains("200000 rows"), "{printed}");
}

#[test]
fn a_refusal_names_the_cause() {
    let (sandbox, plain, options) = (Sandbox::default(), clinic(30, 1), SimpleFileOptions::default());
    let (transport, one) =
        (std::fs::read(repository("tests/samples/table.xpt")).unwrap(), [("a.csv", plain.as_bytes())]);
    let with = |offset: usize, byte: u8| {
        let mut bytes = zipped(&one, options.compression_method(zip::CompressionMethod::Stored));
        let directory = bytes.windows(4).position(|window| window == b"PK\x01\x02").unwrap();
        bytes[directory + offset] ^= byte;
        bytes
    };
    let two = zipped(&[one[0], ("readme.txt", b"see a.csv")], options);
    for (bytes, words) in [
        (transport[..4003].to_vec(), "ends in the middle"),
        (transport[..4000].to_vec(), "ends in the middle"),
        (b"<html>\n<body><table>\n<tr><td>age</td></tr>\n<tr><td>50</td></tr>".to_vec(), "web page (HTML)"),
        (with(8, 1), "has a password"),
        (with(10, 12), "packed with bzip2"),
        (with(16, 1), "it is damaged"),
        (two.clone(), "choose the table with --sheet"),
        (two[..300].to_vec(), "damaged or cut short"),
        (zipped(&[("a.xpt", &transport)], options), "SAS transport; unpack it first"),
        (b"ARROW1\0\0\xff\xff".to_vec(), "Arrow or Feather"),
    ] {
        sandbox.write("t.xls", bytes).refuses("site-agent check --data t.xls", &[words]);
    }
    sandbox.write("t.zip", two).run("site-agent check --data t.zip --sheet a.csv");
}

#[test]
fn a_code_without_a_label_is_doubted_and_any_code_can_be_called_missing() {
    let sandbox = Sandbox::default();
    sandbox.write("a.sav", sample("labelled.sav")).write("b.sav", sample("unlabelled.sav"));
    let printed = sandbox.run("site-agent check --data b.sav").stdout;
    assert!(
        printed.contains("the code 9 has no value label") && printed.contains("smoker = [\"9\"]"),
        "{printed}"
    );
    sandbox.write("plan.toml", format!("missing.smoker = [8, 9]\n{TINY}"));
    sandbox.run("simulator run --out out --plan plan.toml a.sav b.sav");
    for site in ["a", "b"] {
        let completed = sandbox.sheet(&format!("out/{site}.completed.csv"));
        assert!(completed.column("smoker").iter().all(|cell| ["No", "Yes"].contains(cell)), "{site}");
    }
    sandbox.write("plan.toml", format!("continuous = ['smoker']\nmissing.smoker = ['Refused']\n{TINY}"));
    sandbox.run("site-agent --data a.sav --alone --plan plan.toml");
    assert!(sandbox.sheet("a.completed.csv").numbers("smoker").iter().all(|&code| code < 3.0));
}

#[test]
fn an_index_that_is_only_noted_and_a_date_without_an_end_are_read() {
    let copier = Copier::new();
    let column = |file: &str, name: &str| {
        let sheet = copier.read(sample(file));
        let rows = Vec::from_iter(sheet.lines().map(|line| Vec::from_iter(line.split(','))));
        let place = rows[0].iter().position(|heading| *heading == name).unwrap();
        Vec::from_iter(rows[1..].iter().map(|row| row[place].trim_start_matches('\'').to_owned()))
    };
    assert_eq!(column("index.parquet", "mrn"), ["10", "15"]);
    assert_eq!(column("endless.parquet", "ends"), ["infinity"]);
    assert_eq!(column("endless.parquet", "starts"), ["-infinity"]);
}

#[test]
fn a_diagnosis_code_keeps_its_last_zeros_in_a_workbook_and_in_parquet() {
    let (copier, codes) = (Copier::new(), "age,row,icd9\n50,1,250.00\n60,2,414.10\n70,3,401.9\n");
    copier.0.write("codes.csv", codes);
    for out in ["codes.xlsx", "codes.parquet"] {
        copier.copy("codes.csv", out);
        copier.copy(out, "back.csv");
        assert_eq!(copier.0.text("back.csv"), codes);
    }
}
