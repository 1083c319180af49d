//! The two reports and the status page.

use std::process::Command;

use htree_tests::{Proxy, QUICK, Running, Sandbox, clinic, eventually, http, reserve_port, table};

const SCRIPT: &str = "<script>document.title=1</script>";
const IMAGE: &str = "<img src=x onerror=alert(1)>";

/// A study in which a column and a category are named like markup. Returns its ports for sites and for the page, its
/// coordinator, which waits for `b`, and the agent of `a`.
fn study(rounds: u32) -> (Sandbox, [u16; 2], Running, Running) {
    let (sandbox, port) = (Sandbox::default(), reserve_port());
    for (site, seed) in [("a", 1), ("b", 2)] {
        sandbox.write(
            &format!("{site}.csv"),
            clinic(200, seed).replace("height", SCRIPT).replace(",M,", &format!(",{IMAGE},")),
        );
    }
    let regression = format!("[[regression]]\noutcome = \"sex\"\nterms = [{SCRIPT:?}]");
    let study_port = sandbox.study(&format!("name = 'Hearts & minds'\ngold.weight = \"reported\"\nmodel.width = 16\ntraining = {{ rounds = {rounds}, refits = 2 }}\n{regression}"), &["a", "b"]);
    let (coordinator, a) =
        (sandbox.start(&format!("coordinator serve study --http {port}")), sandbox.agent("a"));
    eventually("a is shown as ready", || http(port, "GET /").contains("ready; certificate"));
    (sandbox, [study_port, port], coordinator, a)
}

#[track_caller]
fn assert_harmless(page: &str) {
    let escaped = SCRIPT.replace('<', "&lt;").replace('>', "&gt;");
    assert!(page.contains(&escaped), "{page}");
    // The only links are those that save a figure.
    let mut parts = page.split("href=\"data:image/svg+xml;base64,");
    let page =
        String::from_iter(parts.next().into_iter().chain(parts.map(|part| part.split_once('"').unwrap().1)));
    assert!(
        ["<script", "<img", "<link", "href=", "url(", "NaN"].iter().all(|word| !page.contains(word)),
        "{page}"
    );
}

#[test]
fn the_status_page_is_live_and_read_only_and_has_metrics() {
    let (sandbox, [study_port, port], coordinator, _a) = study(1_000_000);
    coordinator.logs(&format!("http://127.0.0.1:{port}/"));
    assert!(
        http(port, "GET /").contains("waiting for b (not connected)")
            && http(port, "GET /healthz").ends_with("ok\n")
    );
    let second_port = reserve_port();
    let onlooker = sandbox.start(&format!("coordinator status study --http {second_port}"));
    onlooker.logs("the status page stays");
    for metrics in [port, second_port].map(|port| http(port, "GET /metrics")) {
        assert!(
            metrics.contains("htree_site_present{site=\"a\"} 1")
                && metrics.contains("htree_site_present{site=\"b\"} 0"),
            "{metrics}"
        );
    }
    assert!(http(port, "POST /").contains(" 405 ") && http(port, "GET /ca.key").contains(" 404 "));

    // The time left is known once the coordinator has shown two different rounds.
    let (proxy, variable) = Proxy::to(study_port);
    proxy.hold();
    let b = sandbox.start(&format!("{variable} site-agent --data b.csv --invite b.invite --verbose"));
    for round in [1, 5] {
        proxy.run_until(&b, &format!("round={round} "));
        eventually("the round is shown", || http(port, "GET /").contains(&format!(">{round} of 1000000<")));
    }
    assert!(http(port, "GET /metrics").contains("\nhtree_training_left_seconds"));
    let page = http(port, "GET /");
    assert!(page.contains("<b>training</b>") && page.contains("The held-out loss in each round"), "{page}");
    assert_harmless(&page);
    sandbox.refuses("coordinator serve study --http everywhere", &["give a port"]);
}

#[test]
fn the_reports_open_with_a_verdict_and_escape_every_name() {
    let (sandbox, _, coordinator, a) = study(8);
    let [_, a, _] = [coordinator, a, sandbox.agent("b")].map(Running::succeeds);
    let (site, study) = (sandbox.text("a.report.html"), sandbox.text("study/report.html"));
    let filled = a.stdout.split("200 rows: ").nth(1).unwrap().split(' ').next().unwrap();
    for words in [
        &format!("The model filled {filled} cells in 2 columns"),
        "The pattern of gaps",
        "As corrected",
        "Site a, in the study Hearts &amp; minds; 20",
        "What joining brought",
        "gold of reported",
        "passed through: identifier",
        "trained by federated averaging with secure aggregation on 400 rows at 2 sites for 8 rounds",
        "Coverage of",
        "&lt;img",
    ] {
        assert!(site.contains(words), "{words}");
    }
    for words in [
        "less error than reported as recorded",
        "took part throughout",
        "The held-out loss",
        "gold.weight",
        "training.learning_rate",
        "Gaps by column",
        "Hearts &amp; minds",
        "logistic regression of sex = ",
    ] {
        assert!(study.contains(words), "{words}");
    }
    [site, study].iter().for_each(|page| assert_harmless(page));
}

