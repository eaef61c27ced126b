//! Which files of a crate use which. A name counts for the file that defines it, whatever
//! re-exports it came through.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use super::source_file::{ItemPath, SourceFile};

/// A module's path from the root of its crate, which is empty for the root.
pub type Module = Vec<String>;

/// Globs can import each other, so a search for a name must end somewhere.
const MOST_HOPS: usize = 8;

pub struct ImportGraph(BTreeMap<Module, BTreeSet<Module>>);

impl ImportGraph {
    /// Reads the crate whose `lib.rs` or `main.rs` this is.
    pub fn of(root: &Path) -> ImportGraph {
        let mut files = BTreeMap::new();
        let mut unread = vec![(Module::new(), root.to_owned())];
        while let Some((module, path)) = unread.pop() {
            let file = SourceFile::parse(&fs::read_to_string(&path).unwrap());
            for child in &file.children {
                let child = child_of(&module, child);
                let base = root.with_file_name(child.join("/"));
                let flat = base.with_extension("rs");
                unread.push((child, if flat.exists() { flat } else { base.join("mod.rs") }));
            }
            files.insert(module, file);
        }
        let tree = ModuleTree(files);
        ImportGraph(tree.0.keys().map(|module| (module.clone(), tree.used_by(module))).collect())
    }

    pub fn modules(&self) -> impl Iterator<Item = &Module> {
        self.0.keys()
    }

    /// Each file, with each other file that it uses.
    pub fn edges(&self) -> impl Iterator<Item = (&Module, &Module)> {
        self.0.iter().flat_map(|(user, all)| all.iter().map(move |used| (user, used)))
    }

    /// The circles that a depth-first search closes. There is at least one if the crate has any.
    pub fn circles(&self) -> Vec<String> {
        let (mut seen, mut circles) = (BTreeSet::new(), Vec::new());
        for module in self.modules() {
            self.search(module, &mut Vec::new(), &mut seen, &mut circles);
        }
        circles
    }

    fn search<'a>(
        &'a self,
        module: &'a Module,
        trail: &mut Vec<&'a Module>,
        seen: &mut BTreeSet<&'a Module>,
        circles: &mut Vec<String>,
    ) {
        if let Some(start) = trail.iter().position(|&earlier| earlier == module) {
            let circle: Vec<_> =
                trail[start..].iter().chain([&module]).map(|step| name(step)).collect();
            circles.push(circle.join(" -> "));
        } else if seen.insert(module) {
            trail.push(module);
            for used in &self.0[module] {
                self.search(used, trail, seen, circles);
            }
            trail.pop();
        }
    }
}

pub fn name(module: &Module) -> String {
    if module.is_empty() { "crate".into() } else { module.join("::") }
}

fn child_of(module: &Module, name: &str) -> Module {
    module.iter().cloned().chain([name.to_owned()]).collect()
}

struct ModuleTree(BTreeMap<Module, SourceFile>);

/// What a path stands for.
enum Target {
    Module(Module),
    ItemIn(Module),
}

impl ModuleTree {
    fn used_by(&self, module: &Module) -> BTreeSet<Module> {
        let targets = self.0[module].uses.iter().filter_map(|path| self.resolve(module, path, 0));
        let definer = |target| match target {
            Target::ItemIn(file) if file != *module => Some(file),
            _ => None,
        };
        targets.filter_map(definer).collect()
    }

    /// Gives `None` for a local variable, a keyword, or something from another crate.
    fn resolve(&self, from: &Module, path: &ItemPath, hops: usize) -> Option<Target> {
        let mut module = from.clone();
        for (index, segment) in path.iter().enumerate() {
            match segment.as_str() {
                "crate" => module.clear(),
                "super" => drop(module.pop()),
                "self" => {}
                _ => match self.look_up(&module, segment, index + 1 < path.len(), hops) {
                    Some(Target::Module(inner)) => module = inner,
                    // A macro may have defined it there.
                    None if index > 0 && !self.0[&module].imports.contains_key(segment) => {
                        return Some(Target::ItemIn(module));
                    }
                    other => return other,
                },
            }
        }
        Some(Target::Module(module))
    }

    /// A function may share its name with a module, which is meant if more of the path follows.
    fn look_up(&self, module: &Module, name: &str, has_more: bool, hops: usize) -> Option<Target> {
        let file = &self.0[module];
        let is_child = file.children.iter().any(|child| child == name);
        if hops == MOST_HOPS {
            None
        } else if is_child && has_more {
            Some(Target::Module(child_of(module, name)))
        } else if file.defines.contains(name) {
            Some(Target::ItemIn(module.clone()))
        } else if let Some(path) = file.imports.get(name) {
            self.resolve(module, path, hops + 1)
        } else if is_child {
            Some(Target::Module(child_of(module, name)))
        } else {
            // Globs of other crates' modules would be searched for among the globs, over and over.
            let mut own =
                file.globs.iter().filter(|glob| ["crate", "self", "super"].contains(&&*glob[0]));
            own.find_map(|glob| match self.resolve(module, glob, hops + 1)? {
                Target::Module(source) => self.look_up(&source, name, has_more, hops + 1),
                Target::ItemIn(_) => None,
            })
        }
    }
}
