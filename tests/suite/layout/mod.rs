//! The layout of the workspace: small folders, imports that run one way, and no all-purpose name.

mod circles;
mod syntax;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use htree_tests::{repository, repository_text};
use syn::visit::{self, Visit};

use circles::ModuleTree;
use syntax::{parse, paths_in_macro};

const MOST_FILES_IN_A_FOLDER: usize = 18;
/// The most files that may lie beside the folders of a crate that has a table in the architecture page.
const MOST_LOOSE_FILES: usize = 8;
/// This name says nothing of what a variable holds.
const VAGUE_NAME: &str = "own";

fn entries(folder: &Path) -> Vec<PathBuf> {
    folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect()
}

/// The Rust files in `folder`, at any depth.
fn sources(folder: &Path) -> Vec<PathBuf> {
    let paths =
        entries(folder).into_iter().flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] });
    paths.filter(|path| path.extension().is_some_and(|extension| extension == "rs")).collect()
}

fn crate_folders() -> Vec<PathBuf> {
    let manifest = repository_text("Cargo.toml");
    let members = manifest.split("members = [").nth(1).unwrap().split(']').next().unwrap();
    let folders = Vec::from_iter(members.split('"').skip(1).step_by(2).map(repository));
    assert!(folders.contains(&repository("model")), "{folders:?}");
    folders
}

/// Whether a pattern in `file` binds [`VAGUE_NAME`], or a macro's tokens use it as a name of its own.
fn has_vague_name(file: &syn::File) -> bool {
    struct Search {
        is_found: bool,
    }

    impl Visit<'_> for Search {
        fn visit_pat_ident(&mut self, binding: &syn::PatIdent) {
            self.is_found |= binding.ident == VAGUE_NAME;
            visit::visit_pat_ident(self, binding);
        }

        fn visit_macro(&mut self, call: &syn::Macro) {
            self.is_found |= paths_in_macro(call.tokens.clone()).iter().any(|path| *path == [VAGUE_NAME]);
        }
    }

    let mut search = Search { is_found: false };
    search.visit_file(file);
    search.is_found
}

#[test]
fn each_folder_says_its_job_and_imports_only_from_those_above_it() {
    let page = repository_text("docs/architecture.md");
    let tables = page.split("\n\n").filter_map(|block| {
        let (root, rows) = block.strip_prefix("| `")?.split_once('`')?;
        root.ends_with("/src/").then_some((root, rows))
    });
    let tables = BTreeMap::from_iter(tables);
    assert!(tables.contains_key("model/src/"), "{:?}", tables.keys());
    for (root, rows) in tables {
        let order = Vec::from_iter(rows.lines().filter_map(|row| row.strip_prefix("| `")?.split('/').next()));
        let (folders, loose): (Vec<_>, Vec<_>) =
            entries(&repository(root)).into_iter().partition(|path| path.is_dir());
        assert_eq!(folders.len(), order.len(), "the table lists {order:?}, but there are {folders:?}");
        assert!(loose.len() <= MOST_LOOSE_FILES, "too many loose files: {loose:?}");
        for (index, folder) in order.iter().enumerate() {
            let opening = format!("{root}{folder}/mod.rs");
            assert!(repository_text(&opening).starts_with("//! "), "{opening} does not say its job");
            for file in sources(&repository(root).join(folder)) {
                let text = std::fs::read_to_string(&file).unwrap();
                let below =
                    order[index + 1..].iter().find(|later| text.contains(&format!("crate::{later}::")));
                assert_eq!(below, None, "{file:?} imports from a folder below its own");
            }
        }
    }
}

#[test]
fn no_folder_is_crowded() {
    let mut by_folder: BTreeMap<PathBuf, Vec<String>> = BTreeMap::new();
    for file in crate_folders().iter().flat_map(|folder| sources(folder)) {
        let name = file.file_name().unwrap().display().to_string();
        by_folder.entry(file.parent().unwrap().to_owned()).or_default().push(name);
    }
    by_folder.retain(|_, files| files.len() > MOST_FILES_IN_A_FOLDER);
    assert!(by_folder.is_empty(), "more than {MOST_FILES_IN_A_FOLDER} source files: {by_folder:?}");
}

#[test]
fn no_files_or_folders_import_in_a_circle() {
    let mut found = Vec::new();
    for src in crate_folders().iter().map(|folder| folder.join("src")) {
        for root in ["lib.rs", "main.rs"].into_iter().filter(|root| src.join(root).exists()) {
            let circles = ModuleTree::read(&src, root).circles();
            found.extend(circles.iter().map(|circle| format!("{}: {circle}", src.display())));
        }
    }
    assert!(found.is_empty(), "move what is shared to a file of its own:\n{}", found.join("\n"));
}

#[test]
fn no_variable_has_the_all_purpose_name() {
    let mut files = Vec::from_iter(crate_folders().iter().flat_map(|folder| sources(folder)));
    files.retain(|file| has_vague_name(&parse(file)));
    assert!(files.is_empty(), "name each `{VAGUE_NAME}` for what it holds, in {files:#?}");
}

#[test]
fn the_all_purpose_name_is_found_in_patterns_and_macros_but_not_in_words_or_fields() {
    let is_found = |code: &str| has_vague_name(&syn::parse_file(&format!("fn run() {{ {code} }}")).unwrap());
    for code in [
        "rows.map(|own| 1)",
        "for own in rows {}",
        "let (_, Some(own)) = pair;",
        "assert!(rows.all(|own| true))",
    ] {
        assert!(is_found(code), "{code}");
    }
    for code in ["let own_rows = site.own; // its own\n", "assert!(site.own, \"its own\")"] {
        assert!(!is_found(code), "{code}");
    }
}
