//! The memory limit of the process's control group: a container's, or systemd's `MemoryMax`.

use std::fs;
use std::path::{Path, PathBuf};

use bytesize::ByteSize;

/// Version 1 of cgroups shows "no limit" as the largest number of pages.
const NO_LIMIT: u64 = 1 << 60;
/// Unlike `memory.limit_in_bytes`, this covers the groups above that a container cannot see.
const VERSION_1_FIELD: &str = "hierarchical_memory_limit ";

/// Warns if the data could outgrow the group's limit. The kernel would then kill the process, which
/// would have no chance to say why.
pub fn warn_of_limit(max_memory: Option<usize>) {
    let read = |name| fs::read_to_string(name).unwrap_or_default();
    let limit = memory_limit(&read("/proc/self/cgroup"), &read("/proc/self/mountinfo"));
    if let Some(warning) = limit.and_then(|limit| warning(limit, max_memory)) {
        tracing::warn!("{warning}");
    }
}

fn warning(limit: u64, max_memory: Option<usize>) -> Option<String> {
    let fault = match max_memory {
        None => "is not set",
        Some(most) if most as u64 >= limit => "is not below that",
        Some(_) => return None,
    };
    Some(format!(
        "the cgroup limits memory to {} and --max-memory {fault}, so the kernel may kill the \
         server; set it to {} or less",
        ByteSize(limit),
        ByteSize(limit / 3 * 2)
    ))
}

/// The lowest limit of the group and of those above it, as far as they are mounted.
fn memory_limit(groups: &str, mounts: &str) -> Option<u64> {
    let files = mounts.lines().filter_map(|mount| limit_files(groups, mount)).flatten();
    let limits = files.filter_map(|file| {
        let text = fs::read_to_string(file).ok()?;
        text.lines().find_map(|line| line.trim_start_matches(VERSION_1_FIELD).parse().ok())
    });
    limits.filter(|&limit| limit < NO_LIMIT).min()
}

/// A line of `mountinfo` reads `id parent device root mount-point … - type source options`.
fn limit_files(groups: &str, mount: &str) -> Option<Vec<PathBuf>> {
    let (places, kind) = mount.split_once(" - ")?;
    let has = |list: &str, wanted| list.split(',').any(|item| item == wanted);
    let (controller, file) = match kind.split(' ').collect::<Vec<_>>()[..] {
        ["cgroup2", ..] => ("", "memory.max"),
        ["cgroup", _, options] if has(options, "memory") => ("memory", "memory.stat"),
        _ => return None,
    };
    let group = groups.lines().find_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        has(controllers, controller).then_some(group)
    })?;
    let mut places = places.split(' ').skip(3).map(unescape);
    let (root, mount_point) = (places.next()?, PathBuf::from(places.next()?));
    let below_root = Path::new(group).strip_prefix(root).ok()?;
    Some(below_root.ancestors().map(|group| mount_point.join(group).join(file)).collect())
}

/// Undoes the octal escapes of `mountinfo`. They matter because systemd's names often hold a backslash.
fn unescape(path: &str) -> String {
    path.replace(r"\040", " ").replace(r"\134", r"\")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `mount` is a line of `mountinfo` from its root on, with `DIR` for the mount point.
    fn limit(groups: &str, mount: &str, files: &[(&str, &str)]) -> Option<u64> {
        let directory = tempfile::tempdir().unwrap();
        for (name, content) in files {
            let path = directory.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{content}\n")).unwrap();
        }
        let mount = mount.replace("DIR", directory.path().to_str().unwrap());
        memory_limit(groups, &format!("1 0 8:1 / / rw - ext4 /dev/a rw\n2 1 0:9 {mount}\n"))
    }

    #[test]
    fn version_2_takes_the_lowest_limit_up_to_the_root() {
        let mount = "/ DIR rw shared:4 - cgroup2 cgroup2 rw";
        assert_eq!(limit("0::/\n", mount, &[("memory.max", "512")]), Some(512));
        assert_eq!(limit("0::/\n", mount, &[("memory.max", "max")]), None);
        let files = [
            ("pods/memory.max", "900"),
            ("pods/a/memory.max", "700"),
            ("pods/a/b/memory.max", "max"),
            ("pods/other/memory.max", "1"),
        ];
        assert_eq!(limit("0::/pods/a/b\n", mount, &files), Some(700));
    }

    #[test]
    fn version_1_finds_the_group_under_the_root_of_its_mount() {
        let (groups, file) = ("5:cpu:/x\n4:memory:/docker/a\\x2db\n0::/\n", "memory.stat");
        let (limited, unlimited) = (
            "cache 7\nhierarchical_memory_limit 4096\nhierarchical_memsw_limit 9",
            "hierarchical_memory_limit 9223372036854771712",
        );
        let mount = r"/docker/a\134x2db DIR ro - cgroup cgroup rw,memory";
        assert_eq!(limit(groups, mount, &[(file, limited)]), Some(4096));
        assert_eq!(limit(groups, mount, &[(file, unlimited)]), None);
        assert_eq!(limit(groups, "/ DIR ro - cgroup cgroup rw,cpu", &[(file, limited)]), None);
        assert_eq!(limit("", mount, &[(file, limited)]), None);
    }

    #[test]
    fn only_a_max_memory_below_the_limit_ends_the_warning() {
        let absent = warning(3 << 30, None).unwrap();
        assert!(absent.contains("to 3.0 GiB") && absent.contains("2.0 GiB or less"), "{absent}");
        assert!(warning(3 << 30, Some(3 << 30)).unwrap().contains("not below"));
        assert_eq!(warning(3 << 30, Some(2 << 30)), None);
    }
}
