//! The two reports and the status page.

use std::process::Command;

use htree_tests::{Running, Sandbox, clinic, eventually, free_port, http, table};

const SCRIPT: &str = "<script>document.title=1</script>";
const IMAGE: &str = "<img src=x onerror=alert(1)>";

/// A study in which a column and a label are named like markup, and its coordinator, which waits for `b`.
fn study(rounds: u32) -> (Sandbox, u16, Running, Running) {
    let (sandbox, port) = (Sandbox::default(), free_port());
    for (site, seed) in [("a", 1), ("b", 2)] {
        sandbox.write(
            &format!("{site}.csv"),
            clinic(200, seed).replace("height", SCRIPT).replace(",M,", &format!(",{IMAGE},")),
        );
    }
    let regression = format!("[[regression]]\noutcome = \"sex\"\nterms = [{SCRIPT:?}]");
    sandbox.study(&format!("gold.weight = \"reported\"\nmodel.width = 16\ntraining = {{ rounds = {rounds}, refits = 2 }}\n{regression}"), &["a", "b"]);
    let (coordinator, a) =
        (sandbox.start(&format!("coordinator serve study --http {port}")), sandbox.agent("a"));
    eventually("a is shown as ready", || http(port, "GET /").contains("ready; certificate"));
    (sandbox, port, coordinator, a)
}

#[track_caller]
fn assert_harmless(page: &str) {
    let escaped = SCRIPT.replace('<', "&lt;").replace('>', "&gt;");
    assert!(page.contains(&escaped), "{page}");
    assert!(
        ["<script", "<img", "<link", "href=", "url(", "NaN"].iter().all(|word| !page.contains(word)),
        "{page}"
    );
}

#[test]
fn the_status_page_is_live_and_read_only_and_has_metrics() {
    let (sandbox, port, coordinator, _a) = study(1_000_000);
    coordinator.logs(&format!("http://127.0.0.1:{port}/"));
    assert!(
        http(port, "GET /").contains("waiting for b (not connected)")
            && http(port, "GET /healthz").ends_with("ok\n")
    );
    let metrics = http(port, "GET /metrics");
    assert!(
        metrics.contains("htree_site_present{site=\"a\"} 1")
            && metrics.contains("htree_site_present{site=\"b\"} 0"),
        "{metrics}"
    );
    assert!(http(port, "POST /").contains(" 405 ") && http(port, "GET /ca.key").contains(" 404 "));

    let _b = sandbox.agent("b");
    eventually("the time left is known", || {
        http(port, "GET /metrics").contains("\nhtree_training_left_seconds")
    });
    let page = http(port, "GET /");
    assert!(
        page.contains("<b>training</b>")
            && page.contains(" of 1000000")
            && page.contains("The held-out loss in each round")
    );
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
        "logistic regression of sex = ",
    ] {
        assert!(study.contains(words), "{words}");
    }
    [site, study].iter().for_each(|page| assert_harmless(page));
}

#[test]
fn the_verdict_names_a_column_that_nothing_predicts_and_labels_get_a_confusion_matrix() {
    let rows = table("gold,seen,x,twin,noise", 900, 1, |row, dice| {
        let (truth, x, noise) = (dice.chance(0.5), dice.normal(), dice.normal());
        let (gold, seen) =
            (if row < 300 { truth.to_string() } else { String::new() }, truth != (row % 10 == 0));
        format!(
            "{gold},{seen},{x:.2},{},{}",
            dice.gappy(0.2, format!("{:.1}", 2.0 * x)),
            dice.gappy(0.2, format!("{noise:.2}"))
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
    let (sandbox, port, coordinator, a) = study(8);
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
