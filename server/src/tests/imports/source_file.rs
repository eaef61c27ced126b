//! The names that one source file defines, imports and mentions, read from its tokens.

use std::collections::{BTreeMap, BTreeSet};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// The segments of a path such as `crate::exec::Context`.
pub type ItemPath = Vec<String>;

const DEFINING_KEYWORDS: [&str; 7] = ["const", "enum", "fn", "static", "struct", "trait", "type"];

/// Items under `#[cfg(test)]` are left out.
#[derive(Default)]
pub struct SourceFile {
    /// The modules that it declares with `mod name;`.
    pub children: Vec<String>,
    pub defines: BTreeSet<String>,
    pub imports: BTreeMap<String, ItemPath>,
    pub globs: Vec<ItemPath>,
    /// The paths in its code and in its private imports. A re-export alone is no use of a name.
    pub uses: BTreeSet<ItemPath>,
    /// How many `mod name { … }` lie around the tokens that are being read.
    inline_depth: usize,
}

impl SourceFile {
    pub fn parse(text: &str) -> SourceFile {
        let mut file = SourceFile::default();
        file.read(text.parse().unwrap(), true);
        file
    }

    fn read(&mut self, stream: TokenStream, is_top_level: bool) {
        let tokens: Vec<_> = stream.into_iter().collect();
        let (mut rest, mut is_public) = (&tokens[..], false);
        while let [token, after @ ..] = rest {
            let from_here = std::mem::replace(&mut rest, after);
            match (token, after) {
                (_, [TokenTree::Group(attribute), after @ ..]) if is_mark(token, '#') => {
                    let is_for_tests = attribute.to_string().replace(' ', "") == "[cfg(test)]";
                    rest = if is_for_tests { skip_item(after) } else { after };
                }
                // A field or a method is no path.
                (_, [TokenTree::Ident(_), after @ ..]) if is_mark(token, '.') => rest = after,
                (_, [second, after @ ..]) if is_mark(token, '.') && is_mark(second, '.') => {
                    rest = after
                }
                (TokenTree::Group(group), _) => self.read(group.stream(), false),
                (TokenTree::Ident(word), _) if word == "pub" => is_public = true,
                (TokenTree::Ident(word), _) if word == "use" => {
                    let end = after.iter().position(|token| is_mark(token, ';'));
                    let (tree, after) = after.split_at(end.unwrap_or(0));
                    self.import(Vec::new(), tree, std::mem::take(&mut is_public));
                    rest = after;
                }
                (TokenTree::Ident(word), [name, end, after @ ..])
                    if word == "mod" && is_mark(end, ';') =>
                {
                    self.children.push(name.to_string());
                    (rest, is_public) = (after, false);
                }
                (TokenTree::Ident(word), [_, TokenTree::Group(body), after @ ..])
                    if word == "mod" =>
                {
                    self.inline_depth += 1;
                    self.read(body.stream(), true);
                    self.inline_depth -= 1;
                    (rest, is_public) = (after, false);
                }
                (TokenTree::Ident(word), [TokenTree::Ident(name), ..])
                    if DEFINING_KEYWORDS.iter().any(|keyword| word == keyword) =>
                {
                    self.defines.extend(is_top_level.then(|| name.to_string()));
                    is_public = false;
                }
                (TokenTree::Ident(_), _) => {
                    let (path, after) = self.take_path(from_here);
                    self.uses.insert(path);
                    (rest, is_public) = (after, false);
                }
                _ => {}
            }
        }
    }

    /// Reads what follows `use`, or one branch of it that begins with `path`.
    fn import(&mut self, mut path: ItemPath, tree: &[TokenTree], is_public: bool) {
        let (more, rest) = self.take_path(tree);
        let is_same_module = more == ["self"] && !path.is_empty();
        path.extend(more.into_iter().filter(|_| !is_same_module));
        let name = match rest {
            _ if tree.is_empty() => return,
            [.., TokenTree::Group(branches)] => {
                let branches: Vec<_> = branches.stream().into_iter().collect();
                for branch in branches.split(|token| is_mark(token, ',')) {
                    self.import(path.clone(), branch, is_public);
                }
                return;
            }
            [.., last] if is_mark(last, '*') => return self.globs.push(path),
            [.., alias] => alias.to_string(),
            [] => path.last().unwrap().clone(),
        };
        if !is_public {
            self.uses.insert(path.clone());
        }
        self.imports.insert(name, path);
    }

    /// Splits the path that some tokens begin with from the rest. An inline module counts as part
    /// of its file, so a `super` that only leaves one becomes `self`.
    fn take_path<'a>(&self, mut tokens: &'a [TokenTree]) -> (ItemPath, &'a [TokenTree]) {
        let mut path = Vec::new();
        while let [TokenTree::Ident(segment), after @ ..] = tokens {
            let stays_in_file = segment == "super" && path.len() < self.inline_depth;
            path.push(if stays_in_file { "self".into() } else { segment.to_string() });
            match after {
                [one, two, after @ ..] if is_mark(one, ':') && is_mark(two, ':') => tokens = after,
                _ => return (path, after),
            }
        }
        (path, tokens)
    }
}

fn is_mark(token: &TokenTree, mark: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == mark)
}

fn skip_item(tokens: &[TokenTree]) -> &[TokenTree] {
    let is_last = |token: &TokenTree| match token {
        TokenTree::Group(group) => group.delimiter() == Delimiter::Brace,
        _ => is_mark(token, ';'),
    };
    tokens.iter().position(is_last).map_or(&[], |last| &tokens[last + 1..])
}
