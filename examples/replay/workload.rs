//! Where the requests come from: a trace file, or a generator.

use std::path::PathBuf;

use rand::SeedableRng;
use rand::rngs::StdRng;
use rand_distr::{Distribution, Zipf};

use crate::trace::{Key, Trace, TraceError};

const ZIPF_REQUESTS: usize = 500_000;
const ZIPF_KEYS: f64 = 100_000.0;
const ZIPF_EXPONENT: f64 = 0.9;

pub(crate) type Keys = Box<dyn Iterator<Item = Result<Key, TraceError>> + Send>;

pub(crate) enum Workload {
    File(PathBuf),
    Zipf,
}

impl Workload {
    pub(crate) fn name(&self) -> String {
        match self {
            Self::File(path) => path.display().to_string(),
            Self::Zipf => format!("Zipf {ZIPF_EXPONENT} over {ZIPF_KEYS} keys"),
        }
    }

    /// Whether the requests can be read only once, as from a pipe.
    pub(crate) fn is_stream(&self) -> bool {
        match self {
            Self::File(path) => path
                .metadata()
                .is_ok_and(|it| !it.is_file() && !it.is_dir()),
            Self::Zipf => false,
        }
    }

    /// Starts the requests from the beginning.
    pub(crate) fn keys(&self) -> Result<Keys, TraceError> {
        Ok(match self {
            Self::File(path) => Box::new(Trace::open(path)?),
            Self::Zipf => {
                let zipf = Zipf::new(ZIPF_KEYS, ZIPF_EXPONENT).expect("the constants are positive");
                let ranks = zipf
                    .sample_iter(StdRng::seed_from_u64(0))
                    .take(ZIPF_REQUESTS);
                Box::new(ranks.map(|rank| Ok(Key::Number(rank as u64))))
            }
        })
    }
}
