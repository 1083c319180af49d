//! Some tests need what not every machine has, and are ignored unless a variable names it.

fn main() {
    for (variable, flag) in [
        ("HTREE_DATA", "real_data"),
        ("HTREE_CHROMIUM", "chromium"),
        ("HTREE_PYTHON", "python"),
        ("HTREE_RSCRIPT", "rscript"),
    ] {
        println!("cargo::rerun-if-env-changed={variable}");
        println!("cargo::rustc-check-cfg=cfg({flag})");
        if std::env::var_os(variable).is_some() {
            println!("cargo::rustc-cfg={flag}");
        }
    }
}
