//! One plot as SVG that can stand alone: a title, a panel for each mode, and a legend.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use skipkv_collections::BACKENDS;
use skipkv_collections::counter::COUNTERS;
use skipkv_collections::stack::STACKS;

use super::axis::Axis;
use super::summary::{Panel, Summary};
use crate::experiment::study::{MeasureKind, Mode, Plot, Size, Spacing, Study};
use crate::output::figure;

type Area<'s> = DrawingArea<SVGBackend<'s>, Shift>;
type Chart<'a, 's> = ChartContext<'a, SVGBackend<'s>, Cartesian2d<Axis, Axis>>;
type Pixel = (i32, i32);

const PANEL_WIDTH: u32 = 540;
const TITLE_HEIGHT: u32 = 34;
const LEGEND_ENTRY: (u32, u32) = (165, 22);
const INK: RGBColor = RGBColor(0x22, 0x22, 0x22);
const GRID: RGBColor = RGBColor(0xe4, 0xe4, 0xe4);
const PALETTE: [RGBColor; 10] = [
    RGBColor(0x55, 0x55, 0x55),
    RGBColor(0xd9, 0x9a, 0x00),
    RGBColor(0xd6, 0x27, 0x28),
    RGBColor(0x8e, 0x5b, 0xc4),
    RGBColor(0x2c, 0xa0, 0x2c),
    RGBColor(0x17, 0xb0, 0xcf),
    RGBColor(0x8c, 0x56, 0x3b),
    RGBColor(0xe8, 0x6c, 0xbd),
    RGBColor(0x1f, 0x4f, 0xc4),
    RGBColor(0xf5, 0x6a, 0x00),
];

pub fn draw(study: &Study, plot: &Plot, summary: &Summary, size: Size) -> Result<String> {
    let bars = plot.parameter.spacing == Spacing::Single;
    let width = PANEL_WIDTH * summary.panels.len() as u32;
    let columns = (width - 40) / LEGEND_ENTRY.0;
    let (panel_height, legend_rows) = match bars {
        true => (240, 0),
        false => (420, (summary.structures.len() as u32).div_ceil(columns)),
    };
    let legend_top = TITLE_HEIGHT + panel_height;
    let mut svg = String::new();
    {
        let height = legend_top + legend_rows * LEGEND_ENTRY.1 + 8;
        let root = SVGBackend::with_string(&mut svg, (width, height)).into_drawing_area();
        root.fill(&WHITE)?;
        let title = format!("{}: {}", study.name, plot.title);
        let bold = ("sans-serif", 18, FontStyle::Bold).into_font().color(&INK);
        root.draw_text(&title, &bold, (12, 10))?;

        let body = root.clone().shrink((0, TITLE_HEIGHT), (width, panel_height));
        for (area, panel) in
            body.split_evenly((1, summary.panels.len())).iter().zip(&summary.panels)
        {
            let scaled = if size == Size::Full { "" } else { ", scaled down" };
            let caption = format!("{}{scaled}", panel.mode.phrase());
            match bars {
                true => draw_bars(&root, area, &caption, plot, summary, panel)?,
                false => draw_curves(&root, area, &caption, plot, summary, panel)?,
            }
        }
        for (index, name) in (0..).zip(&summary.structures).filter(|_| !bars) {
            let x = (40 + index % columns * LEGEND_ENTRY.0) as i32;
            let y = (legend_top + 10 + index / columns * LEGEND_ENTRY.1) as i32;
            let look = Look::of(name);
            root.draw(&PathElement::new([(x, y), (x + 28, y)], look.colour.stroke_width(2)))?;
            look.mark(&root, (x + 14, y))?;
            root.draw_text(name, &beside(), (x + 35, y))?;
        }
        root.present()?;
    }
    Ok(svg)
}

fn draw_curves(
    root: &Area,
    area: &Area,
    caption: &str,
    plot: &Plot,
    summary: &Summary,
    panel: &Panel,
) -> Result<()> {
    let label = match panel.mode {
        Mode::InProcess => plot.parameter.label.into(),
        Mode::Sockets => {
            plot.parameter.label.replace("Threads", "Connections").replace("threads", "connections")
        }
    };
    let multiplying = plot.parameter.spacing == Spacing::Multiplying;
    let x = Axis::settings(&label, summary.settings.iter().copied(), multiplying);
    let is_count = matches!(plot.measure.kind, MeasureKind::Count { .. });
    // The panels share their scale, so that they can be compared by eye.
    let y = Axis::values(plot.measure.label, summary.extremes(), is_count);
    let chart = frame(area, caption, x, y, 76)?;
    for (name, curve) in summary.structures.iter().zip(&panel.curves) {
        let look = Look::of(name);
        let pixel = |setting: u64, value| chart.backend_coord(&(setting as f64, value));
        let medians: Vec<_> = curve.iter().map(|(&at, spread)| pixel(at, spread.median)).collect();
        root.draw(&PathElement::new(medians, look.colour.stroke_width(2)))?;
        for (&at, spread) in curve {
            whisker(root, pixel(at, spread.low), pixel(at, spread.high), look.colour)?;
            look.mark(root, pixel(at, spread.median))?;
        }
    }
    Ok(())
}

