//! The HTML page, which needs no other file.

use std::collections::BTreeSet;
use std::fmt::{self, Write};

use super::summary::Summary;
use crate::experiment::results::Results;
use crate::experiment::study::{Mode, Plot, Size, Study};
use crate::experiment::venue::PIPELINE;
use crate::output::{figure, grouped};

pub const TITLE: &str = "<title>skipkv experiments</title>";

pub struct Section {
    pub study: &'static Study,
    pub results: Results,
    pub figures: Vec<Figure>,
}

pub struct Figure {
    pub plot: &'static Plot,
    pub summary: Summary,
    pub svg: String,
}

pub fn render(sections: &[Section]) -> Result<String, fmt::Error> {
    let mut page = format!(
        "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         {TITLE}\n<style>\n{}</style>\n</head>\n<body>\n\
         <h1>skipkv experiments</h1>\n",
        include_str!("page.css")
    );
    let machines: BTreeSet<_> = sections.iter().map(|s| s.results.machine.as_str()).collect();
    introduce(&mut page, sections, &machines)?;
    for section in sections {
        write_section(&mut page, section, machines.len() > 1)?;
    }
    Ok(page + "</body>\n</html>\n")
}

fn introduce(page: &mut String, sections: &[Section], machines: &BTreeSet<&str>) -> fmt::Result {
    let scaled = sections.iter().filter(|section| section.results.size != Size::Full).count();
    if scaled > 0 {
        let which =
            if scaled == sections.len() { "These studies" } else { "Some of these studies" };
        writeln!(
            page,
            "<p class=\"scaled\">{which} were <b>scaled down</b> with <code>--quick</code>. Runs \
             that short are noisy, and small sets fit in the cache.</p>"
        )?;
    }
    for machine in machines {
        writeln!(
            page,
            "<p><b>Machine:</b> {}. Threads beyond its cores take turns.</p>",
            escape(machine)
        )?;
    }
    writeln!(
        page,
        "<p>A point is the median of its runs, and its whisker spans the least to the most. Each \
         run starts with a new structure and ends with a check of its contents.</p>"
    )?;
    if sections.iter().flat_map(|s| &s.results.rows).any(|row| row.mode == Mode::Sockets) {
        writeln!(
            page,
            "<p><b>In process</b>, threads call the structure directly. <b>Over sockets</b>, each \
             thread becomes a loopback connection that pipelines {PIPELINE} requests at a time. The \
             server has a thread for each core, and shares the cores with the one thread that \
             drives the connections.</p>"
        )?;
    }
    writeln!(page, "<ul>")?;
    for Study { name, title, .. } in sections.iter().map(|section| section.study) {
        writeln!(page, "<li><a href=\"#{name}\">{name}</a>: {title}</li>")?;
    }
    writeln!(page, "</ul>")
}

fn write_section(page: &mut String, section: &Section, name_machine: bool) -> fmt::Result {
    let Section { study: Study { name, title, classic, design, .. }, results, figures } = section;
    writeln!(page, "<h2 id=\"{name}\">{name}: {title}</h2>")?;
    let scaled = if results.size == Size::Full { "" } else { "<b>Scaled down.</b> " };
    writeln!(page, "<p>{scaled}{}</p>", design(results.size).setup)?;
    writeln!(page, "<p><b>The classic finding, on other machines:</b> {classic}</p>")?;
    let runs = match results.rows.iter().map(|row| row.run).collect::<BTreeSet<_>>().len() {
        1 => "One run of each point, so there is no spread to show".into(),
        runs => format!("{runs} runs of each point"),
    };
    let machine =
        if name_machine { format!(", on {}", escape(&results.machine)) } else { "".into() };
    writeln!(page, "<p class=\"note\">{runs}{machine}. Every value is in {name}.csv.</p>")?;
    writeln!(page, "<div class=\"figures\">")?;
    for Figure { plot, summary, svg } in figures {
        writeln!(page, "<figure aria-label=\"{}\">\n{svg}", plot.title)?;
        writeln!(page, "<details><summary>The numbers</summary>")?;
        write_tables(page, plot, summary)?;
        writeln!(page, "</details>\n</figure>")?;
    }
    writeln!(page, "</div>")
}

fn write_tables(page: &mut String, plot: &Plot, summary: &Summary) -> fmt::Result {
    for panel in &summary.panels {
        writeln!(
            page,
            "<table><caption>{}, {}</caption>",
            plot.measure.label,
            panel.mode.phrase()
        )?;
        write!(page, "<tr><th>{}</th>", plot.parameter.label)?;
        for &setting in &summary.settings {
            write!(page, "<th>{}</th>", grouped(setting))?;
        }
        writeln!(page, "</tr>")?;
        for (name, curve) in summary.structures.iter().zip(&panel.curves) {
            write!(page, "<tr><th>{}</th>", escape(name))?;
            for setting in &summary.settings {
                write!(page, "<td>")?;
                if let Some(spread) = curve.get(setting) {
                    write!(page, "{}", figure(spread.median))?;
                    if spread.low < spread.high {
                        write!(
                            page,
                            "<small>{}–{}</small>",
                            figure(spread.low),
                            figure(spread.high)
                        )?;
                    }
                }
                write!(page, "</td>")?;
            }
            writeln!(page, "</tr>")?;
        }
        writeln!(page, "</table>")?;
    }
    Ok(())
}

/// For text between tags. Anyone may have edited the CSV file that it came from.
fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
