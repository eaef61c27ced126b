//! Holding a server's process still, or within limits.

use std::process::Command;

use rustix::process::{Pid, Signal, WaitOptions, waitpid};

use crate::Process;

impl Process {
    /// Starts it under a limit such as `-n 64`.
    pub fn start_under(ulimit: &str, flags: &[&str]) -> Process {
        Process::spawn(Process::command_under(ulimit).args(flags))
    }

    pub fn command_under(ulimit: &str) -> Command {
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!(r#"ulimit {ulimit} && exec "$0" --port 0 "$@""#)]);
        shell.arg(Process::command().get_program());
        shell
    }

    /// Starts it so that one system call always fails.
    #[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
    pub fn spawn_without(call: i64, error: rustix::io::Errno, command: &mut Command) -> Process {
        use seccompiler::{BpfProgram, SeccompAction, SeccompFilter, apply_filter};

        let (rules, arch) = ([(call, vec![])].into(), std::env::consts::ARCH.try_into().unwrap());
        let refusal = SeccompAction::Errno(error.raw_os_error() as u32);
        let filter = SeccompFilter::new(rules, SeccompAction::Allow, refusal, arch).unwrap();
        // The filter binds this one thread, and the process that it starts.
        let confined = || {
            apply_filter(&BpfProgram::try_from(filter).unwrap()).unwrap();
            Process::spawn(command)
        };
        std::thread::scope(|scope| scope.spawn(confined).join().unwrap())
    }

    /// Lets it open no file or socket during `work`.
    #[cfg(target_os = "linux")]
    pub fn without_descriptors(&self, work: impl FnOnce()) {
        use rustix::process::{Resource, Rlimit, getrlimit, prlimit};

        let pid = Pid::from_raw(self.id() as i32);
        let none = Rlimit { current: Some(3), ..getrlimit(Resource::Nofile) };
        let usual = prlimit(pid, Resource::Nofile, none).unwrap();
        work();
        prlimit(pid, Resource::Nofile, usual).unwrap();
    }

    /// Keeps all its threads from running during `work`.
    pub fn frozen(&self, work: impl FnOnce()) {
        self.signal(Signal::STOP);
        waitpid(Pid::from_raw(self.id() as i32), WaitOptions::UNTRACED).unwrap();
        work();
        self.signal(Signal::CONT);
    }
}
