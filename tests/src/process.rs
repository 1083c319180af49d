//! A running program, its log, and waiting for either.

use std::cell::RefCell;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tempfile::NamedTempFile;

/// How long a wait lasts before the test is taken to hang. No test relies on it to pass.
pub const HANG: Duration = Duration::from_secs(900);
const POLL_EVERY: Duration = Duration::from_millis(5);

/// Polls until `condition` holds. It must go on holding once it does, or a slow machine could miss it.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < HANG, "gave up waiting until {what}");
        std::thread::sleep(POLL_EVERY);
    }
}

/// What a process has written to one of its streams so far. Clones read the same stream.
#[derive(Clone)]
pub struct Output(Arc<NamedTempFile>);

impl Output {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.0.path()).unwrap()).into_owned()
    }
}

/// A process, which is killed when this is dropped.
pub struct Running {
    line: String,
    child: RefCell<Child>,
    stdout: Output,
    pub stderr: Output,
}

/// The command line, the exit code and the output of a process that has ended.
#[derive(Debug)]
pub struct Finished {
    pub line: String,
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Running {
    /// Starts `command`, which failures will call `line`.
    pub(crate) fn start(line: String, command: &mut Command) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| Output(Arc::new(NamedTempFile::new().unwrap())));
        command.stdin(Stdio::null()).stdout(stdout.0.reopen().unwrap()).stderr(stderr.0.reopen().unwrap());
        let child = command.spawn().expect("run `cargo test` on the whole workspace");
        Self { line, child: child.into(), stdout, stderr }
    }

    /// Waits until the process has logged `words`, and fails if it ends without.
    #[track_caller]
    pub fn logs(&self, words: &str) {
        let has_logged = || self.stderr.text().contains(words);
        eventually(&format!("`{}` logs {words:?}", self.line), || has_logged() || self.has_ended());
        assert!(has_logged(), "`{}` ended without logging {words:?}", self.line);
    }

    /// Ends the process with SIGKILL.
    pub fn kill(&mut self) {
        let child = self.child.get_mut();
        let _ = (child.kill(), child.wait());
    }

    pub fn has_ended(&self) -> bool {
        self.child.borrow_mut().try_wait().unwrap().is_some()
    }

    /// Sends the signal of this name, such as `TERM`.
    pub fn signal(&self, signal: &str) {
        let line = format!("kill -{signal} {}", self.child.borrow().id());
        assert!(Command::new("sh").args(["-c", &line]).status().unwrap().success());
    }

    /// Waits until the process has ended.
    #[track_caller]
    pub fn finish(mut self) -> Finished {
        eventually(&format!("`{}` ends", self.line), || self.has_ended());
        Finished {
            line: self.line.clone(),
            code: self.child.get_mut().wait().unwrap().code(),
            stdout: self.stdout.text(),
            stderr: self.stderr.text(),
        }
    }

    /// Waits for the process, which must exit with code 0.
    #[track_caller]
    pub fn succeeds(self) -> Finished {
        let finished = self.finish();
        assert_eq!(finished.code, Some(0), "{finished:#?}");
        finished
    }

    /// Waits for the process, which must exit with `code` and log all of `words`.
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
            eprintln!("`{}` logged:\n{}", self.line, self.stderr.text());
        }
        self.kill();
    }
}
