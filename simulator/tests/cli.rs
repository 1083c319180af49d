//! The command describes itself. Having a test here also makes `cargo test` build the program.

#[test]
fn help_has_examples_and_version_names_the_release() {
    let run = |flag| {
        String::from_utf8(
            std::process::Command::new(env!("CARGO_BIN_EXE_simulator")).arg(flag).output().unwrap().stdout,
        )
        .unwrap()
    };
    assert!(run("--help").contains("Examples:\n  simulator "));
    assert_eq!(run("--version").trim(), concat!("simulator ", env!("CARGO_PKG_VERSION")));
}
