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
        #[serde(flatten)]
        outcome: &'a Outcome,
    }

    if let [(_, outcome)] = rows {
        return serde_json::to_string(outcome);
    }
    let named = rows.iter().map(|(case, outcome)| Named {
        size: case.size,
        policy: case.policy.to_string(),
        outcome,
    });
    serde_json::to_string(&named.collect::<Vec<_>>())
}

/// A Markdown table with a row for each case.
pub(crate) fn table(workload: &str, rows: &[Row]) -> String {
    let mut lines = vec![
        format!("{workload}: {} requests\n", rows[0].1.requests),
        "|       Size | Policy    | Hit ratio | Keys loaded | Backend calls |".to_owned(),
        "| ---------: | --------- | --------: | ----------: | ------------: |".to_owned(),
    ];
    lines.extend(rows.iter().map(|(case, outcome)| {
        format!(
            "| {:>10} | {:<9} | {:>8.2}% | {:>11} | {:>13} |",
            case.size,
            case.policy.to_string(),
            outcome.hit_ratio,
            outcome.keys_loaded,
            outcome.backend_calls,
        )
    }));
    lines.join("\n")
}
