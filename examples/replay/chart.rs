//! Draws hit ratio against size, one line for each policy.

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use samovar::Eviction;

use crate::report::Row;

/// Okabe and Ito's colours, which readers with colour blindness can tell apart.
const COLOURS: [RGBColor; 5] = [
    RGBColor(213, 94, 0),
    RGBColor(0, 114, 178),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
];

/// Returns the chart as SVG. `rows` is not empty, and is in order of size.
pub(crate) fn draw(workload: &str, policies: &[Eviction], rows: &[Row]) -> Result<String> {
    // Sizes are placed by their logarithm, as each doubling tends to buy a like gain.
    let place = |size: u64| (size as f64).log2();
    let mut sizes: Vec<u64> = rows.iter().map(|(case, _)| case.size).collect();
    sizes.dedup();
    let (left, right) = (place(sizes[0]) - 0.3, place(sizes[sizes.len() - 1]) + 0.3);
    let best = rows
        .iter()
        .map(|(_, outcome)| outcome.hit_ratio)
        .fold(0.0, f64::max);

    let mut svg = String::new();
    {
        let page = SVGBackend::with_string(&mut svg, (800, 500)).into_drawing_area();
        page.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&page)
            .caption(workload, ("sans-serif", 22))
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
            .x_desc("Size in entries (log scale)")
            .y_desc("Hit ratio (%)")
            .draw()?;

        let centred = Pos::new(HPos::Center, VPos::Top);
        let style = TextStyle::from(("sans-serif", 16)).pos(centred);
        let mut free_from = i32::MIN;
        for size in sizes {
            let (x, y) = chart.backend_coord(&(place(size), 0.0));
            page.draw(&PathElement::new([(x, y), (x, y + 5)], BLACK))?;
            let label = size.to_string();
            let half_width = 5 * label.len() as i32;
            if x - half_width >= free_from {
                page.draw_text(&label, &style, (x, y + 10))?;
                free_from = x + half_width;
            }
        }

        for (policy, colour) in policies.iter().zip(COLOURS.into_iter().cycle()) {
            let points = (rows.iter())
                .filter(|(case, _)| case.policy == *policy)
                .map(|(case, outcome)| (place(case.size), outcome.hit_ratio));
            let stroke = colour.filled().stroke_width(2);
            chart
                .draw_series(LineSeries::new(points, stroke).point_size(3))?
                .label(policy.to_string())
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], stroke));
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::LowerRight)
            .label_font(("sans-serif", 16))
            .background_style(WHITE)
            .border_style(BLACK.mix(0.3))
            .draw()?;
        page.present()?;
    }
    Ok(svg)
}
