//! Seeded mutation fuzzing: damaged tables, plans and model files give errors, never panics.
//! `HTREE_FUZZ_CASES` asks for a longer run.

use htree_model::{Model, Rows};
use htree_plan::{Plan, TEMPLATE};
use htree_site_agent::{Input, check};
use htree_tests::{Dice, Sandbox, clinic};

const SPLINTERS: [&str; 24] = [
    "\"",
    ",",
    ";",
    "\n",
    "\r",
    "\0",
    "\u{feff}",
    "\u{1a}",
    "é",
    "-",
    ".",
    "0",
    "1",
    "2",
    "99999999999",
    "1e308",
    "-1",
    "null",
    "nan",
    "[",
    "]",
    "=",
    "sep=",
    "<",
];

/// Calls `is_accepted` with mutants of `original`, changed within its first `reach` bytes. Some must pass, and some fail.
fn fuzz(original: &[u8], reach: usize, mut is_accepted: impl FnMut(&[u8]) -> bool) {
    let cases = std::env::var("HTREE_FUZZ_CASES").map_or(1500, |cases| cases.parse().unwrap());
    let mutant = |seed| {
        let (mut dice, mut bytes) = (Dice::new(seed), original.to_vec());
        for _ in 0..1 + dice.below(3) {
            let start = dice.below(reach.min(bytes.len()).max(1));
            let (end, splinter) =
                ((start + dice.below(4)).min(bytes.len()), SPLINTERS[dice.below(SPLINTERS.len())]);
            match dice.below(12) {
                0 => bytes.truncate(start),
                1 => drop(bytes.splice(start..end, [dice.below(256) as u8])),
                2..6 => bytes[start..]
                    .iter_mut()
                    .find(|byte| byte.is_ascii_digit())
                    .into_iter()
                    .for_each(|digit| *digit = b'0' + dice.below(10) as u8),
                _ => drop(bytes.splice(start..end, splinter.bytes())),
            }
        }
        bytes
    };
    let passed = (0..cases).filter(|&seed| is_accepted(&mutant(seed))).count() as u64;
    assert!(0 < passed && passed < cases, "{passed} of {cases} passed");
}

#[test]
fn a_damaged_table_never_panics() {
    let (sandbox, text) = (Sandbox::default(), clinic(6, 1).replace(",M,", ",\"M, 1 Mar 24\","));
    let input = Input::new(sandbox.path("t.csv"));
    let (workbook, commented) =
        (super::file_forms::workbook(&htree_tests::Sheet::parse(&text)), format!("#a,\"b\n#c\n{text}"));
    let zipped = super::exports::zipped(&[("t.csv", text.as_bytes())], Default::default());
    for original in [commented.as_bytes(), b"a\n1", &workbook, &zipped] {
        fuzz(original, usize::MAX, |bytes| {
            sandbox.write("t.csv", bytes);
            check(&input, None, &htree_site_agent::Policy::default(), None)
                .and_then(|found| found.verdict())
                .is_ok()
        });
    }
}

#[test]
fn a_damaged_plan_never_panics() {
    let examples: Vec<&str> = TEMPLATE
        .lines()
        .filter_map(|line| line.trim_start_matches("# ").split('#').next())
        .filter(|line| line.contains(['=', '[']))
        .collect();
    fuzz(examples.join("\n").as_bytes(), usize::MAX, |bytes| {
        Plan::parse(&String::from_utf8_lossy(bytes), "plan").map(|plan| plan.federation.pause_limit()).is_ok()
    });
}

#[test]
fn a_damaged_model_never_panics() {
    let sandbox = Sandbox::default();
    let text: String = clinic(100, 1)
        .lines()
        .map(|line| format!("{line},{}\n", line.split(',').nth(1).unwrap().replace("sex", "true_sex")))
        .collect();
    sandbox.write("t.csv", text).write("plan.toml", "[gold]\nweight = \"reported\"\ntrue_sex = \"sex\"\n[model]\nwidth = 2\nlatent = 1\n[training]\nrounds = 1");
    sandbox.run("site-agent --data t.csv --alone --plan plan.toml");
    let file = sandbox.read("t.alone/model.safetensors");
    let (header, tensors) = file[8..].split_at(u64::from_le_bytes(file[..8].try_into().unwrap()) as usize);
    let rows = Rows::new(6, [[f32::NAN; 6], [50.0, 170.0, 70.0, 1.0, f32::NAN, f32::NAN]].concat());
    fuzz(header, header.len(), |header| {
        let file = [&(header.len() as u64).to_le_bytes(), header, tensors].concat();
        Model::from_bytes(&file).and_then(|model| model.complete(&rows)).is_ok()
    });
}
