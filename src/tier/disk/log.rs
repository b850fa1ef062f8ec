//! The fjall database that holds the log.

use std::{
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use fjall::{
    CompressionType, Database, Keyspace, KeyspaceCreateOptions, PersistMode,
    compaction::Fifo,
    config::{CompressionPolicy, FilterPolicy, PartitioningPolicy, PinningPolicy},
};
use parking_lot::Mutex;

use super::{entry::Entry, failure::Failure};

const BLOCK_CACHE: u64 = 16 << 20;
/// A lone worker can block for ever on its own queue, which each write to a full buffer adds to.
const WORKERS: usize = 2;
/// The longest that a batch waits for the workers. Only a write asks them to empty the buffer, and
/// they drop the request if their queue is full.
const LONGEST_STALL: Duration = Duration::from_secs(1);

/// Entries by sequence number. Every method blocks.
pub(super) struct Log {
    entries: Keyspace,
    database: Database,
    table_bytes: u64,
    backlog: Mutex<Backlog>,
}

/// How far the writer has run ahead of fjall's workers.
#[derive(Default)]
struct Backlog {
    appended: usize,
    /// The tables' size and the number of entries dropped. Each new table changes one of them.
    tables: (u64, usize),
    /// Appended since `tables` was last looked at, and since it last changed.
    unchecked_bytes: u64,
    unflushed_bytes: u64,
}

/// The size at which the write buffer becomes a table, the unit in which space is freed.
pub(super) fn table_bytes(max_bytes: u64) -> u64 {
    (max_bytes / 32).clamp(256 << 10, 32 << 20)
}

/// About how much to append at once.
pub(super) fn batch_bytes(max_bytes: u64) -> u64 {
    table_bytes(max_bytes) / 4
}

impl Log {
    /// fjall stores the limit when it creates the log, and ignores it afterwards.
    pub(super) fn open(path: &Path, max_bytes: u64) -> Result<Self, Failure> {
        let table_bytes = table_bytes(max_bytes);
        let database = Database::builder(path)
            .cache_size(BLOCK_CACHE)
            .worker_threads(WORKERS)
            .max_cached_files(Some(256))
            .journal_compression(CompressionType::None)
            .open()?;
        let options = || {
            // Whole tables are dropped, so the margin keeps the oldest indexed entries in reach.
            let strategy = Fifo::new(max_bytes.saturating_add(3 * table_bytes), None);
            KeyspaceCreateOptions::default()
                .compaction_strategy(Arc::new(strategy))
                .max_memtable_size(table_bytes)
                .filter_policy(FilterPolicy::disabled())
                .data_block_compression_policy(CompressionPolicy::disabled())
                .index_block_partitioning_policy(PartitioningPolicy::all(true))
                .index_block_pinning_policy(PinningPolicy::all(false))
        };
        Ok(Self {
            entries: database.keyspace("entries", options)?,
            database,
            table_bytes,
            backlog: Mutex::default(),
        })
    }

    pub(super) fn get(&self, sequence: u64) -> Result<Option<Entry>, Failure> {
        let bytes = self.entries.get(sequence.to_be_bytes())?;
        Ok(bytes.map(|bytes| Entry::parse(&bytes)).transpose()?)
    }

    pub(super) fn newest_first(&self) -> impl Iterator<Item = Result<(u64, Entry), Failure>> {
        self.entries.iter().rev().map(|item| {
            let (key, bytes) = item.into_inner()?;
            let key = key[..].try_into();
            let key = key.map_err(|_| Failure::damage("a key of the log is malformed"))?;
            Ok((u64::from_be_bytes(key), Entry::parse(&bytes)?))
        })
    }

    /// The number after that of the newest entry, or `floor` if there is none.
    /// It is damage if that is less than `promised`.
    pub(super) fn end(&self, floor: u64, promised: u64) -> Result<u64, Failure> {
        let newest = self.newest_first().next().transpose()?;
        let end = newest.map_or(floor, |(sequence, _)| floor.max(sequence.saturating_add(1)));
        if end < promised {
            return Err(Failure::damage("the end of the log is missing"));
        }
        Ok(end)
    }

    /// On return the operating system has the entries: all of them, or after a crash none.
    pub(super) fn append<'a>(
        &self,
        entries: impl Iterator<Item = &'a (u64, Entry)>,
        sync: bool,
    ) -> Result<(), Failure> {
        let mut backlog = self.backlog.lock();
        self.wait_for_workers(&mut backlog)?;
        let mode = if sync {
            PersistMode::SyncData
        } else {
            PersistMode::Buffer
        };
        let mut batch = self.database.batch().durability(Some(mode));
        for (sequence, entry) in entries {
            batch.insert(&self.entries, sequence.to_be_bytes(), entry.as_bytes());
            backlog.appended += 1;
            backlog.unchecked_bytes += entry.cost();
        }
        Ok(batch.commit()?)
    }

    pub(super) fn sync(&self) -> Result<(), Failure> {
        Ok(self.database.persist(PersistMode::SyncAll)?)
    }

    /// Holds the writer up once it has filled two write buffers and seen no new table. Left to
    /// itself, fjall lets the buffer grow while its workers are busy, and at four buffers waits for
    /// ever for workers that a full disk has stopped.
    fn wait_for_workers(&self, backlog: &mut Backlog) -> Result<(), Failure> {
        let is_behind = |backlog: &Backlog| backlog.unflushed_bytes >= 2 * self.table_bytes;
        if backlog.unchecked_bytes < self.table_bytes / 8 && !is_behind(backlog) {
            return Ok(());
        }
        backlog.unflushed_bytes += std::mem::take(&mut backlog.unchecked_bytes);
        let start = Instant::now();
        loop {
            let dropped = backlog
                .appended
                .wrapping_sub(self.entries.approximate_len());
            let tables = (self.entries.disk_space(), dropped);
            if std::mem::replace(&mut backlog.tables, tables) != tables {
                backlog.unflushed_bytes = 0;
            }
            if !is_behind(backlog) || start.elapsed() > LONGEST_STALL {
                return Ok(());
            }
            // Fails once a worker has.
            self.database.persist(PersistMode::Buffer)?;
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}
