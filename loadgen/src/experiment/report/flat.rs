//! Finds what is flat in a panel, and explains it from the run's machine, mode and size.
//!
//! A panel can be flat in two ways: a curve stays level, or the curves lie on each other.

use super::findings::{View, list};
use super::summary::{Curve, Panel, are_close};
use crate::experiment::results::Results;
use crate::experiment::study::{MeasureKind, Mode, Size, Varies, counted};

const REQUEST_COST: &str = "In process the same work was at least twice as fast, so most of the time \
                            goes on handling requests, which hides the structure.";

/// Some neighbouring settings, and why a curve would be level across them.
struct Span {
    settings: Vec<u64>,
    reason: Option<String>,
}

/// Sentences that explain the flat parts of the curves, if there are any.
pub fn explain(view: View, results: &Results) -> Vec<String> {
    let kind = view.plot.measure.kind;
    // A difference of a third is noise in a speed, but real in memory or in a count.
    let is_flat: fn(Vec<f64>) -> bool = match kind {
        MeasureKind::Time | MeasureKind::Rate => are_close,
        MeasureKind::Memory | MeasureKind::Count { .. } => {
            |values| values.iter().all(|&it| it == values[0])
        }
    };
    let (mut sentences, mut flat) = (Vec::new(), Vec::new());
    for Span { settings, reason } in spans(view, results.cores()) {
        let &[first, .., last] = &settings[..] else { continue };
        let is_level =
            |curve: &Curve| medians(settings.iter().map(|at| (curve, at))).is_some_and(is_flat);
        let level =
            Vec::from_iter(view.curves(&[]).filter(|(_, c)| is_level(c)).map(|(name, _)| name));
        if level.is_empty() {
            continue;
        }
        let subject = match level.len() {
            1 => format!("The curve of {} is", level[0]),
            all if all == view.panel.curves.len() => "Every curve is".into(),
            _ => format!("The curves of {} are", list(&level)),
        };
        sentences.push(format!(
            "{subject} flat from {} to {}.",
            view.setting(first),
            view.setting(last)
        ));
        sentences.extend(reason);
        flat.extend(level);
    }
    if !matches!(kind, MeasureKind::Time | MeasureKind::Rate) {
        return sentences;
    }
    if curves_coincide(view) {
        sentences.push("The structures are too close to tell apart.".into());
        flat.extend(view.curves(&[]).map(|(name, _)| name));
    }
    if !flat.is_empty() && requests_dominate(view, &flat) {
        sentences.push(REQUEST_COST.into());
    }
    if !flat.is_empty() && results.size != Size::Full {
        sentences.push("This run was scaled down, so the full size may show a difference.".into());
    }
    sentences
}

fn spans(view: View, cores: Option<u64>) -> Vec<Span> {
    let settings = || view.summary.settings.iter().copied();
    let whole = |reason: Option<&str>| {
        vec![Span { settings: settings().collect(), reason: reason.map(String::from) }]
    };
    let varies = view.plot.parameter.varies;
    if let MeasureKind::Count { why_flat } = view.plot.measure.kind {
        return whole(Some(why_flat));
    }
    match (varies, cores) {
        (Varies::Threads | Varies::ThreadsAndWork, Some(cores)) => {
            let [within, beyond] = reasons_by_cores(varies, view.panel.mode, cores);
            let mut spans = vec![
                Span { settings: settings().filter(|&at| at <= cores).collect(), reason: within },
                Span { settings: settings().filter(|&at| at >= cores).collect(), reason: beyond },
            ];
            // With only two settings, a difference of a third could be a real gain from the second
            // core.
            if spans[0].settings.len() < 3 {
                spans.remove(0);
            }
            spans
        }
        (Varies::Threads | Varies::ThreadsAndWork, None) => {
            whole(Some("The results do not say how many cores the threads had."))
        }
        (Varies::Keys, _) => whole(Some(
            "A search takes only a few more steps as a skip list grows, so it stays fast while the \
             keys fit in the processor's cache.",
        )),
        (Varies::WritePercent, _) => whole(Some(
            "Reads and writes both have to walk the list, so they can cost about the same.",
        )),
        (Varies::Adders | Varies::Threshold, _) => whole(None),
    }
}

/// Why a curve would be level while each thread has a core, and why from there on.
fn reasons_by_cores(varies: Varies, mode: Mode, cores: u64) -> [Option<String>; 2] {
    let machine = format!("This machine has {}", counted(cores, "core"));
    match (varies, mode) {
        (Varies::ThreadsAndWork, _) => {
            [Some(format!("{machine}, so the added work can run alongside the rest.")), None]
        }
        (_, Mode::InProcess) => [
            Some(
                "Each of those threads has a core, so they are probably waiting for the same lock \
                 or cache lines."
                    .into(),
            ),
            Some(format!("{machine}, so further threads only take turns.")),
        ],
        (_, Mode::Sockets) => [
            Some("One thread sends all the requests, and shares the cores with the server.".into()),
            Some(format!(
                "{machine} and the server one thread for each, so further connections add no threads."
            )),
        ],
    }
}

/// There are none if a curve lacks one of the points.
fn medians<'c>(points: impl Iterator<Item = (&'c Curve, &'c u64)>) -> Option<Vec<f64>> {
    points.map(|(curve, setting)| Some(curve.get(setting)?.median)).collect()
}

fn curves_coincide(view: View) -> bool {
    let curves = &view.panel.curves;
    let is_tie = |at| medians(curves.iter().map(|curve| (curve, at))).is_some_and(are_close);
    curves.len() > 1 && view.summary.settings.iter().all(is_tie)
}

/// Whether these structures were at least twice as fast in process, at every setting.
fn requests_dominate(view: View, names: &[&str]) -> bool {
    let [panel @ Panel { mode: Mode::InProcess, .. }, _] = &view.summary.panels[..] else {
        return false;
    };
    let is_half_as_fast = |here: f64, direct: f64| match view.plot.measure.kind {
        MeasureKind::Rate => 2.0 * here <= direct,
        _ => here >= 2.0 * direct,
    };
    let mut pairs = view.curves(names).zip(View { panel, ..view }.curves(names));
    view.panel.mode == Mode::Sockets
        && pairs.all(|((_, here), (_, direct))| {
            here.iter().all(|(setting, here)| {
                direct
                    .get(setting)
                    .is_some_and(|direct| is_half_as_fast(here.median, direct.median))
            })
        })
}
