//! Reading Rust source.

use std::path::Path;

use proc_macro2::{Spacing, TokenStream, TokenTree};

/// The segments of a path. A module's path starts below `crate`, so the root's is empty.
pub(super) type Segments = Vec<String>;

pub(super) fn parse(file: &Path) -> syn::File {
    syn::parse_file(&std::fs::read_to_string(file).unwrap())
        .unwrap_or_else(|error| panic!("{file:?}: {error}"))
}

/// The paths among a macro's `tokens`, which `syn` leaves unparsed, and the names that its format strings capture.
/// Fields, methods and `$names` are left out.
pub(super) fn paths_in_macro(tokens: TokenStream) -> Vec<Segments> {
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
