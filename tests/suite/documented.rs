//! The manual's commands run, its settings parse, and its links lead somewhere.

use htree_plan::Plan;
use htree_site_agent::Policy;
use htree_tests::{QUICK, Sandbox, clinic, eventually, repository, repository_text, reserve_port, table};

/// Commands that take minutes and are tested elsewhere. Here only their arguments are checked.
const SLOW: [&str; 5] =
    ["simulator paper", "simulator coverage", "simulator inference", "simulator bench", "simulator demo"];

fn pages() -> Vec<String> {
    let docs = repository("docs")
        .read_dir()
        .unwrap()
        .map(|entry| format!("docs/{}", entry.unwrap().file_name().display()));
    docs.filter(|name| name.ends_with(".md")).chain(["README.md".into(), "deploy/README.md".into()]).collect()
}

/// Each fenced block's language and text.
fn blocks(page: &str) -> Vec<(String, String)> {
    let text = repository_text(page);
    let blocks = text.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap());
    blocks.map(|(language, text)| (language.to_owned(), text.to_owned())).collect()
}

fn commands(page: &str) -> Vec<String> {
    let script: String =
        blocks(page).into_iter().filter(|(language, _)| language == "sh").map(|(_, text)| text).collect();
    let lines = script.lines().map(|line| line.split('#').next().unwrap().trim());
    let lines = lines.map(|line| line.replace("cargo run --release --bin simulator --", "simulator"));
    lines
        .filter(|line| {
            ["coordinator ", "site-agent ", "simulator "].iter().any(|program| line.starts_with(program))
        })
        .collect()
}

/// Runs a page's commands in order, as the operator and as the site `north`, with `south` played alongside.
fn follow(mut lines: Vec<String>) {
    let sandbox = Sandbox::default();
    sandbox
        .write("local.csv", clinic(80, 1))
        .write("south.csv", clinic(60, 2))
        .write("new.csv", clinic(30, 3));
    sandbox.write("study.toml", QUICK).write("policy.toml", "never_use = [\"id\"]");
    if !lines.iter().any(|line| line.starts_with("coordinator init")) {
        let opening = commands("README.md").into_iter().filter(|line| line.starts_with("coordinator "));
        lines.splice(0..0, opening);
    }
    let is_agent = |line: &String| line.starts_with("site-agent --data") && !line.contains("--alone");
    let mut running = Vec::new();
    for (index, line) in lines.iter().enumerate() {
        let line = line
            .replace("study.example.org", &format!("localhost --port {}", reserve_port()))
            .replace("8080", &reserve_port().to_string());
        if line.starts_with("coordinator serve") {
            sandbox.write("study/study.toml", QUICK);
            let coordinator = sandbox.start(&line);
            coordinator.logs("listening");
            running.extend([
                coordinator,
                sandbox.start("site-agent --data south.csv --invite south.invite --next-study"),
            ]);
            if lines[index..].iter().any(is_agent) {
                continue;
            }
            sandbox.run("site-agent --data local.csv --invite north.invite");
        } else if SLOW.iter().any(|slow| line.starts_with(slow)) {
            sandbox.run(&format!("{line} --help"));
        } else {
            sandbox.run(&line);
        }
        if is_agent(&line) || line.starts_with("coordinator serve") {
            running.drain(..).for_each(|process| drop(process.succeeds()));
        }
    }
    assert!(running.is_empty() && sandbox.path("local.completed.csv").exists());
}

/// Runs the commands of a page on which the programs stay up. The site `south` approves by itself.
fn follow_standing(lines: Vec<String>) {
    let (sandbox, mut staying, mut asking) = (Sandbox::default(), Vec::new(), None);
    let (_, question) =
        blocks("docs/questions.md").into_iter().find(|(language, _)| language == "toml plan").unwrap();
    sandbox
        .write("local.csv", clinic(80, 1))
        .write("south.csv", clinic(60, 2))
        .write("review.toml", question);
    sandbox.write("any.toml", "approve = 'any'").study(QUICK, &["north", "south"]);
    let _south = sandbox.start("site-agent --data south.csv --invite south.invite --policy any.toml --stay");
    for line in lines.iter().map(|line| line.replace("8080", &reserve_port().to_string())) {
        if line.contains("--stay") {
            staying.push(sandbox.start(&line));
        } else if line.starts_with("coordinator ask") {
            eventually("the study is finished", || sandbox.path("local.report.html").exists());
            asking = Some(sandbox.start(&line));
            staying[1].logs("waits for this site's approval");
        } else {
            sandbox.run(&line);
        }
    }
    asking.unwrap().succeeds();
}

