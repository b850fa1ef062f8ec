//! An entry of the log. `docs/formats.md` gives the layout.

use std::io;

use bytes::Bytes;

use super::index::{Fingerprints, Summary};
use crate::tier::format::record::Record;

const PUT: u8 = 1;
const REMOVAL: u8 = 0;
/// The kind and the key's length.
const HEADER: usize = 5;
/// What fjall adds to an entry, rounded up: its key, framing, and a share of its block's header.
const OVERHEAD: u64 = 32;

/// A put or a removal. Its header and key are known to be whole.
#[derive(Clone)]
pub(in crate::tier) struct Entry {
    bytes: Bytes,
    key_end: usize,
}

impl Entry {
    /// Without a record, a removal. The caller refuses entries of 4 GiB, so the length fits.
    pub(in crate::tier) fn new(key: &[u8], record: Option<&Record>) -> Self {
        let (kind, record) = record.map_or((REMOVAL, &[][..]), |record| (PUT, record.as_bytes()));
        let bytes = [&[kind][..], &(key.len() as u32).to_le_bytes(), key, record].concat();
        Self {
            bytes: bytes.into(),
            key_end: HEADER + key.len(),
        }
    }

    pub(in crate::tier) fn parse(bytes: &[u8]) -> io::Result<Self> {
        if let Some((&[kind, a, b, c, d], rest)) = bytes.split_first_chunk() {
            let key_len = u32::from_le_bytes([a, b, c, d]) as usize;
            if (kind == PUT && key_len <= rest.len()) || (kind == REMOVAL && key_len == rest.len())
            {
                return Ok(Self {
                    bytes: Bytes::copy_from_slice(bytes),
                    key_end: HEADER + key_len,
                });
            }
        }
        let why = "an entry of the log is malformed";
        Err(io::Error::new(io::ErrorKind::InvalidData, why))
    }

    pub(in crate::tier) fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(in crate::tier) fn key(&self) -> &[u8] {
        &self.bytes[HEADER..self.key_end]
    }

    pub(in crate::tier) fn record(&self) -> Record {
        Record::from_bytes(self.bytes.slice(self.key_end..))
    }

    pub(in crate::tier) fn is_put(&self) -> bool {
        self.bytes[0] == PUT
    }

    pub(super) fn cost(&self) -> u64 {
        self.bytes.len() as u64 + OVERHEAD
    }

    pub(super) fn summary(&self, fingerprints: &Fingerprints) -> Summary {
        Summary {
            fingerprint: fingerprints.of(self.key()),
            cost: self.cost(),
            is_put: self.is_put(),
        }
    }
}
