//! A fresh folder in which the real programs run.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;

use crate::network::reserve_port;
use crate::process::{Finished, Running};
use crate::sheet::Sheet;

/// A temporary folder. File names and command lines are relative to it.
pub struct Sandbox(tempfile::TempDir);

impl Default for Sandbox {
    fn default() -> Self {
        Self(tempfile::tempdir().unwrap())
    }
}

impl Sandbox {
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        fs::write(self.path(name), content).unwrap();
        self
    }

    #[track_caller]
    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).expect(name)
    }

    #[track_caller]
    pub fn text(&self, name: &str) -> String {
        String::from_utf8(self.read(name)).unwrap()
    }

    #[track_caller]
    pub fn sheet(&self, name: &str) -> Sheet {
        Sheet::parse(&self.text(name))
    }

    #[track_caller]
    pub fn json(&self, name: &str) -> Value {
        serde_json::from_slice(&self.read(name)).unwrap()
    }

    /// Starts a command line, split at spaces. `NAME=value` words before the program set variables.
    pub fn start(&self, line: &str) -> Running {
        self.start_words(&line.split_whitespace().map(String::from).collect::<Vec<_>>())
    }

    /// Starts a command line after a shell command that sets a limit or the umask.
    pub fn start_after(&self, setting: &str, line: &str) -> Running {
        self.start_words(&["sh".into(), "-c".into(), format!("{setting} && exec {line}")])
    }

    /// Starts a command line whose words may hold spaces.
    pub fn start_words(&self, words: &[String]) -> Running {
        let line = words.join(" ");
        let (variables, words) = words.split_at(words.iter().position(|word| !word.contains('=')).unwrap());
        // `cargo test` on the workspace builds the programs one folder above the test.
        let programs = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().to_owned();
        let mut command =
            Command::new(if words[0] == "sh" { "/bin/sh".into() } else { programs.join(&words[0]) });
        command
            .args(&words[1..])
            .current_dir(self.0.path())
            .env_clear()
            .env("PATH", programs)
            .envs(variables.iter().filter_map(|word| word.split_once('=')));
        Running::start(line, &mut command)
    }

    /// Runs a command line that must succeed.
    #[track_caller]
    pub fn run(&self, line: &str) -> Finished {
        self.start(line).succeeds()
    }

    /// Runs a command line that must exit with code 2 and say all of `words`.
    #[track_caller]
    pub fn refuses(&self, line: &str, words: &[&str]) {
        self.start(line).fails(2, words);
    }

    /// Makes the folder `study` with a port of its own, and `SITE.invite` for each site. Returns the port.
    pub fn study(&self, plan: &str, sites: &[&str]) -> u16 {
        let port = reserve_port();
        self.write("plan.toml", plan).run(&format!("coordinator init study --port {port} --plan plan.toml"));
        sites.iter().for_each(|site| drop(self.run(&format!("coordinator invite study {site}"))));
        port
    }

    /// Starts the coordinator of `study`, and waits until it holds the folder's lock. Until then, `coordinator status`
    /// could take that lock from under it.
    #[track_caller]
    pub fn serve(&self) -> Running {
        let coordinator = self.start("coordinator serve study");
        coordinator.logs("listening");
        coordinator
    }

    /// Starts the agent of `SITE.csv` with its invite.
    pub fn agent(&self, site: &str) -> Running {
        self.start(&format!("site-agent --data {site}.csv --invite {site}.invite"))
    }

    /// The entries of one kind in the audit log of `folder`, without a last line that is still being written.
    pub fn audit_entries(&self, folder: &str, kind: &str) -> Vec<Value> {
        let log = fs::read_to_string(self.path(folder).join("audit.jsonl")).unwrap_or_default();
        let lines = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        let entries = lines.map(|line| serde_json::from_str::<Value>(line).unwrap());
        entries.filter(|entry| entry["kind"] == kind).collect()
    }

    /// What `coordinator status --json` says of `study`.
    pub fn status(&self) -> Value {
        serde_json::from_str(&self.run("coordinator status study --json").stdout).unwrap()
    }
}
