//! The HTML page, which needs no other file.

use std::collections::BTreeSet;
use std::fmt::{self, Write};

use super::findings::View;
use super::flat;
use super::summary::Summary;
use crate::experiment::results::Results;
use crate::experiment::study::{Mode, Plot, Size, Study, Varies, counted};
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

impl Figure {
    fn views(&self) -> impl Iterator<Item = View<'_>> {
        let Figure { plot, summary, .. } = self;
        summary.panels.iter().map(move |panel| View { plot, summary, panel })
    }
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
         run starts with a new structure and ends with a check of its contents. A speed is called flat \
         where its points differ by no more than a third, since noise alone can do that.</p>"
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
    let Section { study: Study { name, title, design, .. }, results, figures } = section;
    writeln!(page, "<h2 id=\"{name}\">{name}: {title}</h2>")?;
    let scaled = if results.size == Size::Full { "" } else { "<b>Scaled down.</b> " };
    writeln!(page, "<p>{scaled}{}</p>", design(results.size).setup)?;
    write_comparison(page, section)?;
    let runs = match results.rows.iter().map(|row| row.run).collect::<BTreeSet<_>>().len() {
        1 => "One run of each point, so there is no spread to show".into(),
        runs => format!("{runs} runs of each point"),
    };
    let machine =
        if name_machine { format!(", on {}", escape(&results.machine)) } else { "".into() };
    writeln!(page, "<p class=\"note\">{runs}{machine}. Every value is in {name}.csv.</p>")?;
    writeln!(page, "<div class=\"figures\">")?;
    for figure @ Figure { plot, summary, svg } in figures {
        writeln!(page, "<figure aria-label=\"{}\">\n{svg}", plot.title)?;
        writeln!(page, "<details><summary>The numbers</summary>")?;
        write_tables(page, plot, summary)?;
        writeln!(page, "</details>\n<figcaption>")?;
        for view in figure.views() {
            let sentences =
                Vec::from_iter(view.headline().into_iter().chain(flat::explain(view, results)));
            let (mode, text) = (view.panel.mode.phrase(), escape(&sentences.join(" ")));
            writeln!(page, "<p><b>This run, {mode}.</b> {text}</p>")?;
        }
        writeln!(page, "</figcaption>\n</figure>")?;
    }
    writeln!(page, "</div>")
}

/// Each earlier finding, and beside it the same figures from this run.
fn write_comparison(
    page: &mut String,
    Section { study, results, figures }: &Section,
) -> fmt::Result {
    let hardware = study.earlier.hardware.unwrap_or("hardware that is not recorded");
    let cores = results.cores().map(|cores| format!(", on {}", counted(cores, "core")));
    let scaled = if results.size == Size::Full { "" } else { ", scaled down" };
    writeln!(
        page,
        "<table class=\"findings\">\n\
         <tr><th>Found earlier, on {hardware}</th><th>This run, in process{}{scaled}</th></tr>",
        cores.unwrap_or_default()
    )?;
    for finding in study.earlier.findings {
        let here = (figures.iter().flat_map(Figure::views))
            .find(|view| view.plot.suffix == finding.plot && view.panel.mode == Mode::InProcess)
            .and_then(|view| view.counterpart(finding.here));
        let here = escape(here.as_deref().unwrap_or("Not measured."));
        writeln!(page, "<tr><td>{}</td><td>{here}</td></tr>", finding.text)?;
    }
    writeln!(page, "</table>")?;
    let most_threads = (figures.iter())
        .filter(|it| matches!(it.plot.parameter.varies, Varies::Threads | Varies::ThreadsAndWork))
        .filter_map(|figure| figure.summary.settings.last())
        .max();
    if let (Some(&threads), Some(cores)) = (most_threads, results.cores())
        && threads > cores
    {
        writeln!(
            page,
            "<p class=\"note\">Up to {threads} threads shared {} here, so this run cannot show \
             what they would gain on more.</p>",
            counted(cores, "core")
        )?;
    }
    Ok(())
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
