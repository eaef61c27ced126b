//! The report's sentences, on made-up results.

use super::page::{Figure, Section, render};
use super::summary::Summary;
use crate::experiment::results::{ResultRow, Results};
use crate::experiment::studies::STUDIES;
use crate::experiment::study::Mode::{self, InProcess, Sockets};
use crate::experiment::study::Size;

const LEVEL: &[f64] = &[100.0, 110.0, 105.0, 120.0, 100.0];
const HALVING: &[f64] = &[1600.0, 800.0, 400.0, 200.0, 100.0];

type MadeUp<'m> = (Mode, &'m str, &'m [f64]);

/// A study's section with these curves in one plot, which is named as its file is. The settings
/// are 1, 2, 4 and so on.
fn section(plot_name: &str, machine: &str, size: Size, curves: &[MadeUp]) -> String {
    let (study, plot) = (STUDIES.iter())
        .flat_map(|study| study.plots.iter().map(move |plot| (study, plot)))
        .find(|(study, plot)| format!("{}{}", study.name, plot.suffix) == plot_name)
        .unwrap();
    let mut rows = Vec::new();
    for &(mode, structure, values) in curves {
        rows.extend(values.iter().enumerate().map(|(index, &value)| ResultRow {
            mode,
            structure: structure.into(),
            parameter: plot.parameter.name.into(),
            setting: 1 << index,
            run: 1,
            measure: plot.measure.name.into(),
            value,
        }));
    }
    let figure = Figure { plot, summary: Summary::of(plot, &rows).unwrap(), svg: String::new() };
    let results = Results { size, machine: machine.into(), rows };
    let page = render(&[Section { study, results, figures: vec![figure] }]).unwrap();
    page.split_once("<h2").unwrap().1.into()
}

fn full(plot_name: &str, cores: u64, curves: &[MadeUp]) -> String {
    section(plot_name, &format!("{cores} cores of a test"), Size::Full, curves)
}

#[track_caller]
fn check(section: &str, present: &[&str], absent: &[&str]) {
    present.iter().for_each(|text| assert!(section.contains(text), "no {text:?} in {section}"));
    absent.iter().for_each(|text| assert!(!section.contains(text), "{text:?} in {section}"));
}

#[test]
fn an_earlier_finding_comes_first_and_this_runs_figures_stand_beside_it() {
    let curves = [(InProcess, "coarse-list", HALVING), (InProcess, "finegrained-list", LEVEL)];
    check(
        &full("mixed", 2, &curves),
        &[
            "Found earlier, on 4 cores of an i7-7700, in C++</th><th>This run, in process, on 2 cores<",
            "1,127 ms.</td><td>From 1 thread to 16 threads, coarse-list went from 1,600 to 100 ms \
             (×0.0625).<",
            "<td>At 1 thread: finegrained-list 100 ms and coarse-list 1,600 (×16.0).<",
            "1,552 ms at 16.</td><td>Not measured.<",
        ],
        &["scaled down"],
    );
    check(
        &section(
            "list-threads",
            "1 cores of a test",
            Size::Quick,
            &[(Sockets, "lazy-list", LEVEL)],
        ),
        &["on hardware that is not recorded", "on 1 core, scaled down<", "Not measured."],
        &[],
    );
}

#[test]
fn the_lowest_time_and_the_highest_rate_come_first() {
    let curves = [(InProcess, "a", &[1.0, 9.0][..]), (InProcess, "b", &[5.0, 3.0])];
    let time = "At 2 threads, the results ran from 3.00 ms for b to 9.00 ms for a.";
    check(&full("mixed", 2, &curves), &[time], &["flat", "too close"]);
    let rate = "At 2 threads: a 9.00 thousand operations/s and b 3.00 (×0.333).<";
    check(&full("list-threads", 2, &curves), &[rate], &[]);
}

