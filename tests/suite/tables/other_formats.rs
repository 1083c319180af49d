//! Tables that are no text. `samples/make.py` wrote the samples, with other programs' libraries.

use htree_tests::{Dice, Sandbox, TINY, repository};

const TABLES: [&str; 10] = [
    "snappy.parquet",
    "zstd.parquet",
    "118.dta",
    "plain.sav",
    "coded.sav",
    "zlib.sav",
    "table.xpt",
    "table.sas7bdat",
    "table.xls",
    "table.ods",
];

fn sample(name: &str) -> Vec<u8> {
    std::fs::read(repository("tests/samples").join(name)).unwrap()
}

/// A sandbox with a model of `table.csv` in the folder `m`.
fn trained() -> Sandbox {
    let sandbox = Sandbox::default();
    sandbox.write("t.csv", sample("table.csv")).write("plan.toml", TINY);
    sandbox.run("site-agent --data t.csv --alone --plan plan.toml --state m");
    sandbox
}

#[test]
fn each_format_gives_the_result_of_the_same_table_in_csv_whatever_its_name() {
    let sandbox = trained();
    let expected = sandbox.sheet("t.completed.csv");
    for name in TABLES {
        sandbox.write("u.txt", sample(name)).run("site-agent --data u.txt --alone --plan plan.toml");
        assert_eq!(sandbox.read("u.alone/model.safetensors"), sandbox.read("m/model.safetensors"), "{name}");
        let found = sandbox.sheet("u.completed.csv");
        assert_eq!(found.numbers("sbp"), expected.numbers("sbp"), "{name}");
        for column in ["age", "sex", "seen", "note"] {
            assert_eq!(found.column(column), expected.column(column), "{name}");
        }
    }
}

#[test]
fn a_workbook_is_read_as_it_looks() {
    let sandbox = Sandbox::default();
    let rows = htree_tests::table("ward,x", 30, 1, |row, dice| {
        format!("{},{:.2}", ["east", "west"][row % 2], dice.normal())
    });
    sandbox
        .write("t.csv", rows)
        .write("plan.toml", TINY)
        .run("site-agent --data t.csv --alone --plan plan.toml --state m");
    for name in ["looks.xlsx", "looks.xls", "looks.ods"] {
        let printed = sandbox
            .write("u", sample(name))
            .run("site-agent impute --model m/model.safetensors --data u --out out.csv");
        assert_eq!(
            sandbox.text("out.csv"),
            "ward,chart,stay,test\neast,00001234,36:00:00,+ve\neast,00000077,06:00:00,'=A1\n",
            "{name}"
        );
        assert!(
            printed.stdout.contains("hidden columns [\"secret\"]")
                && printed.stdout.contains("hidden rows (1)"),
            "{name}"
        );
    }
    let printed = sandbox.write("u", sample("formula.xlsx")).run("site-agent check --data u").stdout;
    assert!(printed.contains("Column \"stay\" (line 2): formulas have no stored value"), "{printed}");
}

#[test]
fn the_operator_hears_no_doubt_about_a_column_that_is_kept_back() {
    let sandbox = Sandbox::default();
    sandbox.write("u", sample("formula.xlsx"));
    for (policy, plan, is_told) in [
        ("", "categorical = [\"stay\"]", true),
        ("never_use = [\"stay\"]", "categorical = [\"stay\"]", false),
        ("", "skip = [\"stay\"]", false),
    ] {
        sandbox.write("policy.toml", format!("min_count = 1\n{policy}")).write("plan.toml", plan);
        let printed = sandbox.run("site-agent check --data u --plan plan.toml --policy policy.toml").stdout;
        assert!(printed.contains("formulas have no stored value"), "{printed}");
        assert_eq!(printed.contains("a doubt about \"stay\""), is_told, "{printed}");
    }
}

