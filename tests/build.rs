//! Tests on real clinical tables are ignored unless `HTREE_DATA` names their folder.

fn main() {
    println!("cargo::rerun-if-env-changed=HTREE_DATA");
    println!("cargo::rustc-check-cfg=cfg(real_data)");
    if std::env::var_os("HTREE_DATA").is_some() {
        println!("cargo::rustc-cfg=real_data");
    }
}