#[test]
fn every_documented_command_runs() {
    let scripts: Vec<_> =
        pages().iter().map(|page| commands(page)).filter(|lines| !lines.is_empty()).collect();
    assert!(scripts.len() >= 5);
    for lines in scripts {
        (if lines[0].contains("--stay") { follow_standing } else { follow })(lines);
    }
}

/// Runs the manual's analysis of draws in this `language`, with the program that the `variable` names, and checks its slope.
fn analyse(language: &str, variable: &str) {
    let sandbox = Sandbox::default();
    // To pandas, the category "None" would be a missing value.
    let rows = table("height,weight,age,drug", 300, 1, |row, dice| {
        let (weight, age) = (70.0 + 10.0 * dice.normal(), 20 + dice.below(60));
        let height = 100.0 + weight + 3.0 * dice.normal();
        format!(
            "{height:.1},{},{age},{}",
            dice.or_missing(0.2, format!("{weight:.1}")),
            ["None", "Statin"][row % 2]
        )
    });
    sandbox.write("local.csv", rows).write("plan.toml", "training = { rounds = 5, refits = 3 }");
    sandbox.run("site-agent --data local.csv --alone --plan plan.toml");
    sandbox.run(
        "site-agent impute --model local.alone/model.safetensors --data local.csv --out long.csv --draws 3",
    );
    let (_, script) = blocks("docs/analysis.md").into_iter().find(|(tag, _)| tag == language).unwrap();
    let mut command = std::process::Command::new(std::env::var(variable).unwrap());
    let done = command.arg("script").current_dir(sandbox.write("script", script).path("")).output().unwrap();
    let printed = String::from_utf8_lossy(&done.stdout);
    assert!(done.status.success() && printed.contains("Statin"), "{done:?}");
    let after_the_name = printed.split_whitespace().skip_while(|&word| word != "weight").nth(1);
    assert!((after_the_name.unwrap().parse::<f64>().unwrap() - 1.0).abs() < 0.1, "{printed}");
}

#[test]
#[cfg_attr(not(python), ignore = "set HTREE_PYTHON to a Python that has pandas and statsmodels")]
fn the_python_analysis_runs() {
    analyse("python", "HTREE_PYTHON");
}

#[test]
#[cfg_attr(not(rscript), ignore = "set HTREE_RSCRIPT to an Rscript that has mice")]
fn the_r_analysis_runs() {
    analyse("r", "HTREE_RSCRIPT");
}

#[test]
fn every_documented_setting_parses() {
    let (sandbox, mut kinds) = (Sandbox::default(), std::collections::BTreeSet::new());
    sandbox.write("local.csv", clinic(30, 1).replace("height", "Stature"));
    for (language, text) in
        pages().iter().flat_map(|page| blocks(page)).filter(|(language, _)| language.starts_with("toml"))
    {
        // A block says whether it is a plan, a policy or a site's settings.
        let flag = language.trim_start_matches("toml ").to_owned();
        sandbox
            .write("block.toml", text)
            .run(&format!("site-agent check --data local.csv --{flag} block.toml"));
        kinds.insert(flag);
    }
    assert_eq!(kinds.len(), 3);
}

#[test]
fn the_reference_has_every_key_of_the_plan_and_the_policys_defaults() {
    let (reference, plan) =
        (repository_text("docs/reference.md"), serde_json::to_value(Plan::default()).unwrap());
    let sections = ["model", "training", "federation"].map(|section| &plan[section]);
    for key in sections.into_iter().chain([&plan]).flat_map(|table| table.as_object().unwrap().keys()) {
        assert!(
            [format!("`{key}`"), format!("[{key}]"), format!("\n{key} =")]
                .iter()
                .any(|form| reference.contains(form)),
            "{key}"
        );
    }
    let (_, policy) =
        blocks("docs/reference.md").into_iter().find(|(language, _)| language == "toml policy").unwrap();
    let sandbox = Sandbox::default();
    assert_eq!(
        Policy::load(Some(&sandbox.write("policy.toml", policy).path("policy.toml"))).unwrap(),
        Policy::default()
    );
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    for page in pages() {
        let text = repository_text(&page);
        for link in text
            .split("](")
            .skip(1)
            .map(|rest| rest.split(')').next().unwrap())
            .filter(|link| !link.starts_with("http"))
        {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target =
                if file.is_empty() { repository(&page) } else { repository(&page).with_file_name(file) };
            assert!(target.exists(), "{page}: {link}");
            let has_heading = || {
                // An anchor lacks its heading's punctuation.
                let text = std::fs::read_to_string(&target).unwrap().to_lowercase().replace(['.', '\''], "");
                text.contains(&format!("# {}\n", heading.replace('-', " ")))
            };
            assert!(heading.is_empty() || has_heading(), "{page}: {link}");
        }
    }
}