#[test]
fn a_completed_workbook_or_parquet_file_reads_back_as_the_csv() {
    let sandbox = trained();
    let impute = |data: &str, out: &str| {
        sandbox.run(&format!("site-agent impute --model m/model.safetensors --data {data} --out {out}"))
    };
    sandbox.write("odd.csv", "chart,age,sbp,note\n007,50,,=1+1\n12,,130.5,\n");
    impute("odd.csv", "plain.csv");
    for out in ["out.xlsx", "out.parquet"] {
        impute("odd.csv", out);
        impute(out, "back.csv");
        let (back, plain) = (sandbox.sheet("back.csv"), sandbox.sheet("plain.csv"));
        assert_eq!(
            (back.column("chart"), back.column("note")),
            (vec!["007", "12"], vec!["'=1+1", ""]),
            "{out}"
        );
        assert!(["age", "sbp"].iter().all(|name| back.numbers(name) == plain.numbers(name)), "{out}");
    }
    sandbox.refuses("site-agent --data t.csv --alone --out out.dta", &["read but not written"]);
}

#[test]
fn a_bomb_is_refused_under_a_cap_on_memory() {
    let sandbox = Sandbox::default();
    let cell = "<table-cell value-type=\"float\" value=\"1\" number-columns-repeated=\"16000\"/>";
    let content =
        format!("<table name=\"a\"><table-row number-rows-repeated=\"1000000\">{cell}</table-row></table>");
    let mut sheet = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    sheet.start_file("content.xml", zip::write::SimpleFileOptions::default()).unwrap();
    std::io::Write::write_all(&mut sheet, content.as_bytes()).unwrap();
    let mut long_string = sample("118.dta");
    let length = long_string.windows(3).position(|bytes| bytes == b"GSO").unwrap() + 16;
    long_string[length..][..4].fill(0xff);
    // Its broken row would be found first, if it were parsed before it is refused.
    let packed = |text: String| {
        let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
        std::io::Write::write_all(&mut packed, text.as_bytes()).unwrap();
        packed.finish().unwrap()
    };
    let text = [packed("a,b\n1,2\n3\n".into()), packed("1,2\n".repeat(1 << 20)).repeat(100)].concat();
    for (bytes, words) in [
        (text, "unpacks to more than 200 times"),
        (sample("bomb.parquet"), "unpacks to more than 1000 times"),
        (sheet.finish().unwrap().into_inner(), "repeats unpack to more than"),
        (long_string, "MB to decode"),
    ] {
        sandbox
            .write("t", bytes)
            .start_after("ulimit -d 500000", "site-agent check --data t")
            .fails(2, &[words]);
    }
}

#[test]
fn a_damaged_file_is_read_or_refused() {
    let (sandbox, cases) =
        (Sandbox::default(), std::env::var("HTREE_FUZZ_CASES").map_or(40, |cases| cases.parse().unwrap()));
    for name in TABLES.into_iter().chain([
        "looks.xls",
        "exports/pandas.parquet",
        "exports/duckdb.parquet",
        "exports/index.parquet",
        "exports/formats.xpt",
        "exports/formulas.xls",
    ]) {
        let refused = (0..cases).filter(|&seed| {
            let (mut dice, mut bytes) = (Dice::new(seed), sample(name));
            // Sizes and counts stand at either end of a file, and the bytes around them must stay in place.
            for _ in 0..4 {
                let depth = dice.below(bytes.len().min(1 << (6 + seed % 9)));
                let offset = if dice.chance(0.7) { depth } else { bytes.len() - 1 - depth };
                bytes[offset] = [0, 0x7f, 0xff, dice.below(256) as u8][dice.below(4)];
            }
            let finished = sandbox.write("t", bytes).start("site-agent check --data t").finish();
            assert!(
                matches!(finished.code, Some(0 | 2)) && !finished.stderr.contains("panicked"),
                "{name}, seed {seed}: {finished:?}"
            );
            finished.code == Some(2)
        });
        assert!(refused.count() > 0, "{name}");
    }
}
