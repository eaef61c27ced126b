//! What a study is made of: trials to run, and plots of what they measure.

use anyhow::Result;

use crate::race::Watch;

pub struct Study {
    pub name: &'static str,
    pub title: &'static str,
    /// What earlier runs on other machines found.
    pub classic: &'static str,
    pub design: fn(Size) -> Design,
    pub plots: &'static [Plot],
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
    /// Whether it counts events, and so may be anything from none to millions.
    pub is_count: bool,
}

impl Measure {
    pub const fn amount(name: &'static str, label: &'static str) -> Measure {
        Measure { name, label, is_count: false }
    }

    pub const fn count(name: &'static str, label: &'static str) -> Measure {
        Measure { name, label, is_count: true }
    }
}
