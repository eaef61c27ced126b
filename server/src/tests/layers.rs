//! Each folder of the source uses only those below it.

use std::fs;
use std::path::Path;

/// Lowest first.
const LAYERS: [&str; 13] = [
    "observe",
    "config",
    "clients",
    "client_memory",
    "pattern",
    "pubsub",
    "script",
    "cluster",
    "sentinel",
    "exec",
    "commands",
    "session",
    "net",
];

fn sources(path: &Path, all: &mut Vec<(String, String)>) {
    if path.file_stem().is_some_and(|name| name == "tests") {
        return;
    }
    match fs::read_dir(path) {
        Ok(entries) => entries.for_each(|entry| sources(&entry.unwrap().path(), all)),
        Err(_) => {
            all.extend(fs::read_to_string(path).map(|text| (path.display().to_string(), text)))
        }
    }
}

#[test]
fn no_layer_uses_one_above_it() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for (level, layer) in LAYERS.iter().enumerate() {
        let mut files = Vec::new();
        sources(&root.join(layer), &mut files);
        sources(&root.join(layer).with_extension("rs"), &mut files);
        assert!(!files.is_empty(), "{layer}");
        for (file, text) in &files {
            for used in text.split("crate::").skip(1) {
                let mut allowed = LAYERS[..=level].iter().chain(&["StartError"]);
                assert!(allowed.any(|name| used.starts_with(name)), "{file} uses {used:.20}");
            }
        }
    }
}
