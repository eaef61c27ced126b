//! `loadgen experiment`, run as a user runs it but at a size that only shows that it works.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use skipkv_collections::BACKENDS;

const HEADER: &str = "mode,structure,parameter,setting,run,measure,value,size,machine\n";
const SET_STUDIES: [&str; 9] = [
    "mixed",
    "skiplist-threads",
    "skiplist-sizes",
    "skiplist-memory",
    "list-density",
    "list-fixed-total",
    "list-fixed-each",
    "list-writes",
    "list-threads",
];

/// Returns standard error.
#[track_caller]
fn experiment(flags: &str, out: &Path, exit_code: i32) -> String {
    let mut command = Command::new(env!("CARGO_BIN_EXE_loadgen"));
    command.arg("experiment").args(flags.split(' ')).arg("--out").arg(out);
    let output = command.output().unwrap();
    let stderr = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(exit_code), "{stderr}");
    stderr
}

fn read(folder: &Path, name: &str) -> String {
    fs::read_to_string(folder.join(name)).unwrap()
}

/// The distinct values in one column, among the lines that contain `filter`.
fn column<'c>(csv: &'c str, filter: &str, index: usize) -> BTreeSet<&'c str> {
    let lines = csv.lines().skip(1).filter(|line| line.contains(filter));
    lines.map(|line| line.split(',').nth(index).unwrap()).collect()
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux")]
fn all_writes_every_study_and_one_page_with_every_plot() {
    let folder = tempfile::tempdir().unwrap();
    let out = &folder.path().join("new/results");
    assert!(experiment("all --tiny --repeat 1", out, 0).contains("scaled down"));

    let page = read(out, "index.html");
    assert!(page.contains("scaled down") && page.contains(" cores of "));
    assert!(!page.contains("src=") && !page.contains("<link") && !page.contains("NaN"));
    for name in SET_STUDIES.into_iter().chain(["stacks", "counters"]) {
        let modes = &["in-process", "sockets"][..1 + usize::from(SET_STUDIES.contains(&name))];
        let csv = read(out, &format!("{name}.csv"));
        assert!(csv.starts_with(HEADER));
        assert_eq!(Vec::from_iter(column(&csv, "", 0)), modes, "{name}");
        assert!(page.contains(&format!("<h2 id=\"{name}\">")), "{name}");
    }
    let files = fs::read_dir(out).unwrap().map(|entry| entry.unwrap().path());
    let plots: Vec<_> = files.filter(|path| path.extension().unwrap() == "svg").collect();
    assert_eq!((plots.len(), page.matches("<svg").count()), (20, 20));
    assert!(plots.iter().all(|path| page.contains(&fs::read_to_string(path).unwrap())));

    let mixed = read(out, "mixed.csv");
    assert_eq!(column(&mixed, "sockets", 1), BACKENDS.iter().map(|backend| backend.name).collect());
    assert_eq!(column(&mixed, "", 3), ["1", "2", "4", "8", "16"].into());
    assert_eq!(column(&mixed, ",operations,", 6), ["1000"].into());
    assert_eq!(column(&read(out, "list-writes.csv"), ",0,1,keys_at_end,", 6), ["500"].into());
    assert_eq!(column(&read(out, "stacks.csv"), ",eliminations,", 1), ["elimination"].into());
}

#[test]
fn the_page_covers_earlier_results_and_keeps_their_text_as_text() {
    let folder = tempfile::tempdir().unwrap();
    let out = folder.path();
    let line = |run, time| format!("sockets,<i>x,threads,4,{run},milliseconds,{time},full,<u>&\n");
    let earlier = [HEADER.into(), line(1, 900), line(2, 100), line(3, 200)].concat();
    fs::write(out.join("mixed.csv"), &earlier).unwrap();
    experiment("counters --tiny --repeat 1", out, 0);
    experiment("stacks --tiny --repeat 2", out, 0);

    assert_eq!(read(out, "mixed.csv"), earlier);
    assert_eq!(column(&read(out, "stacks.csv"), "", 4), ["1", "2"].into());
    let page = read(out, "index.html");
    assert_eq!(page.matches("<h2").count(), 3);
    assert!(page.contains("Some of these studies were <b>scaled down"));
    assert!(page.contains("4,000,000 operations") && page.contains("200<small>100–900</small>"));
    assert!(page.contains("&lt;u&gt;&amp;") && read(out, "mixed.svg").contains("&lt;i&gt;x"));
    assert!(!page.contains("<i>") && !page.contains("<u>"));
}

#[test]
fn neither_full_size_results_nor_a_file_of_the_users_is_replaced_by_a_quick_run() {
    let full = format!("{HEADER}in-process,locked,threads,1,1,milliseconds,5,full,mine\n");
    for (name, content, cause) in [
        ("stacks.csv", &*full, "full-size results of stacks"),
        ("stacks.csv", "a,b\n1,2\n", "stacks.csv: its columns are not"),
        ("index.html", "<h1>My site</h1>", "index.html is not a report"),
    ] {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join(name), content).unwrap();
        assert!(experiment("all --quick", folder.path(), 2).contains(cause));
        assert_eq!(read(folder.path(), name), content);
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}

#[test]
fn wrong_usage_names_the_cause() {
    let file = tempfile::NamedTempFile::new().unwrap();
    assert!(experiment("stack", file.path(), 2).contains("skiplist-memory"));
    assert!(experiment("stacks --repeat 0", file.path(), 2).contains("--repeat"));
    assert!(experiment("stacks", file.path(), 2).contains("cannot write to the folder"));
}