#[test]
fn the_verdict_names_a_column_that_nothing_predicts_and_categories_get_a_confusion_matrix() {
    let rows = table("gold,seen,x,twin,noise", 900, 1, |row, dice| {
        let (truth, x, noise) = (dice.chance(0.5), dice.normal(), dice.normal());
        let (gold, seen) =
            (if row < 300 { truth.to_string() } else { String::new() }, truth != (row % 10 == 0));
        format!(
            "{gold},{seen},{x:.2},{},{}",
            dice.or_missing(0.2, format!("{:.1}", 2.0 * x)),
            dice.or_missing(0.2, format!("{noise:.2}"))
        )
    });
    let sandbox = Sandbox::default();
    sandbox
        .write("a.csv", rows)
        .write("plan.toml", "gold.gold = \"seen\"\ntraining.rounds = 5")
        .run("site-agent --data a.csv --alone --plan plan.toml");
    let page = sandbox.text("a.report.html");
    assert!(page.contains("hardly better than the mean or the commonest label: noise."), "{page}");
    let agreed = page
        .split("<td class=\"agreed\">")
        .skip(1)
        .take(2)
        .map(|rest| rest.split('<').next().unwrap().parse::<u32>().unwrap());
    assert_eq!(agreed.sum::<u32>(), 270);
}

#[test]
#[cfg_attr(not(chromium), ignore = "set HTREE_CHROMIUM to the browser's program")]
fn chromium_shows_markup_in_names_as_text() {
    let (sandbox, [_, port], coordinator, a) = study(8);
    let shown = |address: String| {
        let browser = Command::new(std::env::var("HTREE_CHROMIUM").unwrap())
            .args([
                "--headless",
                "--no-sandbox",
                "--disable-gpu",
                "--disable-background-networking",
                "--no-proxy-server",
            ])
            .args(["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--dump-dom", &address])
            .arg(format!("--user-data-dir={}", sandbox.path("browser").display()))
            .output();
        String::from_utf8(browser.unwrap().stdout).unwrap()
    };
    let status = shown(format!("http://127.0.0.1:{port}/"));
    assert!(status.contains("<title>Study status</title>"), "{status}");
    assert_harmless(&status);
    drop([coordinator, a, sandbox.agent("b")].map(Running::succeeds));
    for (file, title) in [("a.report.html", "Report on a.csv"), ("study/report.html", "Study report")] {
        let page = shown(format!("file://{}", sandbox.path(file).display()));
        assert!(page.contains(&format!("<title>{title}</title>")) && page.contains("<svg"), "{page}");
        assert_harmless(&page);
    }
}

/// Two kinds of patient, who differ in `x` and in `ward`. `twin` follows `y`, `same` never varies, and `lab` is
/// recorded in the first so many rows.
fn two_kinds(rows: usize, seed: u64, tested: usize) -> String {
    table("x,y,twin,ward,same,lab,age", rows, seed, |row, dice| {
        let (is_high, y) = (dice.chance(0.3), dice.normal());
        let (x, twin) =
            (f64::from(is_high) * 9.0 + dice.normal(), format!("{:.2}", y.abs() + 0.1 * dice.normal()));
        let ward = if is_high != dice.chance(0.15) { "icu" } else { "general" };
        let (lab, age) = (
            if row < tested { format!("{:.2}", 2.0 * y) } else { String::new() },
            if row % 9 == 0 { 999 } else { 30 + dice.below(50) },
        );
        format!("{x:.2},{y:.2},{},{ward},{},{lab},{age}", dice.or_missing(0.2, twin), dice.or_missing(0.2, 7))
    })
}

