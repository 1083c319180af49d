//! However a table is saved, it gives the result of the clean file, or a refusal that names the remedy.

use std::io::Write;

use htree_tests::{Dice, Sandbox, Sheet, TINY, clinic, real_data, table};

/// Completes a file with `--alone`, and returns the completed table and the model file.
fn completed(bytes: impl AsRef<[u8]>, flags: &str) -> (Sheet, Vec<u8>) {
    let sandbox = Sandbox::default();
    sandbox
        .write("t.csv", bytes)
        .write("plan.toml", TINY)
        .run(&format!("site-agent --data t.csv --alone --plan plan.toml {flags}"));
    (sandbox.sheet("t.completed.csv"), sandbox.read("t.alone/model.safetensors"))
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// The smallest .xlsx file of `sheet` that a spreadsheet program would open.
pub fn workbook(sheet: &Sheet) -> Vec<u8> {
    edited_workbook(sheet, |xml| xml)
}

/// A [`workbook`] with each part's XML passed through `edit`.
pub fn edited_workbook(sheet: &Sheet, edit: impl Fn(String) -> String) -> Vec<u8> {
    let cell = |(column, text): (usize, &String), row: usize| match (
        format!("{}{}", char::from(b'A' + column as u8), row + 1),
        text.parse::<f64>(),
    ) {
        _ if text.is_empty() => String::new(),
        (place, Ok(number)) => format!("<c r=\"{place}\"><v>{number:.17e}</v></c>"),
        (place, Err(_)) => format!("<c r=\"{place}\" t=\"inlineStr\"><is><t>{text}</t></is></c>"),
    };
    let rows: String = std::iter::once(&sheet.header)
        .chain(&sheet.rows)
        .enumerate()
        .map(|(row, cells)| {
            format!(
                "<row r=\"{}\">{}</row>",
                row + 1,
                cells.iter().enumerate().map(|numbered| cell(numbered, row)).collect::<String>()
            )
        })
        .collect();
    let relationships = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let link = |kind, target| {
        format!(
            "<Relationships><Relationship Id=\"a\" Type=\"{relationships}/{kind}\" Target=\"{target}\"/></Relationships>"
        )
    };
    let mut archive = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    for (name, content) in [
        ("_rels/.rels", link("officeDocument", "xl/workbook.xml")),
        (
            "xl/workbook.xml",
            format!(
                "<workbook xmlns:r=\"{relationships}\"><sheets><sheet name=\"Data\" sheetId=\"1\" r:id=\"a\"/></sheets></workbook>"
            ),
        ),
        ("xl/_rels/workbook.xml.rels", link("worksheet", "worksheets/sheet1.xml")),
        ("xl/worksheets/sheet1.xml", format!("<worksheet><sheetData>{rows}</sheetData></worksheet>")),
    ] {
        archive.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        archive.write_all(edit(content).as_bytes()).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

#[test]
fn every_usual_form_gives_the_clean_result() {
    let clean = clinic(60, 1).replace("height", "Größe").replace(",M,", ",männlich,");
    let european = clean.replace(',', ";").replace('.', ",");
    let utf16 =
        |text: &str, word: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(word).collect::<Vec<u8>>();
    let each_line =
        |change: &dyn Fn(&str) -> String| clean.lines().map(|line| change(line) + "\n").collect::<String>();
    let forms: Vec<(&str, Vec<u8>)> = vec![
        ("decimal commas", european.clone().into()),
        ("tabs", clean.replace(',', "\t").into()),
        ("pipes", clean.replace(',', "|").into()),
        ("byte-order mark", format!("\u{feff}{clean}").into()),
        ("UTF-16", utf16(&format!("\u{feff}{}", clean.replace(',', "\t")), u16::to_le_bytes)),
        ("unmarked UTF-16", utf16(&clean, u16::to_be_bytes)),
        ("Windows-1252", encoding_rs::WINDOWS_1252.encode(&european).0.into()),
        ("CRLF and a DOS mark", (clean.replace('\n', "\r\n") + "\u{1a}").into()),
        ("CR", clean.replace('\n', "\r").into()),
        ("no last line end", clean.trim_end().into()),
        ("titles", format!("Ward 3, March\n\nExported today,,,,,\n{clean}").into()),
        ("sep=", format!("sep=;\n{european}").into()),
        ("empty rows", each_line(&|line| format!("{line}\n\n,,,,,")).into()),
        ("trailing columns", each_line(&|line| format!("{line},,")).into()),
        ("quotes", each_line(&|line| format!("\"{}\"", line.replace(',', "\",\""))).into()),
        ("spellings of missing", clean.replace(",,", ",#DIV/0!,").replace(",\n", ",NULL\n").into()),
        ("gzip", gzip(european.as_bytes())),
    ];
    let expected = completed(&clean, "");
    for (form, bytes) in forms {
        assert!(completed(bytes, "") == expected, "{form}");
    }
    assert!(completed(workbook(&Sheet::parse(&clean)), "").1 == expected.1, "workbook");
    let padded = clean.replace(",F,", ", F ,").replacen(", F ,", ",f,", 3).replace("age", " age ");
    assert!(completed(padded, "").1 == expected.1, "spaces and case");
}

#[test]
fn a_legacy_letter_far_into_a_file_decides_its_encoding() {
    let (rows, titles) = ("1,plain text\n".repeat(100_000), "\n".repeat(2 << 20));
    for text in [format!("a,b\n{rows}2,Größe\n"), format!("{titles}a,Größe\n1,x\n")] {
        let sandbox = Sandbox::default();
        sandbox.write("t.csv", encoding_rs::WINDOWS_1252.encode(&text).0);
        let found = sandbox.run("site-agent check --data t.csv").stdout;
        assert!(found.contains("Encoding windows-1252"), "{found}");
    }
}

#[test]
fn an_unclear_number_is_refused_until_a_flag_settles_it() {
    let text = table("cost;stay", 40, 1, |row, dice| {
        format!("{}.{:03};{}", 1 + dice.below(9), 1 + dice.below(999), row % 3)
    });
    Sandbox::default()
        .write("t.csv", &text)
        .refuses("site-agent check --data t.csv", &["line 2, column 1", "--decimal"]);
    assert!(completed(&text, "--decimal comma").0.numbers("cost").iter().all(|&cost| cost > 1000.0));
    assert!(completed(&text, "--decimal point").0.numbers("cost").iter().all(|&cost| cost < 10.0));
}

#[test]
fn measurements_with_a_bookkeepers_negatives_are_refused_and_grades_are_categories() {
    let sandbox = Sandbox::default();
    for (before, after) in [("(", ")"), ("", "-")] {
        let text = table("change,stay", 40, 1, |row, _| match row % 2 {
            0 => format!("{row}.5,{}", row % 3),
            _ => format!("{before}{row}.5{after},{}", row % 3),
        });
        sandbox
            .write("t.csv", text)
            .refuses("site-agent check --data t.csv", &["line 3, column 1", "holds text (20 cells)"]);
    }
    let grades =
        table("strength,stay", 40, 1, |row, _| format!("{},{}", ["3", "4-", "4", "5-"][row % 4], row % 3));
    let found = sandbox.write("t.csv", grades).run("site-agent check --data t.csv").stdout;
    assert!(found.contains("\"strength\": labels"), "{found}");
}

#[test]
fn a_rerun_keeps_the_settings_and_the_marks() {
    let sandbox = Sandbox::default();
    sandbox
        .write("a.csv", clinic(100, 1))
        .write("b.csv", clinic(100, 2).replace("height", "stature"))
        .write("b.toml", "[columns.stature]\nname = \"height\"")
        .study(TINY, &["a", "b"]);
    let agents = [
        sandbox.agent("a"),
        sandbox.start("site-agent --data b.csv --invite b.invite --settings b.toml --mark"),
    ];
    sandbox.run("coordinator serve study");
    agents.into_iter().for_each(|agent| drop(agent.succeeds()));
    let first = sandbox.text("b.completed.csv");
    assert!(first.contains("stature.filled"));

    sandbox.run("site-agent --data b.csv");
    assert!(sandbox.text("b.completed.csv") == first);
    std::fs::remove_file(sandbox.path("b.toml")).unwrap();
    sandbox.refuses("site-agent --data b.csv", &["an earlier run had the settings", "--settings"]);
    sandbox.write("none.toml", "").run("site-agent --data b.csv --settings none.toml");
    assert!(!sandbox.text("b.completed.csv").contains("stature.filled"));
}

#[test]
fn broken_tables_are_refused_with_line_and_column() {
    let sandbox = Sandbox::default();
    let long = format!("a,b\n1,{}\n", "x".repeat(2 << 20));
    let mixed = table("a,b", 30, 1, |row, _| format!("{row}.5,1")) + "see note,2\n";
    for (text, words) in [
        ("a,b\n1.5,2\n2.5,Inf\n", ["line 3, column 2", "infinite"]),
        ("a,b\n1,2\n1,2,3\n4,5\n", ["line 3, column 3", "3 cells"]),
        ("a,b\n1,\"x\ny\"\n3,\"open\n5,6\n", ["line 4, column 2", "quote"]),
        ("a,b,A \n1,2,3\n", ["line 1, column 3", "rename"]),
        ("1,2\n3,4\n", ["line 1", "--header-line"]),
        ("a,b\n", ["no rows", "line 1"]),
        ("a;b\n1,5;2\n1.25;3\n", ["line 3, column 1", "decimal"]),
        (&long, ["line 2, column 2", "longer than"]),
        (&mixed, ["line 32, column 1", "[missing]"]),
    ] {
        sandbox.write("t.csv", text).refuses("site-agent check --data t.csv", &words);
    }
    sandbox
        .write("t.csv", ["a,b\né,ü\nö,ä\n".as_bytes(), b"x,\xff\n"].concat())
        .refuses("site-agent check --data t.csv", &["line 4, column 2", "--encoding"]);
    let found = sandbox.write("t.csv", "id,x\na,1\nb,2\nTotal,3").run("site-agent check --data t.csv").stdout;
    assert!(found.contains("Line 4 looks like a row of totals"), "{found}");
    sandbox
        .write("t.csv", gzip(&vec![b'\n'; 70 << 20]))
        .refuses("site-agent check --data t.csv", &["unpacks to more than"]);
}

#[test]
fn reading_then_writing_leaves_every_recorded_cell_intact() {
    let pieces = ["a", "B", " ", "\"", ",", ";", "\n", "\r\n", "é", "漢", "=1", "'", "|", "\t", "007"];
    for seed in 0..24 {
        let mut dice = Dice::new(seed);
        let mut sheet =
            Sheet { header: ["note", "zip", "lab", "grade"].map(String::from).into(), rows: Vec::new() };
        for _ in 0..20 + dice.below(60) {
            let note = (0..dice.below(6)).map(|_| pieces[dice.below(pieces.len())]).collect::<String>()
                + &format!(" n{}", dice.below(1 << 30));
            let lab = [
                format!("{:.1}", dice.normal()),
                "63.0".into(),
                ".7".into(),
                "<0.02".into(),
                "> 89".into(),
                " 1e-2".into(),
            ][dice.below(6)]
            .clone();
            let (zip, grade) = (
                ["01234", "00501", "90210"][dice.below(3)],
                ["No ", "no", "YES", "None", "++"][dice.below(5)],
            );
            sheet.rows.push(vec![
                note,
                dice.or_missing(0.2, zip),
                dice.or_missing(0.2, lab),
                dice.or_missing(0.2, grade),
            ]);
        }
        let mut writer = csv::WriterBuilder::new().delimiter(b",;\t|"[dice.below(4)]).from_writer(Vec::new());
        std::iter::once(&sheet.header).chain(&sheet.rows).for_each(|row| writer.write_record(row).unwrap());
        let (found, _) = completed(writer.into_inner().unwrap(), "");
        found.assert_completes(&sheet, |_, cell| cell.is_empty());
        assert!(found.column("zip").iter().all(|zip| ["01234", "00501", "90210"].contains(zip)));
    }
}

#[test]
#[cfg_attr(not(real_data), ignore = "set HTREE_DATA to the folder of real tables")]
fn original_exports_get_sensible_types_without_a_plan() {
    let ktas = [
        ("Age", "continuous"),
        ("KTAS duration_min", "continuous"),
        ("SBP", "continuous"),
        ("Sex", "categorical"),
        ("Chief_complain", "free text"),
    ];
    let ist = [
        ("AGE", "continuous"),
        ("EXPDD", "continuous"),
        ("COUNTRY", "categorical"),
        ("RDATE", "date or time"),
        ("DDEADX", "free text"),
    ];
    for (file, types) in [("ktas_triage/data.csv", ktas), ("ist/IST_corrected.csv", ist)] {
        let sandbox = Sandbox::default();
        let found = sandbox
            .write("t.csv", std::fs::read(real_data(file)).unwrap())
            .run("site-agent check --data t.csv --json");
        let found: serde_json::Value = serde_json::from_str(&found.stdout).unwrap();
        for (name, expected) in types {
            assert_eq!(
                found["columns"].as_array().unwrap().iter().find(|column| column["name"] == name).unwrap()["type"],
                expected,
                "{name}"
            );
        }
    }
}
