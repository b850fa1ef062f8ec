//! Draws the results against size: a panel for each measure, and a line for each setting.

use anyhow::Result;
use bytesize::ByteSize;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::report::Row;
use crate::run::Outcome;

/// Okabe and Ito's colours, which readers with colour blindness can tell apart.
const COLOURS: [RGBColor; 7] = [
    RGBColor(213, 94, 0),
    RGBColor(0, 114, 178),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

/// A panel's title, and its figure if the log gives what that needs.
type Measure = (&'static str, fn(&Outcome) -> Option<f64>);

const MEASURES: [Measure; 3] = [
    ("Hit ratio (%)", |outcome| Some(outcome.hit_ratio)),
    ("Weight saved (%)", |outcome| outcome.weight_saved),
    ("Time saved (%)", |outcome| outcome.time_saved),
];

/// Returns the chart as SVG. `rows` is not empty, and is in order of size.
pub(crate) fn draw(workload: &str, rows: &[Row]) -> Result<String> {
    let mut measures = MEASURES.to_vec();
    measures.retain(|(_, measure)| measure(&rows[0].1).is_some());
    let mut svg = String::new();
    {
        let height = 100 + 400 * measures.len() as u32;
        let page = SVGBackend::with_string(&mut svg, (800, height)).into_drawing_area();
        page.fill(&WHITE)?;
        let body = page.margin(15, 0, 0, 0);
        let body = body.titled(workload, ("sans-serif", 22))?;
        for (panel, &measure) in body.split_evenly((measures.len(), 1)).iter().zip(&measures) {
            draw_panel(&page, panel, measure, rows)?;
        }
        page.present()?;
    }
    Ok(svg)
}

fn size_label(size: u64, is_weight: bool) -> String {
    match size {
        _ if is_weight && size.is_multiple_of(1000) => ByteSize(size).display().si().to_string(),
        _ if is_weight && size.is_multiple_of(1024) => ByteSize(size).display().iec().to_string(),
        _ => size.to_string(),
    }
}

fn draw_panel(
    page: &DrawingArea<SVGBackend<'_>, Shift>,
    panel: &DrawingArea<SVGBackend<'_>, Shift>,
    (title, measure): Measure,
    rows: &[Row],
) -> Result<()> {
    // Sizes are placed by their logarithm, as each doubling tends to buy a like gain.
    let place = |size: u64| (size as f64).log2();
    let mut sizes: Vec<u64> = rows.iter().map(|(case, _)| case.size).collect();
    sizes.dedup();
    let (left, right) = (place(sizes[0]) - 0.3, place(sizes[sizes.len() - 1]) + 0.3);
    let figures = rows.iter().filter_map(|(_, outcome)| measure(outcome));
    let best = figures.fold(0.0, f64::max);
    let smallest = rows.iter().take_while(|(case, _)| case.size == sizes[0]);
    let labels: Vec<_> = smallest.map(|(case, _)| case.label()).collect();
    let has_weights = rows[0].1.weight_saved.is_some();
    let size_title = match has_weights {
        true => "Size in weight (log scale)",
        false => "Size in entries (log scale)",
    };

    let mut chart = ChartBuilder::on(panel)
        .margin(20)
        .x_label_area_size(50)
        .y_label_area_size(60)
        .build_cartesian_2d(left..right, 0.0..(best + 5.0).min(100.0))?;
    chart
        .configure_mesh()
        .disable_x_mesh()
        .x_labels(0)
        .max_light_lines(0)
        .label_style(("sans-serif", 16))
        .y_label_formatter(&|percent| format!("{percent:.0}"))
        .x_desc(size_title)
        .y_desc(title)
        .draw()?;

    let centred = Pos::new(HPos::Center, VPos::Top);
    let style = TextStyle::from(("sans-serif", 16)).pos(centred);
    let mut free_from = i32::MIN;
    for size in sizes {
        let (x, y) = chart.backend_coord(&(place(size), 0.0));
        page.draw(&PathElement::new([(x, y), (x, y + 5)], BLACK))?;
        let label = size_label(size, has_weights);
        let half_width = 5 * label.len() as i32;
        if x - half_width >= free_from {
            page.draw_text(&label, &style, (x, y + 10))?;
            free_from = x + half_width;
        }
    }

    for (label, colour) in labels.into_iter().zip(COLOURS.into_iter().cycle()) {
        let points = (rows.iter())
            .filter(|(case, _)| case.label() == label)
            .filter_map(|(case, outcome)| Some((place(case.size), measure(outcome)?)));
        let stroke = colour.filled().stroke_width(2);
        chart
            .draw_series(LineSeries::new(points, stroke).point_size(3))?
            .label(&label)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], stroke));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::LowerRight)
        .label_font(("sans-serif", 16))
        .background_style(WHITE)
        .border_style(BLACK.mix(0.3))
        .draw()?;
    Ok(())
}