#[test]
fn subgroups_are_described_by_their_columns() {
    let sandbox = Sandbox::default();
    for (seed, name) in [(1, "a.csv"), (2, "b.csv")] {
        let rows = table("x,y,ward", 500, seed, |_, dice| {
            let is_high = dice.chance(0.2);
            let ward = if dice.chance(if is_high { 0.6 } else { 0.25 }) { "icu" } else { "general" };
            format!("{:.2},{:.2},{ward}", f64::from(is_high) * 9.0 + dice.normal(), dice.normal())
        });
        sandbox.write(name, rows);
    }
    sandbox
        .write("plan.toml", "training.rounds = 10")
        .run("simulator run --out out --plan plan.toml a.csv b.csv");
    for page in ["out/a.report.html", "out/report.html"].map(|name| sandbox.text(name)) {
        assert!(page.contains("higher x (") && page.contains("ward is more often icu ("), "{page}");
        assert!(
            !page.contains("fork") && page.find("For specialists").unwrap() < page.find("branch 1").unwrap()
        );
    }
}

#[test]
fn a_site_is_judged_on_its_own_cells() {
    let sandbox = Sandbox::default();
    sandbox
        .write("a.csv", two_kinds(900, 1, 900))
        .write("b.csv", two_kinds(400, 2, 4))
        .write("c.csv", two_kinds(25, 3, 25));
    sandbox
        .write("plan.toml", "training.rounds = 10")
        .run("simulator run --out out --plan plan.toml --mark a.csv b.csv c.csv");
    let [a, b, c, study] =
        ["a.report", "b.report", "c.report", "report"].map(|name| sandbox.text(&format!("out/{name}.html")));
    assert!(
        a.contains(" with the study and ")
            && c.contains("too few held-out numbers")
            && !c.contains(" with the study and ")
    );
    assert!(
        b.contains("Too few values could be checked to tell: lab.")
            && !a.contains("same.")
            && a.contains(">constant<"),
        "{b}"
    );
    let figures = sandbox.json("out/a.evaluation.json");
    let columns = figures["site"]["columns"].as_array().unwrap();
    let numeric = Vec::from_iter(columns.iter().filter(|column| column["column"] != "ward"));
    assert!(numeric.len() >= 4, "{columns:?}");
    assert!(numeric.iter().all(|column| column["alone"].is_f64() && column["alone"] != column["error"]));
    assert!((figures["gaps"]["lab"].as_f64().unwrap() - 400.0 / 1325.0).abs() < 1e-6);
    assert!(a.contains("a code for missing?") && study.contains("a has a code that may mean missing"));

    let (given, completed) = (sandbox.sheet("a.csv"), sandbox.sheet("out/a.completed.csv"));
    let marks =
        Vec::from_iter(given.column("twin").iter().map(|cell| if cell.is_empty() { "1" } else { "0" }));
    assert!(
        completed.column("twin.filled") == marks
            && sandbox
                .text("out/a.completed.csv")
                .starts_with("x,y,twin,twin.filled,ward,same,same.filled,lab,")
    );
    sandbox.run("site-agent impute --model out/model.safetensors --data a.csv --out new.csv --mark --spread");
    assert!(
        sandbox.sheet("new.csv").column("twin.filled") == marks
            && sandbox.text("new.csv").contains("twin.hi90,twin.filled,")
    );
}

#[test]
fn the_page_of_a_finished_study_can_be_served_and_both_ends_name_the_authority() {
    let (sandbox, port) = (Sandbox::default(), reserve_port());
    sandbox.write("a.csv", clinic(60, 1)).write("b.csv", clinic(60, 2)).write("plan.toml", QUICK);
    let made =
        sandbox.run(&format!("coordinator init study --port {} --plan plan.toml", reserve_port())).stdout;
    let fingerprint = &made.split("fingerprint: ").nth(1).unwrap()[..64];
    let invited = ["a", "b"].map(|site| sandbox.run(&format!("coordinator invite study {site}")).stdout);
    assert!(invited[0].contains(fingerprint) && invited[0].contains("within 14 days"));
    let show = || {
        let page = sandbox.start(&format!("coordinator status study --http {port}"));
        eventually("the page is up", || http(port, "GET /").contains("enrolling"));
        page
    };
    // The page tries the folder's lock now and then, so none runs while the coordinator starts.
    drop(show());
    let (coordinator, page) = (sandbox.serve(), show());
    let [_, a, _] = [coordinator, sandbox.agent("a"), sandbox.agent("b")].map(Running::succeeds);
    assert!(
        a.stderr.contains(fingerprint)
            && sandbox.run("coordinator status study").stdout.contains(fingerprint)
    );
    eventually("the page shows the end", || http(port, "GET /").contains("<title>Study report"));
    assert!(
        http(port, "GET /").contains("The held-out loss") && http(port, "GET /metrics").contains("finished")
    );
    page.signal("TERM");
    page.succeeds();
}
