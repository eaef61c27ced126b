//! The page and the plots, made from the CSV files in a folder and nothing else.
//!
//! [`summary`] reduces the runs to medians and ranges. [`chart`] draws those on an [`axis`] or
//! two. [`findings`] puts them in words, [`flat`] explains what is flat, and [`page`] lays it all out.

mod axis;
mod chart;
mod findings;
mod flat;
mod page;
mod summary;
#[cfg(test)]
mod tests;

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};

use self::page::{Figure, Section};
use self::summary::Summary;
use super::results::{Results, replace_file};

pub const PAGE: &str = "index.html";

/// Refuses a folder whose page is someone else's.
pub fn check_replaceable(folder: &Path) -> Result<()> {
    let path = folder.join(PAGE);
    let is_ours = |page: String| page.contains(page::TITLE);
    ensure!(
        !path.exists() || fs::read_to_string(&path).is_ok_and(is_ours),
        "{} is not a report of loadgen's, and would be replaced: choose another --out",
        path.display()
    );
    Ok(())
}

pub fn write(folder: &Path) -> Result<()> {
    let mut sections = Vec::new();
    for (study, results) in Results::load_all(folder)? {
        let mut figures = Vec::new();
        for plot in study.plots {
            let Some(summary) = Summary::of(plot, &results.rows) else { continue };
            let svg = chart::draw(study, plot, &summary, results.size)?;
            replace_file(
                &folder.join(format!("{}{}.svg", study.name, plot.suffix)),
                svg.as_bytes(),
            )?;
            figures.push(Figure { plot, summary, svg });
        }
        sections.push(Section { study, results, figures });
    }
    replace_file(&folder.join(PAGE), page::render(&sections)?.as_bytes())
}
