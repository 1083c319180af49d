//! Helpers for tests that use the programs as a user would. The tests are in `suite/`.

mod network;
mod plans;
mod process;
mod proxy;
mod sandbox;
mod sheet;
mod tables;

pub use network::{http, reserve_port};
pub use plans::{QUICK, TINY};
pub use process::{Finished, HANG, Output, Running, eventually};
pub use proxy::Proxy;
pub use sandbox::Sandbox;
pub use sheet::Sheet;
pub use tables::{Dice, clinic, logistic, table};

/// A path in this repository.
pub fn repository(name: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(name)
}

/// The text of a file in this repository.
pub fn repository_text(name: &str) -> String {
    std::fs::read_to_string(repository(name)).expect(name)
}

/// A file among the real clinical tables.
pub fn real_data(name: &str) -> std::path::PathBuf {
    std::path::Path::new(&std::env::var("HTREE_DATA").expect("HTREE_DATA names the folder of real tables"))
        .join(name)
}
