//! Horizontal bars in groups, drawn as SVG into `docs/charts/`.

use std::path::Path;

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::Result;

const WIDTH: u32 = 860;
const BAR_HEIGHT: u32 = 13;
const FONT: &str = "sans-serif";

pub(crate) struct BarChart<'a> {
    pub(crate) title: &'a str,
    pub(crate) axis: &'a str,
    pub(crate) series: Vec<String>,
    /// A label, and a value for each series that has one.
    pub(crate) groups: Vec<(String, Vec<Option<f64>>)>,
}

impl BarChart<'_> {
    pub(crate) fn save(&self, file_name: &str) -> Result<()> {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/charts");
        let path = folder.join(file_name);
        let svg = self.draw()?;
        std::fs::create_dir_all(&folder)
            .and_then(|()| std::fs::write(&path, svg))
            .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
        eprintln!("wrote {}", path.display());
        Ok(())
    }

    fn draw(&self) -> Result<String> {
        // Each group is one unit of the y axis: its bars, and the height of one more as a gap.
        let slots = self.series.len() + 1;
        let height = 140 + BAR_HEIGHT * (slots * self.groups.len()) as u32;
        let values = self
            .groups
            .iter()
            .flat_map(|(_, values)| values.iter().flatten());
        let longest = values.copied().fold(1.0, f64::max);
        let anchored = |size, side| TextStyle::from((FONT, size)).pos(Pos::new(side, VPos::Center));

        let mut svg = String::new();
        {
            let page = SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area();
            page.fill(&WHITE)?;
            page.draw_text(
                self.title,
                &anchored(22, HPos::Center),
                (WIDTH as i32 / 2, 24),
            )?;
            let mut chart = ChartBuilder::on(&page)
                .margin(20)
                .margin_top(70)
                .margin_left(180)
                .x_label_area_size(50)
                .build_cartesian_2d(0.0..longest * 1.08, self.groups.len() as f64..0.0)?;
            chart
                .configure_mesh()
                .disable_y_mesh()
                .max_light_lines(0)
                .bold_line_style(BLACK.mix(0.1))
                .label_style((FONT, 16))
                .x_label_formatter(&|value| value.to_string())
                .x_desc(self.axis)
                .draw()?;

            for (index, name) in self.series.iter().enumerate() {
                let x = 180 + 150 * index as i32;
                page.draw(&Rectangle::new(
                    [(x, 48), (x + 12, 60)],
                    colour(name).filled(),
                ))?;
                page.draw_text(name, &anchored(16, HPos::Left), (x + 18, 54))?;
            }
            for (group, (label, values)) in self.groups.iter().enumerate() {
                let (x, y) = chart.backend_coord(&(0.0, group as f64 + 0.5));
                page.draw_text(label, &anchored(16, HPos::Right), (x - 10, y))?;
                for (index, (name, value)) in self.series.iter().zip(values).enumerate() {
                    let Some(value) = *value else { continue };
                    let middle = group as f64 + (index + 1) as f64 / slots as f64;
                    let (end, y) = chart.backend_coord(&(value, middle));
                    page.draw(&Rectangle::new(
                        [(x, y - 6), (end, y + 6)],
                        colour(name).filled(),
                    ))?;
                    page.draw_text(
                        &format!("{value:.1}"),
                        &anchored(13, HPos::Left),
                        (end + 4, y),
                    )?;
                }
            }
            page.present()?;
        }
        Ok(svg)
    }
}

/// A cache has the same colour in every chart.
fn colour(cache: &str) -> RGBColor {
    match cache {
        "samovar" => RGBColor(213, 94, 0),
        "quick_cache" => RGBColor(0, 114, 178),
        "moka" => RGBColor(0, 158, 115),
        "caffeine" => RGBColor(86, 180, 233),
        _ => RGBColor(160, 160, 160),
    }
}
