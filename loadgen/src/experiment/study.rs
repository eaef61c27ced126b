//! What a study is made of: trials to run, plots of what they measure, and earlier findings.

use anyhow::Result;

use crate::output::grouped;
use crate::race::Watch;

pub struct Study {
    pub name: &'static str,
    pub title: &'static str,
    pub earlier: Earlier,
    pub design: fn(Size) -> Design,
    pub plots: &'static [Plot],
}

/// What earlier runs on other machines found.
pub struct Earlier {
    /// `None` if it is not recorded.
    pub hardware: Option<&'static str>,
    pub findings: &'static [Finding],
}

pub struct Finding {
    pub text: &'static str,
    /// The suffix of the plot that has this run's counterpart.
    pub plot: &'static str,
    pub here: Counterpart,
}

/// Figures of some structures, or of all if none is named.
#[derive(Clone, Copy)]
pub enum Counterpart {
    /// From the first setting to the last.
    Change(&'static [&'static str]),
    At(u64, &'static [&'static str]),
    /// For a parameter whose settings depend on the study's size.
    AtLast(&'static [&'static str]),
}

/// A study at one size.
pub struct Design {
    pub setup: String,
    pub trials: Vec<Trial>,
}

/// Values by the name of their measure.
pub type Measures = Vec<(&'static str, f64)>;
/// Takes a seed, runs once, and checks the structure afterwards.
pub type Run = Box<dyn Fn(u64, Watch<'_>) -> Result<Measures>>;

/// One structure at one setting of the parameter that the study varies.
pub struct Trial {
    pub mode: Mode,
    pub structure: &'static str,
    pub parameter: &'static str,
    pub setting: u64,
    /// A guess at the seconds it takes, for the progress bar alone.
    pub cost: f64,
    pub run: Run,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    InProcess,
    Sockets,
}

impl Mode {
    pub const ALL: [Mode; 2] = [Mode::InProcess, Mode::Sockets];

    pub fn name(self) -> &'static str {
        match self {
            Mode::InProcess => "in-process",
            Mode::Sockets => "sockets",
        }
    }

    pub fn phrase(self) -> &'static str {
        match self {
            Mode::InProcess => "in process",
            Mode::Sockets => "over sockets",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    Full,
    Quick,
    Tiny,
}

impl Size {
    pub const ALL: [Size; 3] = [Size::Full, Size::Quick, Size::Tiny];

    pub fn name(self) -> &'static str {
        match self {
            Size::Full => "full",
            Size::Quick => "quick",
            Size::Tiny => "tiny",
        }
    }

    pub fn pick(self, full: u64, quick: u64) -> u64 {
        match self {
            Size::Full => full,
            Size::Quick => quick,
            Size::Tiny => quick.div_ceil(50),
        }
    }
}

/// One measure against one parameter, with a panel for each mode.
pub struct Plot {
    /// What follows the study's name in the file's.
    pub suffix: &'static str,
    pub title: &'static str,
    pub parameter: Parameter,
    pub measure: Measure,
}

#[derive(Clone, Copy)]
pub struct Parameter {
    pub name: &'static str,
    pub label: &'static str,
    pub spacing: Spacing,
    pub varies: Varies,
}

/// What a parameter's settings mean.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Varies {
    /// Threads that share the work, or the time.
    Threads,
    /// Threads that each bring work of their own.
    ThreadsAndWork,
    Adders,
    WritePercent,
    Keys,
    Threshold,
}

impl Varies {
    /// A setting in words, such as `4 threads`.
    pub fn phrase(self, setting: u64, mode: Mode) -> String {
        let number = grouped(setting);
        let noun = match (self, mode) {
            (Varies::WritePercent, _) => return format!("{number} % writes"),
            (Varies::Threshold, _) => return format!("threshold {number}"),
            (Varies::Adders, _) => "adder",
            (Varies::Keys, _) => "key",
            (Varies::Threads | Varies::ThreadsAndWork, Mode::InProcess) => "thread",
            (Varies::Threads | Varies::ThreadsAndWork, Mode::Sockets) => "connection",
        };
        counted(setting, noun)
    }
}

/// `1 core` or `2 cores`.
pub fn counted(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", grouped(number), if number == 1 { "" } else { "s" })
}

/// How a parameter's settings are laid out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Spacing {
    Even,
    Multiplying,
    /// There is one setting, so each structure gets a bar.
    Single,
}

#[derive(Clone, Copy)]
pub struct Measure {
    pub name: &'static str,
    /// With its unit.
    pub label: &'static str,
    /// What follows a value in a sentence.
    pub unit: &'static str,
    pub kind: MeasureKind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MeasureKind {
    Time,
    Rate,
    Memory,
    /// It counts events, and so may be anything from none to millions.
    Count {
        why_flat: &'static str,
    },
}

impl Measure {
    pub const fn milliseconds(name: &'static str) -> Measure {
        Measure { name, label: "Time (ms)", unit: "ms", kind: MeasureKind::Time }
    }
}
