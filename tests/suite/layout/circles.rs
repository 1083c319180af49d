//! Finding import circles between the files, and between the sibling folders, of one crate.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use syn::visit::{self, Visit};

use super::syntax::{Segments, parse, paths_in_macro};

/// A longer chain of re-exports is taken for a loop, such as `use name::name` makes of another crate's item.
const MOST_REEXPORTS: usize = 10;

/// For each file or folder, by its module's path, those that it imports from.
type Graph = BTreeMap<Segments, BTreeSet<Segments>>;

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
pub(super) struct ModuleTree {
    names: BTreeMap<Segments, Names>,
    /// Each module's file, relative to `src`. An inline module has none.
    files: BTreeMap<Segments, String>,
}

impl ModuleTree {
    /// Follows the `mod` declarations from the file `root` in the folder `src`.
    pub(super) fn read(src: &Path, root: &str) -> Self {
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
    pub(super) fn circles(&self) -> Vec<String> {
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
