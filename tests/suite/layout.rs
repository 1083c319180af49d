//! The folders of a crate import one way only, in the order of the architecture page.

use std::path::{Path, PathBuf};

use htree_tests::{repository, repository_text};

fn sources(folder: &Path) -> Vec<PathBuf> {
    let entries = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] }).collect()
}

#[test]
fn each_folder_says_its_job_and_imports_only_from_those_above_it() {
    let page = repository_text("docs/architecture.md");
    for root in ["model/src/", "site-agent/src/"] {
        let table = page.split(&format!("| `{root}` |")).nth(1).unwrap().split("\n\n").next().unwrap();
        let order: Vec<&str> =
            table.lines().filter_map(|line| line.strip_prefix("| `")?.split('/').next()).collect();
        let entries = repository(root).read_dir().unwrap().map(|entry| entry.unwrap().path());
        let (folders, loose): (Vec<_>, Vec<_>) = entries.partition(|path| path.is_dir());
        assert!(folders.len() == order.len() && loose.len() <= 8, "{root}: {order:?}");
        for (place, folder) in order.iter().enumerate() {
            assert!(repository_text(&format!("{root}{folder}/mod.rs")).starts_with("//! "));
            for file in sources(&repository(root).join(folder)) {
                let text = std::fs::read_to_string(&file).unwrap();
                let below =
                    order[place + 1..].iter().find(|later| text.contains(&format!("crate::{later}::")));
                assert_eq!(below, None, "{file:?}");
            }
        }
    }
}