#[test]
fn a_small_difference_is_a_tie_in_time_but_not_in_memory() {
    let curves =
        [(InProcess, "coarse-skiplist", &[100.0][..]), (InProcess, "lazy-skiplist", &[125.0])];
    check(
        &full("skiplist-sizes-insert", 2, &curves),
        &["too close to rank", "too close to tell"],
        &[],
    );
    check(&full("skiplist-memory", 2, &curves), &["lazy-skiplist 125 (×1.25)"], &["too close"]);
}

#[test]
fn the_cores_are_blamed_only_where_the_threads_outnumber_them() {
    let fills_four = &[400.0, 200.0, 100.0, 105.0, 110.0][..];
    check(
        &full("mixed", 4, &[(InProcess, "a", fills_four), (InProcess, "b", HALVING)]),
        &[
            "The curve of a is flat from 4 threads to 16 threads. This machine has 4 cores, so",
            "Up to 16 threads shared 4 cores",
        ],
        &["same lock"],
    );
    let level = [(InProcess, "a", LEVEL), (InProcess, "b", HALVING), (InProcess, "c", LEVEL)];
    check(
        &full("mixed", 64, &level),
        &[
            "The curves of a and c are flat from 1 thread to 16 threads. Each of those threads has a core",
        ],
        &["take turns", "threads shared"],
    );
    check(&full("mixed", 2, &level), &["flat from 2 threads"], &["flat from 1 thread"]);
    check(
        &section("mixed", "mine", Size::Full, &level),
        &["do not say how many cores"],
        &["take turns", "has a core"],
    );
}

#[test]
fn a_level_time_for_growing_work_is_good_scaling() {
    check(
        &full("counters", 16, &[(InProcess, "sloppy", LEVEL)]),
        &["added work can run alongside"],
        &["same lock"],
    );
}

#[test]
fn requests_are_blamed_only_if_the_same_work_was_much_faster_in_process() {
    let over_sockets = |direct| {
        let curves = [
            (InProcess, "a", direct),
            (InProcess, "b", direct),
            (Sockets, "a", LEVEL),
            (Sockets, "b", LEVEL),
        ];
        ["mixed", "list-threads"].map(|plot| {
            full(plot, 1, &curves).split_once("This run, over sockets").unwrap().1.to_owned()
        })
    };
    let flat = [
        "Every curve is flat from 1 connection to 16 connections",
        "add no threads",
        "too close to tell",
    ];
    let ([low_time, low_rate], [high_time, high_rate]) =
        (over_sockets(&[10.0; 5]), over_sockets(&[900.0; 5]));
    for faster in [low_time, high_rate] {
        check(&faster, &[&flat[..], &["handling requests"]].concat(), &[]);
    }
    for slower in [high_time, low_rate] {
        check(&slower, &flat, &["handling requests"]);
    }
}

#[test]
fn the_size_is_blamed_only_for_a_flat_plot_of_a_scaled_down_run() {
    let blames = |size, values| {
        section("skiplist-sizes-search", "2 cores", size, &[(InProcess, "a", values)])
            .contains("the full size may show")
    };
    assert!(blames(Size::Quick, LEVEL));
    assert!(!blames(Size::Full, LEVEL) && !blames(Size::Quick, HALVING));
}

#[test]
fn a_flat_count_has_its_own_reason_and_zero_gives_no_ratio() {
    let lossy = &[100.0, 90.0, 90.0, 90.0, 90.0][..];
    let curves = [(InProcess, "locked", &[100.0; 5][..]), (InProcess, "unsynchronised", lossy)];
    check(
        &full("counters-counted", 2, &curves),
        &["locked was 100 % at both ends", "The curve of locked is flat", "never loses"],
        &["This machine has", "too close"],
    );
    let eliminated = |values| full("stacks-eliminations", 2, &[(InProcess, "elimination", values)]);
    check(&eliminated(&[0.0; 5]), &["is flat", "back off at the same moment"], &[]);
    check(&eliminated(&[0.0, 7.0]), &["went from 0 to 7.00 pairs.<"], &["flat", "×"]);
}
