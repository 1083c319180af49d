//! A fresh folder in which the real programs run.

use std::fs;
use std::io::{Read, Seek};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use crate::Sheet;

/// Only ends a test that hangs; nothing is timed.
const HANG: Duration = Duration::from_secs(180);

/// Polls until `condition` holds.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < HANG, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

pub struct Sandbox(tempfile::TempDir);

/// A process, which is killed when this is dropped.
pub struct Running {
    line: String,
    child: Child,
    output: [fs::File; 2],
}

#[derive(Debug)]
pub struct Finished {
    pub line: String,
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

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
    pub fn json(&self, name: &str) -> serde_json::Value {
        serde_json::from_slice(&self.read(name)).unwrap()
    }

    /// Starts a command line, split at spaces. `NAME=value` words before the program set variables.
    pub fn start(&self, line: &str) -> Running {
        self.start_words(&line.split_whitespace().map(String::from).collect::<Vec<_>>())
    }

    /// The same, after a shell command that sets a limit or the umask.
    pub fn start_after(&self, setting: &str, line: &str) -> Running {
        self.start_words(&["sh".into(), "-c".into(), format!("{setting} && exec {line}")])
    }

    /// The same, for words that may hold spaces.
    pub fn start_words(&self, words: &[String]) -> Running {
        let line = words.join(" ");
        let (variables, words) = words.split_at(words.iter().position(|word| !word.contains('=')).unwrap());
        // `cargo test` on the workspace builds the programs one folder above the test.
        let programs = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().to_owned();
        let output = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        let mut command =
            Command::new(if words[0] == "sh" { "/bin/sh".into() } else { programs.join(&words[0]) });
        command
            .args(&words[1..])
            .current_dir(self.0.path())
            .env_clear()
            .env("PATH", programs)
            .envs(variables.iter().filter_map(|word| word.split_once('=')));
        command.stdin(Stdio::null()).stdout(output[0].reopen().unwrap()).stderr(output[1].reopen().unwrap());
        Running {
            line,
            child: command.spawn().expect("run `cargo test` on the whole workspace"),
            output: output.map(|file| file.into_file()),
        }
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

    /// Makes the folder `study` with a free port, and `SITE.invite` for each site. Returns the port.
    pub fn study(&self, plan: &str, sites: &[&str]) -> u16 {
        let port = crate::free_port();
        self.write("plan.toml", plan).run(&format!("coordinator init study --port {port} --plan plan.toml"));
        sites.iter().for_each(|site| drop(self.run(&format!("coordinator invite study {site}"))));
        port
    }

    /// Starts the agent of `SITE.csv` with its invite.
    pub fn agent(&self, site: &str) -> Running {
        self.start(&format!("site-agent --data {site}.csv --invite {site}.invite"))
    }

    pub fn status(&self) -> serde_json::Value {
        serde_json::from_str(&self.run("coordinator status study --json").stdout).unwrap()
    }
}

impl Running {
    fn output(&self, stream: usize) -> String {
        let (mut file, mut text) = (&self.output[stream], Vec::new());
        file.rewind().and_then(|()| file.read_to_end(&mut text)).unwrap();
        String::from_utf8_lossy(&text).into_owned()
    }

    /// Waits until the process has logged `words`.
    #[track_caller]
    pub fn logs(&self, words: &str) {
        eventually(&format!("`{}` logs {words:?}", self.line), || self.output(1).contains(words));
    }

    /// SIGKILL.
    pub fn kill(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn signal(&self, signal: &str) {
        assert!(
            Command::new("sh")
                .args(["-c", &format!("kill -{signal} {}", self.child.id())])
                .status()
                .unwrap()
                .success()
        );
    }

    #[track_caller]
    pub fn finish(mut self) -> Finished {
        eventually(&format!("`{}` ends", self.line), || self.has_ended());
        Finished {
            line: self.line.clone(),
            code: self.child.wait().unwrap().code(),
            stdout: self.output(0),
            stderr: self.output(1),
        }
    }

    #[track_caller]
    pub fn succeeds(self) -> Finished {
        let finished = self.finish();
        assert_eq!(finished.code, Some(0), "{finished:#?}");
        finished
    }

    #[track_caller]
    pub fn fails(self, code: i32, words: &[&str]) -> Finished {
        let finished = self.finish();
        assert!(
            finished.code == Some(code) && words.iter().all(|word| finished.stderr.contains(word)),
            "expected {code} and {words:?}: {finished:#?}"
        );
        finished
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("`{}` logged:\n{}", self.line, self.output(1));
        }
        self.kill();
    }
}
