//! Formats outcomes as text or JSON.

use serde::Serialize;

use crate::run::{Case, Outcome};

pub(crate) type Row = (Case, Outcome);

/// One object for one case; for a sweep, an array of objects that also name their case.
pub(crate) fn json(rows: &[Row]) -> serde_json::Result<String> {
    #[derive(Serialize)]
    struct Named<'a> {
        size: u64,
        policy: String,
        #[serde(skip_serializing_if = "Option::is_none")]
        miss_cost: Option<String>,
        #[serde(flatten)]
        outcome: &'a Outcome,
    }

    if let [(_, outcome)] = rows {
        return serde_json::to_string(outcome);
    }
    let named = rows.iter().map(|(case, outcome)| Named {
        size: case.size,
        policy: case.policy.to_string(),
        miss_cost: case.miss_cost.map(|cost| cost.to_string()),
        outcome,
    });
    serde_json::to_string(&named.collect::<Vec<_>>())
}

/// A Markdown table with a row for each case.
pub(crate) fn table(workload: &str, rows: &[Row]) -> String {
    let has_miss_costs = rows.iter().any(|(case, _)| case.miss_cost.is_some());
    let cells: Vec<_> = rows.iter().map(|row| cells(row, has_miss_costs)).collect();
    let line = |cell: &dyn Fn(usize, &str, usize) -> String| {
        let columns = cells[0].iter().enumerate();
        let padded = columns.map(|(column, &(title, _))| {
            let widest = cells.iter().map(|row| row[column].1.len()).max();
            let width = widest.unwrap_or(0).max(title.len());
            format!("| {:>width$} ", cell(column, title, width))
        });
        padded.collect::<String>() + "|"
    };
    let mut lines = vec![
        format!("{workload}: {} requests\n", rows[0].1.requests),
        line(&|_, title, _| title.to_owned()),
        line(&|_, _, width| "-".repeat(width - 1) + ":"),
    ];
    lines.extend(
        cells
            .iter()
            .map(|row| line(&|column, _, _| row[column].1.clone())),
    );
    lines.join("\n")
}

/// The title and the text of each cell that applies.
fn cells((case, outcome): &Row, has_miss_costs: bool) -> Vec<(&'static str, String)> {
    let percent = |share: f64| format!("{share:.2}%");
    let miss_cost = (case.miss_cost).map_or(String::new(), |cost| cost.to_string());
    let cells = [
        ("Size", Some(case.size.to_string())),
        ("Policy", Some(case.policy.to_string())),
        ("Miss cost", has_miss_costs.then_some(miss_cost)),
        ("Hit ratio", Some(percent(outcome.hit_ratio))),
        ("Weight saved", outcome.weight_saved.map(percent)),
        ("Time saved", outcome.time_saved.map(percent)),
        ("Keys loaded", Some(outcome.keys_loaded.to_string())),
        ("Backend calls", Some(outcome.backend_calls.to_string())),
    ];
    cells
        .into_iter()
        .filter_map(|(title, text)| Some((title, text?)))
        .collect()
}
