//! No files import each other in a circle, and no layer uses one above it.

mod graph;
mod source_file;

use std::fs;
use std::path::Path;

use self::graph::{ImportGraph, Module, name};

/// Each list has the lowest layer first.
const ENGINE_LAYERS: &str =
    "limits schedule threads key value store lock blocking feed commit txn evict disk";
const SERVER_LAYERS: &str = "error observe config client_memory clients pattern pubsub script \
                             cluster sentinel exec commands session net server program fuzzing";

/// A crate with no `layers` is checked only for circles.
fn faults(root: &Path, layers: Option<&str>) -> Vec<String> {
    let graph = ImportGraph::of(root);
    let mut faults = graph.circles();
    let Some(layers) = layers else { return faults };
    let level = |module: &Module| match module.first() {
        Some(top) => layers.split(' ').position(|layer| layer == top),
        None => Some(usize::MAX),
    };
    for module in graph.modules().filter(|module| module.len() == 1 && level(module).is_none()) {
        faults.push(format!("{} is not among the layers in {}", name(module), file!()));
    }
    for (user, used) in graph.edges() {
        if level(user).zip(level(used)).is_some_and(|(user, used)| user < used) {
            faults.push(format!("{} uses {}, which is in a higher layer", name(user), name(used)));
        }
    }
    faults
}

#[test]
fn imports_go_only_downward() {
    let workspace = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let mut report = String::new();
    for (root, layers) in [
        ("engine/src/lib.rs", Some(ENGINE_LAYERS)),
        ("server/src/lib.rs", Some(SERVER_LAYERS)),
        ("client/src/lib.rs", None),
        ("client/src/bin/skipkv-cli/main.rs", None),
        ("loadgen/src/main.rs", None),
    ] {
        for fault in faults(&workspace.join(root), layers) {
            report += &format!("\n{root}: {fault}");
        }
    }
    assert!(report.is_empty(), "{report}");
}

#[test]
fn faults_are_found_through_re_exports_and_globs_but_not_in_tests_or_text() {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("high")).unwrap();
    for (path, text) in [
        ("lib.rs", "mod high; mod low; mod stray; #[cfg(test)] mod absent;"),
        ("high/mod.rs", "mod a; mod b; pub use self::{a::A, b::B as Bee}; const C: u8 = 0;"),
        ("high/a.rs", "use super::*; pub struct A(Bee, [u8; C]);"),
        ("high/b.rs", "use crate::high::{self}; pub struct B(Box<high::A>, crate::stray::S);"),
        ("low.rs", "fn f() { m!(crate::high::A); } mod inner { use super::f; }"),
        (
            "stray.rs",
            r#"pub struct S; // crate::high::A
            const T: &str = "crate::high::A"; #[cfg(test)] mod tests { use crate::high::A; }"#,
        ),
    ] {
        fs::write(folder.path().join(path), text).unwrap();
    }
    let expected = [
        "high::a -> high::b -> high::a".to_owned(),
        format!("stray is not among the layers in {}", file!()),
        "low uses high::a, which is in a higher layer".to_owned(),
    ];
    assert_eq!(faults(&folder.path().join("lib.rs"), Some("low high")), expected);
}
