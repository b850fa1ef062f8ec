//! The fjall database that holds the log.

use std::{io, path::Path, sync::Arc, time::Duration};

use fjall::{
    AbstractTree, CompressionType, Database, Keyspace, KeyspaceCreateOptions, PersistMode,
    compaction::Fifo,
    config::{CompressionPolicy, FilterPolicy, PartitioningPolicy, PinningPolicy},
};

use super::entry::Entry;

const BLOCK_CACHE: u64 = 16 << 20;

/// Entries by sequence number. Every method blocks.
pub(super) struct Log {
    entries: Keyspace,
    database: Database,
    table_bytes: u64,
}

/// The size at which the write buffer becomes a table, the unit in which space is freed.
pub(super) fn table_bytes(max_bytes: u64) -> u64 {
    (max_bytes / 32).clamp(256 << 10, 32 << 20)
}

impl Log {
    /// fjall stores the limit when it creates the log, and ignores it afterwards.
    pub(super) fn open(path: &Path, max_bytes: u64) -> io::Result<Self> {
        let table_bytes = table_bytes(max_bytes);
        let database = Database::builder(path)
            .cache_size(BLOCK_CACHE)
            .worker_threads(1)
            .max_cached_files(Some(256))
            .journal_compression(CompressionType::None)
            .open()
            .map_err(to_io)?;
        let options = || {
            // Whole tables are dropped, so the margin keeps the oldest indexed entries in reach.
            let strategy = Fifo::new(max_bytes.saturating_add(2 * table_bytes), None);
            KeyspaceCreateOptions::default()
                .compaction_strategy(Arc::new(strategy))
                .max_memtable_size(u64::MAX)
                .filter_policy(FilterPolicy::disabled())
                .data_block_compression_policy(CompressionPolicy::disabled())
                .index_block_partitioning_policy(PartitioningPolicy::all(true))
                .index_block_pinning_policy(PinningPolicy::all(false))
        };
        let entries = database.keyspace("entries", options).map_err(to_io)?;
        Ok(Self {
            entries,
            database,
            table_bytes,
        })
    }

    pub(super) fn get(&self, sequence: u64) -> io::Result<Option<Entry>> {
        let bytes = self.entries.get(sequence.to_be_bytes()).map_err(to_io)?;
        bytes.map(|bytes| Entry::parse(&bytes)).transpose()
    }

    pub(super) fn newest_first(&self) -> impl Iterator<Item = io::Result<(u64, Entry)>> {
        self.entries.iter().rev().map(|item| {
            let (key, bytes) = item.into_inner().map_err(to_io)?;
            let key = key[..].try_into().map_err(io::Error::other)?;
            Ok((u64::from_be_bytes(key), Entry::parse(&bytes)?))
        })
    }

    /// On return the operating system has the entries: all of them, or after a crash none.
    pub(super) fn append<'a>(
        &self,
        entries: impl Iterator<Item = (u64, &'a Entry)>,
        sync: bool,
    ) -> io::Result<()> {
        self.make_room()?;
        let mode = if sync {
            PersistMode::SyncData
        } else {
            PersistMode::Buffer
        };
        let mut batch = self.database.batch().durability(Some(mode));
        for (sequence, entry) in entries {
            batch.insert(&self.entries, sequence.to_be_bytes(), entry.as_bytes());
        }
        batch.commit().map_err(to_io)
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        self.database.persist(PersistMode::SyncAll).map_err(to_io)
    }

    /// Turns a full write buffer into a table. Left to itself, fjall lets the buffer grow while its
    /// worker is busy, and waits for ever for a worker that a full disk has stopped.
    fn make_room(&self) -> io::Result<()> {
        if self.entries.tree.active_memtable().size() < self.table_bytes {
            return Ok(());
        }
        while self.entries.sealed_memtable_count() > 0 {
            // Fails once the worker has.
            self.database.persist(PersistMode::Buffer).map_err(to_io)?;
            std::thread::sleep(Duration::from_millis(1));
        }
        self.entries.rotate_memtable().map(drop).map_err(to_io)
    }
}

fn to_io(error: fjall::Error) -> io::Error {
    match error {
        fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => error,
        fjall::Error::Poisoned => {
            io::Error::other("a write in the background failed; the disk may be full")
        }
        other => io::Error::other(other),
    }
}
