//! The layout of the workspace: small folders, imports that run one way, and no all-purpose name.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use htree_tests::{repository, repository_text};
use proc_macro2::{Spacing, TokenStream, TokenTree};
use syn::visit::{self, Visit};

const MOST_FILES_IN_A_FOLDER: usize = 18;
/// The most files that may lie beside the folders of a crate that has a table in the architecture page.
const MOST_LOOSE_FILES: usize = 8;
/// A longer chain of re-exports is taken for a loop, such as `use name::name` makes of another crate's item.
const MOST_REEXPORTS: usize = 10;
/// This name says nothing of what a variable holds.
const VAGUE_NAME: &str = "own";

/// The segments of a path. A module's path starts below `crate`, so the root's is empty.
type Segments = Vec<String>;
/// For each file or folder, by its module's path, those that it imports from.
type Graph = BTreeMap<Segments, BTreeSet<Segments>>;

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

fn parse(file: &Path) -> syn::File {
    syn::parse_file(&std::fs::read_to_string(file).unwrap())
        .unwrap_or_else(|error| panic!("{file:?}: {error}"))
}

/// The paths among a macro's `tokens`, which `syn` leaves unparsed, and the names that its format strings capture.
/// Fields, methods and `$names` are left out.
fn paths_in_macro(tokens: TokenStream) -> Vec<Segments> {
    let (mut paths, mut path, mut punctuation) = (Vec::new(), Segments::new(), String::new());
    for token in tokens {
        match token {
            TokenTree::Punct(mark) => {
                punctuation.push(mark.as_char());
                punctuation.extend((mark.spacing() == Spacing::Alone).then_some(' '));
                continue;
            }
            TokenTree::Ident(name) => match punctuation.split_whitespace().collect::<Vec<_>>()[..] {
                ["::"] if !path.is_empty() => path.push(name.to_string()),
                [.., "." | "?." | "$" | "::"] => paths.push(std::mem::take(&mut path)),
                _ => paths.push(std::mem::replace(&mut path, vec![name.to_string()])),
            },
            TokenTree::Group(group) => {
                paths.push(std::mem::take(&mut path));
                paths.extend(paths_in_macro(group.stream()));
            }
            TokenTree::Literal(literal) => {
                paths.push(std::mem::take(&mut path));
                let text = literal.to_string();
                let captured = text.split('{').skip(1).filter_map(|rest| rest.split_once(['}', ':']));
                paths.extend(captured.map(|(name, _)| vec![name.to_owned()]));
            }
        }
        punctuation.clear();
    }
    paths.into_iter().chain([path]).filter(|path| !path.is_empty()).collect()
}

/// The file that `#[path = "…"]` or `#[cfg_attr(…, path = "…")]` names.
fn named_file(attribute: &syn::Attribute) -> Option<String> {
    match &attribute.meta {
        syn::Meta::NameValue(syn::MetaNameValue { path, value: syn::Expr::Lit(name), .. })
            if path.is_ident("path") =>
        {
            if let syn::Lit::Str(name) = &name.lit {
                Some(name.value())
            } else {
                None
            }
        }
        syn::Meta::List(list) => {
            Some(list.tokens.to_string().split("path = \"").nth(1)?.split('"').next()?.into())
        }
        _ => None,
    }
}

/// What one module declares, imports and mentions. Its test modules are left out.
#[derive(Default)]
struct Module<'ast> {
    children: Vec<&'ast syn::ItemMod>,
    names: Names,
}

/// The names that one module imports and mentions.
#[derive(Default)]
struct Names {
    /// The path behind each name that a `use` brings in.
    imports: BTreeMap<String, Segments>,
    /// The paths in the module's code. A name that is only re-exported is not among them.
    mentions: BTreeSet<Segments>,
}

impl Names {
    fn import(&mut self, prefix: &[String], tree: &syn::UseTree) {
        let extended = |name: &syn::Ident| {
            Segments::from_iter(prefix.iter().cloned().chain((name != "self").then(|| name.to_string())))
        };
        match tree {
            syn::UseTree::Path(step) => self.import(&extended(&step.ident), &step.tree),
            syn::UseTree::Group(group) => group.items.iter().for_each(|branch| self.import(prefix, branch)),
            syn::UseTree::Name(leaf) => {
                let path = extended(&leaf.ident);
                self.imports.insert(path.last().unwrap().clone(), path);
            }
            syn::UseTree::Rename(leaf) => {
                self.imports.insert(leaf.rename.to_string(), extended(&leaf.ident));
            }
            // Nobody can tell which of its names are used, so a glob counts as a mention.
            syn::UseTree::Glob(_) => {
                self.mentions.insert([prefix, &["*".into()]].concat());
            }
        }
    }
}

