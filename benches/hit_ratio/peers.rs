//! Reads `peers.tsv`: the cases to run, and other caches' hit ratios on them.

use std::path::Path;

use crate::support::Result;

/// The column of the clairvoyant policy, which is a limit and not a peer.
const OPTIMAL: &str = "optimal";

pub(crate) struct Case {
    pub(crate) trace: String,
    pub(crate) size: u64,
    /// Each peer's name and hit ratio. Never empty.
    peers: Vec<(String, f64)>,
}

impl Case {
    pub(crate) fn peer(&self, name: &str) -> Option<f64> {
        self.peers
            .iter()
            .find(|(peer, _)| peer == name)
            .map(|&(_, ratio)| ratio)
    }

    pub(crate) fn best_peer(&self) -> &(String, f64) {
        self.peers
            .iter()
            .max_by(|a, b| a.1.total_cmp(&b.1))
            .expect("a case has a peer")
    }
}

pub(crate) fn read(path: &Path) -> Result<Vec<Case>> {
    let name = path.display();
    let text =
        std::fs::read_to_string(path).map_err(|error| format!("cannot read {name}: {error}"))?;
    let mut lines = (1..)
        .zip(text.lines())
        .filter(|(_, line)| !line.trim().is_empty());
    let header: Vec<&str> = lines
        .next()
        .map_or("", |(_, line)| line)
        .split_whitespace()
        .collect();
    let expected = "expected a trace, a size and a hit ratio for each peer in the header";
    lines
        .map(|(number, line)| {
            Ok(parse(&header, line).ok_or(format!("{name}:{number}: {expected}"))?)
        })
        .collect()
}

fn parse(header: &[&str], line: &str) -> Option<Case> {
    let cells: Vec<&str> = line.split_whitespace().collect();
    let [trace, size, ratios @ ..] = &cells[..] else {
        return None;
    };
    let peers: Vec<(String, f64)> = (header.iter().skip(2).zip(ratios))
        .filter(|(name, _)| **name != OPTIMAL)
        .map(|(name, ratio)| Some(((*name).to_owned(), ratio.parse().ok()?)))
        .collect::<Option<_>>()?;
    let whole = cells.len() == header.len() && !peers.is_empty();
    whole.then_some(Case {
        trace: (*trace).to_owned(),
        size: size.parse().ok()?,
        peers,
    })
}
