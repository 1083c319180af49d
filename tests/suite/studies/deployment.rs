//! Whole studies from the very command lines under `deploy/`, with a folder for each container.

use std::os::unix::fs::symlink;

use htree_tests::{QUICK, Running, Sandbox, clinic, eventually, http, repository_text, reserve_port};

/// The words of each `command:` in a YAML file, moved to loopback. Those lines are JSON too.
fn commands(file: &str, [port, http]: [u16; 2]) -> Vec<Vec<String>> {
    let text = repository_text(file)
        .replace("$$", "$")
        .replace("--host coordinator", "--host localhost")
        .replace("study.example.org", "localhost")
        .replace("7443", &port.to_string())
        .replace("0.0.0.0:8080", &format!("127.0.0.1:{http}"));
    text.lines()
        .filter_map(|line| line.trim().strip_prefix("command: "))
        .map(|words| serde_json::from_str(words).unwrap())
        .collect()
}

fn container(folders: &[&str]) -> Sandbox {
    let sandbox = Sandbox::default();
    folders.iter().for_each(|folder| std::fs::create_dir(sandbox.path(folder)).unwrap());
    sandbox
}

/// Sets the study up with a faulty plan, and again with the mended one, and serves it.
fn operator(commands: &[Vec<String>], probed: u16) -> (Sandbox, Running) {
    let operator = container(&["study", "invites", "plan"]);
    let mut setup = commands[0].clone();
    setup[2].insert_str(0, "PATH=$PATH:/bin:/usr/bin; ");
    operator.write("plan/study.toml", "mistyped = 1").start_words(&setup).succeeds();
    operator.start_words(&commands[1]).fails(2, &["mistyped"]);
    operator.write("plan/study.toml", QUICK).start_words(&setup).succeeds();
    let coordinator = operator.start_words(&commands[1]);
    eventually("the probe passes", || http(probed, "GET /healthz").contains("200 OK"));
    (operator, coordinator)
}

/// Waits until every site has completed its table in its `folder`, has them answer a question, and stops all programs.
fn assert_serves((coordinator, operator): (Running, &Sandbox), sites: Vec<(Running, Sandbox)>, folder: &str) {
    let await_file =
        |site: &Sandbox, name: &str| eventually(name, || site.path(&format!("{folder}{name}")).exists());
    for (_, site) in &sites {
        await_file(site, "local.report.html");
        assert!(
            site.sheet(&format!("{folder}local.completed.csv"))
                .column("weight")
                .iter()
                .all(|cell| !cell.is_empty())
        );
    }
    let asking = operator
        .write("review.toml", "[[regression]]\noutcome = 'reported'\nterms = ['age']")
        .start("coordinator ask study review.toml");
    for (agent, site) in &sites {
        agent.logs("waits for this site's approval");
        site.run(&format!("site-agent approve {folder}local.state review"));
    }
    asking.succeeds();
    sites.iter().for_each(|(_, site)| await_file(site, "local.answers/review/report.html"));
    for process in sites.into_iter().map(|(agent, site)| (agent, Some(site))).chain([(coordinator, None)]) {
        process.0.signal("TERM");
        process.0.succeeds();
    }
}

#[test]
fn the_compose_file_runs_a_study_of_three_sites() {
    let ports = [reserve_port(), reserve_port()];
    let commands = commands("deploy/compose.yaml", ports);
    let (operator, coordinator) = operator(&commands, ports[1]);
    let site = |(seed, command): (u64, &Vec<String>)| {
        let site = container(&["site"]);
        symlink(operator.path("invites"), site.path("invites")).unwrap();
        (site.write("site/local.csv", clinic(50, seed)).start_words(command), site)
    };
    assert_eq!(commands.len(), 2 + 3);
    assert_serves((coordinator, &operator), (1..).zip(&commands[2..]).map(site).collect(), "site/");
}

#[test]
fn the_kubernetes_jobs_run_a_study() {
    let ports = [reserve_port(), reserve_port()];
    let (operator, coordinator) = operator(&commands("deploy/kubernetes/coordinator.yaml", ports), ports[1]);
    let site = |(seed, name)| {
        let site = container(&["site", "invites", "policy"]);
        site.write("invites/site.invite", operator.read(&format!("study/{name}.invite")));
        site.write("policy/policy.toml", "").write("site/local.csv", clinic(50, seed));
        (site.start_words(&commands("deploy/kubernetes/site-agent.yaml", ports)[0]), site)
    };
    assert_serves((coordinator, &operator), [(1, "north"), (2, "south")].map(site).into(), "site/");
}

#[test]
fn the_systemd_units_run_a_study() {
    let start = |machine: &Sandbox, unit: &str| {
        let unit = repository_text(&format!("deploy/systemd/htree-{unit}.service"));
        let line = unit.lines().find_map(|line| line.strip_prefix("ExecStart=/usr/local/bin/")).unwrap();
        machine.start(&line.replace("/var/lib/htree/", ""))
    };
    let operator = Sandbox::default();
    operator.study(QUICK, &["a", "b"]);
    let site = |(seed, name)| {
        let site = Sandbox::default();
        site.write("site.invite", operator.read(&format!("{name}.invite")))
            .write("local.csv", clinic(50, seed));
        (start(&site, "site-agent"), site)
    };
    assert_serves((start(&operator, "coordinator"), &operator), [(1, "a"), (2, "b")].map(site).into(), "");
}
