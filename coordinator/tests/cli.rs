//! The command describes itself. Having a test here also makes `cargo test` build the program.

#[test]
fn help_version_and_completions_are_printed() {
    let run = |words: &str| {
        String::from_utf8(
            std::process::Command::new(env!("CARGO_BIN_EXE_coordinator"))
                .args(words.split(' '))
                .output()
                .unwrap()
                .stdout,
        )
        .unwrap()
    };
    assert!(run("--help").contains("Examples:\n  coordinator "));
    assert!(run("completions bash").contains("--json-logs"));
    assert_eq!(run("--version").trim(), concat!("coordinator ", env!("CARGO_PKG_VERSION")));
}
