//! What the operating system knows about this machine and about the processes we start.

use std::fs;
use std::path::Path;
use std::thread::available_parallelism;

use anyhow::{Context, Result};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

pub use platform::{allowed_cores, cpu_seconds, die_with_parent, pin_to};

/// The machine in one line.
pub fn describe() -> String {
    let cores = available_parallelism().map_or(1, usize::from);
    let system = rustix::system::uname();
    let processor = field("/proc/cpuinfo", "model name")
        .unwrap_or_else(|_| system.machine().to_string_lossy().into_owned());
    let memory = size_field("/proc/meminfo", "MemTotal")
        .map(|bytes| format!(", {:.0} GiB", bytes as f64 / f64::from(1 << 30)))
        .unwrap_or_default();
    let (name, release) = (system.sysname().to_string_lossy(), system.release().to_string_lossy());
    format!("{cores} cores of {processor}{memory}, {name} {release}")
}

/// Lifts the soft limit on open files, which often allows only about 1,000 connections.
pub fn allow_many_files() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    // If this fails, the first connection past the limit reports it.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

/// A directory in memory with a gibibyte to spare, if there is one. A container's may be smaller.
pub fn tmpfs() -> Option<&'static Path> {
    const PATH: &str = "/dev/shm";
    let is_it = |mount: &str| mount.split(' ').skip(1).take(2).eq([PATH, "tmpfs"]);
    let space = rustix::fs::statvfs(PATH).ok()?;
    let has_room = space.f_bavail.saturating_mul(space.f_frsize) >= 1 << 30;
    (has_room && read("/proc/mounts").ok()?.lines().any(is_it)).then(|| Path::new(PATH))
}

pub fn is_tmpfs(path: &Path) -> bool {
    // TMPFS_MAGIC in statfs(2).
    rustix::fs::statfs(path).is_ok_and(|system| system.f_type == 0x0102_1994)
}

pub fn resident_bytes(pid: u32) -> Result<u64> {
    size_field(&format!("/proc/{pid}/smaps_rollup"), "Rss")
}

/// The memory of a process and its forks together, with each page they share counted once.
pub fn family_bytes(pid: u32) -> Result<u64> {
    let parent = pid.to_string();
    let forks = fs::read_dir("/proc")?
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse::<u32>().ok())
        .filter(|other| field(&format!("/proc/{other}/status"), "PPid").is_ok_and(|p| p == parent));
    // A fork may end while we look.
    let unshared = |fork| size_field(&format!("/proc/{fork}/smaps_rollup"), "Private_Dirty").ok();
    Ok(resident_bytes(pid)? + forks.filter_map(unshared).sum::<u64>())
}

fn read(path: &str) -> Result<String> {
    fs::read_to_string(path).with_context(|| format!("cannot read {path}"))
}

/// The value of a `name: value` line.
fn field(path: &str, name: &str) -> Result<String> {
    let text = read(path)?;
    let line = text.lines().filter_map(|line| line.split_once(':')).find(|(n, _)| n.trim() == name);
    Ok(line.with_context(|| format!("{path} has no {name}"))?.1.trim().to_owned())
}

fn size_field(path: &str, name: &str) -> Result<u64> {
    Ok(field(path, name)?.trim_end_matches(" kB").parse::<u64>()? * 1024)
}

#[cfg(target_os = "linux")]
mod platform {
    use std::time::Duration;

    use anyhow::{Context, Result, ensure};
    use rustix::process::{Signal, set_parent_process_death_signal};
    use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

    pub fn allowed_cores() -> Result<Vec<usize>> {
        let allowed = sched_getaffinity(None)?;
        Ok((0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect())
    }

    /// Confines this thread, and those it starts from now on.
    pub fn pin_to(cores: &[usize]) -> Result<()> {
        let mut set = CpuSet::new();
        for &core in cores {
            ensure!(core < CpuSet::MAX_CPU, "there is no core {core}");
            set.set(core);
        }
        sched_setaffinity(None, &set).with_context(|| format!("cannot pin to cores {cores:?}"))
    }

    /// Has the kernel kill this process when the thread that started it ends. It survives `exec`.
    pub fn die_with_parent() -> Result<()> {
        Ok(set_parent_process_death_signal(Some(Signal::KILL))?)
    }

    /// User plus system time of a process, and of the forks it has waited for.
    pub fn cpu_seconds(pid: u32) -> Result<f64> {
        // The process's clock counts nanoseconds, where /proc counts hundredths of a second.
        let clock = nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(pid.try_into()?))?;
        let own = Duration::from(clock.now()?).as_secs_f64();
        // cutime and cstime are fields 16 and 17 in proc(5), and the name in brackets is field 2.
        let stat = super::read(&format!("/proc/{pid}/stat"))?;
        let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
        let ticks = fields.skip(13).take(2).map(str::parse::<f64>).sum::<Result<f64, _>>()?;
        Ok(own + ticks / rustix::param::clock_ticks_per_second() as f64)
    }
}

#[cfg(not(target_os = "linux"))]
mod platform {
    use anyhow::{Result, bail};

    pub fn allowed_cores() -> Result<Vec<usize>> {
        bail!("pinning to cores needs Linux")
    }

    pub fn pin_to(_cores: &[usize]) -> Result<()> {
        allowed_cores().map(drop)
    }

    pub fn die_with_parent() -> Result<()> {
        Ok(())
    }

    pub fn cpu_seconds(_pid: u32) -> Result<f64> {
        bail!("measuring a server's CPU time needs Linux")
    }
}