fn draw_bars(
    root: &Area,
    area: &Area,
    caption: &str,
    plot: &Plot,
    summary: &Summary,
    panel: &Panel,
) -> Result<()> {
    // With room for the figure at the end of the longest bar.
    let x = Axis::from_zero(plot.measure.label, 1.15 * summary.extremes().1);
    let chart = frame(area, caption, x, Axis::names(&summary.structures), 125)?;
    for (index, (name, curve)) in summary.structures.iter().zip(&panel.curves).enumerate() {
        let pixel = |value, up: f64| chart.backend_coord(&(value, up - index as f64));
        for spread in curve.values() {
            let corners = [pixel(0.0, 0.3), pixel(spread.median, -0.3)];
            root.draw(&Rectangle::new(corners, Look::of(name).colour.filled()))?;
            let (x, y) = pixel(spread.high, 0.0);
            whisker(root, pixel(spread.low, 0.0), (x, y), INK)?;
            root.draw_text(&figure(spread.median), &beside(), (x + 6, y))?;
        }
    }
    Ok(())
}

fn frame<'a, 's>(
    area: &'a Area<'s>,
    caption: &str,
    x: Axis,
    y: Axis,
    left_margin: u32,
) -> Result<Chart<'a, 's>> {
    let (x_label, y_label) = (x.label.clone(), y.label.clone());
    let middle = (area.dim_in_pixel().0 + left_margin) / 2 - 9;
    let centred = text(17).pos(Pos::new(HPos::Center, VPos::Top));
    area.draw_text(caption, &centred, (middle as i32, 6))?;
    let mut chart = ChartBuilder::on(area)
        .margin(8)
        .margin_top(32)
        .margin_right(26)
        .x_label_area_size(46)
        .y_label_area_size(left_margin)
        .build_cartesian_2d(x, y)?;
    chart
        .configure_mesh()
        .bold_line_style(GRID)
        .axis_style(INK)
        .label_style(text(15))
        .axis_desc_style(text(16))
        .x_desc(x_label)
        .y_desc(y_label)
        .draw()?;
    Ok(chart)
}

/// A line with a cap at each end, from the least of the runs to the most.
fn whisker(root: &Area, low: Pixel, high: Pixel, colour: RGBColor) -> Result<()> {
    if low != high {
        let (dx, dy) = if low.0 == high.0 { (4, 0) } else { (0, 4) };
        let cap = |(x, y): Pixel| [(x, y), (x - dx, y - dy), (x + dx, y + dy), (x, y)];
        root.draw(&PathElement::new([cap(low), cap(high)].concat(), colour))?;
    }
    Ok(())
}

fn text(size: u32) -> TextStyle<'static> {
    ("sans-serif", size).into_font().color(&INK)
}

fn beside() -> TextStyle<'static> {
    text(16).pos(Pos::new(HPos::Left, VPos::Center))
}

/// A structure's colour and marker. They follow its place in its own list, and so never change.
struct Look {
    colour: RGBColor,
    place: usize,
}

impl Look {
    fn of(name: &str) -> Look {
        let place = (BACKENDS.iter().position(|backend| backend.name == name))
            .or_else(|| STACKS.iter().position(|kind| kind.name == name))
            // Counters come after the stacks, so that no colour has two meanings among them.
            // `locked` names one of each.
            .or_else(|| Some(STACKS.len() + COUNTERS.iter().position(|kind| kind.name == name)?));
        match place {
            Some(place) => Look { colour: PALETTE[place % PALETTE.len()], place },
            None => Look { colour: BLACK, place: 0 },
        }
    }

    /// The shapes tell curves apart for those who cannot tell the colours apart.
    fn mark(&self, root: &Area, (x, y): Pixel) -> Result<()> {
        let style = self.colour.filled();
        let corners: &[Pixel] = match self.place % 4 {
            0 => return Ok(root.draw(&Circle::new((x, y), 4, style))?),
            1 => &[(-4, -4), (4, -4), (4, 4), (-4, 4)],
            2 => &[(0, -5), (5, 4), (-5, 4)],
            _ => &[(0, -5), (5, 0), (0, 5), (-5, 0)],
        };
        let corners: Vec<_> = corners.iter().map(|(dx, dy)| (x + dx, y + dy)).collect();
        Ok(root.draw(&Polygon::new(corners, style))?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_backends_share_a_colour() {
        let colours = BACKENDS.iter().map(|backend| Look::of(backend.name).colour.rgb());
        assert_eq!(colours.collect::<std::collections::HashSet<_>>().len(), BACKENDS.len());
    }
}
