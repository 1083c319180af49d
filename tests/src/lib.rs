//! Helpers for tests that use the programs as a user would. The tests are in `suite/`.

mod network;
mod proxy;
mod sandbox;
mod sheet;
mod tables;

pub use network::{free_port, http};
pub use proxy::Proxy;
pub use sandbox::{Finished, Running, Sandbox, eventually};
pub use sheet::Sheet;
pub use tables::{Dice, clinic, table};

/// A path in this repository.
pub fn repository(name: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(name)
}

pub fn repository_text(name: &str) -> String {
    std::fs::read_to_string(repository(name)).expect(name)
}

/// A file among the real clinical tables.
pub fn real_data(name: &str) -> std::path::PathBuf {
    std::path::Path::new(&std::env::var("HTREE_DATA").expect("HTREE_DATA names the folder of real tables"))
        .join(name)
}