impl<'ast> Visit<'ast> for Module<'ast> {
    fn visit_item_mod(&mut self, child: &'ast syn::ItemMod) {
        let is_for_tests = |attribute: &syn::Attribute| {
            attribute.path().is_ident("cfg")
                && attribute.parse_args::<syn::Ident>().is_ok_and(|name| name == "test")
        };
        self.children.extend((!child.attrs.iter().any(is_for_tests)).then_some(child));
    }

    fn visit_item_use(&mut self, import: &'ast syn::ItemUse) {
        self.names.import(&[], &import.tree);
    }

    fn visit_path(&mut self, path: &'ast syn::Path) {
        self.names.mentions.insert(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &'ast syn::Macro) {
        self.names.mentions.extend(paths_in_macro(call.tokens.clone()));
        visit::visit_macro(self, call);
    }

    // Neither `pub(super)` nor `#[derive]` mentions an item.
    fn visit_visibility(&mut self, _: &'ast syn::Visibility) {}
    fn visit_attribute(&mut self, _: &'ast syn::Attribute) {}
}

/// The modules of a library or program, by their paths.
#[derive(Default)]
struct ModuleTree {
    names: BTreeMap<Segments, Names>,
    /// Each module's file, relative to `src`. An inline module has none.
    files: BTreeMap<Segments, String>,
}

impl ModuleTree {
    /// Follows the `mod` declarations from the file `root` in the folder `src`.
    fn read(src: &Path, root: &str) -> Self {
        let mut tree = Self::default();
        tree.add_files(src, Vec::new(), &[root.into()]);
        tree
    }

    /// Adds the module at `path`. It has several `files` if each operating system has one.
    fn add_files(&mut self, src: &Path, path: Segments, files: &[PathBuf]) {
        let items = Vec::from_iter(files.iter().flat_map(|file| parse(&src.join(file)).items));
        self.add_module(src, files[0].parent().unwrap(), &path, &items);
        self.files
            .insert(path, Vec::from_iter(files.iter().map(|file| file.display().to_string())).join(" or "));
    }

    /// Adds the module at `path`, whose `items` are in a file in `folder`, and all below it.
    fn add_module(&mut self, src: &Path, folder: &Path, path: &[String], items: &[syn::Item]) {
        let mut module = Module::default();
        items.iter().for_each(|item| module.visit_item(item));
        for child in module.children {
            let child_path = [path, &[child.ident.to_string()]].concat();
            if let Some((_, child_items)) = &child.content {
                self.add_module(src, folder, &child_path, child_items);
                continue;
            }
            let named = child.attrs.iter().filter_map(named_file).map(|name| folder.join(name));
            let usual = [".rs", "/mod.rs"].map(|ending| PathBuf::from(child_path.join("/") + ending));
            let files = Vec::from_iter(named.chain(usual).filter(|file| src.join(file).exists()));
            assert!(!files.is_empty(), "{src:?} has no file for {child_path:?}");
            self.add_files(src, child_path, &files);
        }
        self.names.insert(path.to_vec(), module.names);
    }

    /// The module that defines what `path` names in the module `origin`; `None` for a local or another crate's item.
    fn definition(&self, origin: &[String], path: &[String], reexports: usize) -> Option<Segments> {
        let mut module = origin.to_vec();
        for (index, name) in path.iter().enumerate() {
            let (rest, child) = (&path[index + 1..], [&module[..], std::slice::from_ref(name)].concat());
            // A module may share its name with a function or a variable, but only a module has further segments.
            let is_child = self.names.contains_key(&child);
            match (name.as_str(), self.names[&module].imports.get(name)) {
                ("self", _) => {}
                ("crate", _) => module.clear(),
                ("super", _) => drop(module.pop()),
                _ if is_child && !rest.is_empty() => module = child,
                (_, Some(import)) if reexports < MOST_REEXPORTS => {
                    return self.definition(&module, &[import, rest].concat(), reexports + 1);
                }
                _ => return (index > 0 && !is_child).then_some(module),
            }
        }
        None
    }

    /// The nearest module with a file of its own: `module` itself, unless that is inline.
    fn enclosing_file(&self, module: &[String]) -> Segments {
        let mut ancestors = (0..=module.len()).rev().map(|length| &module[..length]);
        ancestors.find(|ancestor| self.files.contains_key(*ancestor)).unwrap().to_vec()
    }

    fn file_graph(&self) -> Graph {
        let mut graph = Graph::new();
        for (module, names) in &self.names {
            let file = self.enclosing_file(module);
            let definitions = names.mentions.iter().filter_map(|path| self.definition(module, path, 0));
            let others =
                definitions.map(|defining| self.enclosing_file(&defining)).filter(|other| *other != file);
            graph.entry(file.clone()).or_default().extend(others);
        }
        graph
    }

    /// Describes each circle between files, and each between siblings of which one at least is a folder.
    fn circles(&self) -> Vec<String> {
        let is_folder =
            |path: &Segments| self.files.keys().any(|file| file.len() > path.len() && file.starts_with(path));
        let file_name = |path: &Segments| self.files[path].clone();
        let sibling_name =
            |path: &Segments| if is_folder(path) { path.join("/") + "/" } else { file_name(path) };
        let files = self.file_graph();
        let between_files = circles(&files).into_iter().map(|circle| describe(&circle, file_name));
        let between_siblings =
            circles(&sibling_graph(&files)).into_iter().filter(|circle| circle.keys().any(is_folder));
        between_files.chain(between_siblings.map(|circle| describe(&circle, sibling_name))).collect()
    }
}

/// Lifts each import between two `files` to the two siblings, files or folders, at which their paths part.
fn sibling_graph(files: &Graph) -> Graph {
    let mut siblings = Graph::new();
    for (from, to) in files.iter().flat_map(|(from, targets)| targets.iter().map(move |to| (from, to))) {
        if let Some(fork) = from.iter().zip(to).position(|(left, right)| left != right) {
            siblings.entry(from[..=fork].to_vec()).or_default().insert(to[..=fork].to_vec());
        }
    }
    siblings
}

/// The strongly connected components of `graph` that hold a circle, each with the edges inside it.
fn circles(graph: &Graph) -> BTreeSet<Graph> {
    let reachable_from = |start: &Segments| {
        let (mut reached, mut pending) = (BTreeSet::new(), vec![start]);
        while let Some(node) = pending.pop() {
            pending
                .extend(graph.get(node).into_iter().flatten().filter(|&next| reached.insert(next.clone())));
        }
        reached
    };
    let reachable = Graph::from_iter(graph.keys().map(|node| (node.clone(), reachable_from(node))));
    let component = |node: &Segments| {
        let leads_back =
            |other: &&Segments| reachable.get(*other).is_some_and(|reached| reached.contains(node));
        let members = BTreeSet::from_iter(reachable[node].iter().filter(leads_back).cloned());
        Graph::from_iter(members.iter().map(|member| (member.clone(), &graph[member] & &members)))
    };
    graph.keys().map(component).filter(|circle| !circle.is_empty()).collect()
}

/// Lists a circle's imports, as in `a.rs -> b.rs; b.rs -> a.rs`.
fn describe(circle: &Graph, name: impl Fn(&Segments) -> String) -> String {
    let imports = circle.iter().map(|(from, targets)| {
        format!("{} -> {}", name(from), Vec::from_iter(targets.iter().map(&name)).join(", "))
    });
    Vec::from_iter(imports).join("; ")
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

/// The circles of a made-up library with these files and texts.
fn circles_among(files: &[(&str, &str)]) -> Vec<String> {
    let src = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let path = src.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }
    ModuleTree::read(src.path(), "lib.rs").circles()
}

#[test]
fn a_circle_of_files_is_found_through_reexports_and_macros_but_not_through_tests() {
    let with_second = |text| {
        circles_among(&[
            ("lib.rs", "mod first; mod second; pub use first::First as Alias; pub use second::Second;"),
            ("first.rs", "use crate::Second; pub struct First(Second);"),
            ("second.rs", text),
        ])
    };
    for text in [
        "pub struct Second(Box<super::first::First>);",
        "use crate::{Alias, first}; pub struct Second(Box<Alias>);",
        "use crate::first::*;",
        "use crate::first::LIMIT; fn show() { println!(\"{LIMIT:5}\") }",
        "fn show() { println!(\"{}\", crate::Alias::NAME) }",
        "mod inline { use super::super::first::{self}; fn make() -> first::First {} }",
    ] {
        assert_eq!(with_second(text), ["first.rs -> second.rs; second.rs -> first.rs"], "{text}");
    }
    for text in [
        "pub(super) struct Second;",
        "pub use crate::first::First;",
        "#[cfg(test)] mod tests { fn make() -> crate::Alias {} }",
    ] {
        assert_eq!(with_second(text), [""; 0], "{text}");
    }
}

#[test]
fn a_circle_is_found_between_a_module_and_its_child_and_between_folders() {
    let parent_and_child = [
        ("lib.rs", "mod parent;"),
        ("parent/mod.rs", "mod child; struct Shared; fn run() { child::run() }"),
        ("parent/child.rs", "pub fn run(_: super::Shared) {}"),
    ];
    assert_eq!(
        circles_among(&parent_and_child),
        ["parent/mod.rs -> parent/child.rs; parent/child.rs -> parent/mod.rs"]
    );

    let folders = [
        ("lib.rs", "mod left; mod right;"),
        ("left/mod.rs", "mod high; pub mod low;"),
        ("left/high.rs", "struct High(crate::right::Middle);"),
        ("left/low.rs", "pub struct Low;"),
        ("right/mod.rs", "mod middle; pub use middle::Middle;"),
        ("right/middle.rs", "pub struct Middle(crate::left::low::Low);"),
    ];
    assert_eq!(circles_among(&folders), ["left/ -> right/; right/ -> left/"]);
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
