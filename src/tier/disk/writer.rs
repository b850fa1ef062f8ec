//! All that changes the folder: recovery, appending, and starting afresh after a failure.

use std::{
    fs, io,
    panic::{AssertUnwindSafe, catch_unwind},
    time::{Duration, Instant},
};

use parking_lot::RwLock;

use super::{
    DiskTierBuilder,
    checkpoint::Checkpoint,
    entry::Entry,
    folder::{Folder, remove_tree},
    index::{Fingerprints, Index},
    log::Log,
};

/// How long the disk is left alone after a failure.
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// The folder has a checkpoint only while its log holds every change reported as written.
pub(super) struct Writer {
    folder: Folder,
    max_bytes: u64,
    sync: bool,
    last: Checkpoint,
    failure: Option<(Instant, String)>,
}

/// What was found in the folder.
pub(super) struct Recovered {
    pub(super) log: Option<Log>,
    pub(super) index: Index,
    pub(super) damage: Option<io::Error>,
}

impl Writer {
    pub(super) fn new(folder: Folder, settings: &DiskTierBuilder) -> Self {
        let max_bytes = settings.max_bytes;
        let last = Checkpoint {
            floor: 0,
            next: 0,
            max_bytes,
        };
        Self {
            folder,
            max_bytes,
            sync: settings.sync_writes,
            last,
            failure: None,
        }
    }

    pub(super) fn recover(&mut self, fingerprints: &Fingerprints) -> io::Result<Recovered> {
        let damage = match without_panic(|| self.reopen(fingerprints)) {
            Ok(Some(recovered)) => return Ok(recovered),
            Ok(None) => None,
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => return Err(error),
            Err(error) => Some(error),
        };
        let log = match self.create() {
            Ok(log) => Some(log),
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded
                ) =>
            {
                tracing::warn!(%error, "the disk tier starts empty, and stays so until there is room");
                None
            }
            Err(error) => return Err(error),
        };
        Ok(Recovered {
            log,
            index: Index::new(self.max_bytes, 0),
            damage,
        })
    }

    fn reopen(&mut self, fingerprints: &Fingerprints) -> io::Result<Option<Recovered>> {
        let Some(checkpoint) = self.folder.read_checkpoint()? else {
            return Ok(None);
        };
        let mut log = Log::open(&self.folder.log(), checkpoint.max_bytes)?;
        let (index, damage) = self.scan(&log, checkpoint, fingerprints)?;
        if checkpoint.max_bytes != self.max_bytes {
            drop(log);
            log = self.resize(&index)?;
        }
        self.checkpoint(index.floor(), index.next(), true)?;
        Ok(Some(Recovered {
            log: Some(log),
            index,
            damage,
        }))
    }

    /// Indexes the unbroken run at the log's newest end. What lies beyond a break is not used, since
    /// the break may hide its removal.
    fn scan(
        &self,
        log: &Log,
        checkpoint: Checkpoint,
        fingerprints: &Fingerprints,
    ) -> io::Result<(Index, Option<io::Error>)> {
        let mut entries = log.newest_first().peekable();
        let next = match entries.peek() {
            Some(Ok((newest, _))) => newest + 1,
            Some(Err(error)) => return Err(io::Error::new(error.kind(), error.to_string())),
            None => checkpoint.floor,
        };
        if next < checkpoint.next {
            return Err(io::Error::other("the end of the log is missing"));
        }
        let (mut summaries, mut damage) = (Vec::new(), None);
        for expected in (checkpoint.floor..next).rev() {
            match entries.next() {
                Some(Ok((sequence, entry))) if sequence == expected => {
                    summaries.push(entry.summary(fingerprints))
                }
                // The engine dropped its oldest table a little ahead of the index.
                None => break,
                Some(other) => {
                    damage = Some(
                        other
                            .err()
                            .unwrap_or_else(|| io::Error::other("the log has a gap")),
                    );
                    break;
                }
            }
        }
        let mut index = Index::new(self.max_bytes, next - summaries.len() as u64);
        for summary in summaries.into_iter().rev() {
            index.append(summary);
        }
        Ok((index, damage))
    }

    /// Copies the indexed entries into a log with the new limit.
    fn resize(&mut self, index: &Index) -> io::Result<Log> {
        self.folder.remove_checkpoint()?;
        remove_tree(&self.folder.old_log())?;
        fs::rename(self.folder.log(), self.folder.old_log())?;
        let old = Log::open(&self.folder.old_log(), self.max_bytes)?;
        let new = Log::open(&self.folder.log(), self.max_bytes)?;
        for sequence in index.floor()..index.next() {
            if let Some(entry) = old.get(sequence)? {
                new.append([(sequence, &entry)].into_iter(), false)?;
            }
        }
        new.sync()?;
        drop(old);
        remove_tree(&self.folder.old_log())?;
        Ok(new)
    }

    /// Appends entries, and records the index's bounds as they were after the last of them.
    pub(super) fn write<'a>(
        &mut self,
        slot: &RwLock<Option<Log>>,
        entries: impl Iterator<Item = (u64, &'a Entry)>,
        floor: u64,
        next: u64,
    ) -> io::Result<()> {
        if let Some((_, why)) = self
            .failure
            .as_ref()
            .filter(|(at, _)| at.elapsed() < RETRY_AFTER)
        {
            return Err(io::Error::other(why.clone()));
        }
        let written = without_panic(|| {
            if slot.read().is_none() {
                let log = self.create()?;
                *slot.write() = Some(log);
            }
            if let Some(log) = &*slot.read() {
                log.append(entries, self.sync)?;
            }
            self.checkpoint(floor, next, self.sync)
        });
        if let Err(error) = &written {
            tracing::warn!(%error, "the disk tier could not write, and has dropped its entries");
            self.failure = Some((Instant::now(), error.to_string()));
        }
        written
    }

    /// Gives up on a log that has missed a change. On success nothing in it will be served again.
    pub(super) fn abandon(&mut self, slot: &RwLock<Option<Log>>) -> io::Result<()> {
        let voided = self.folder.remove_checkpoint();
        let log = slot.write().take();
        drop(log);
        let deleted = remove_tree(&self.folder.log());
        voided.or(deleted)
    }

    pub(super) fn close(mut self, log: Option<Log>) -> io::Result<()> {
        let Some(log) = log else { return Ok(()) };
        log.sync()?;
        drop(log);
        self.folder.write_checkpoint(self.last, true)
    }

    /// An empty log. It has no checkpoint until its first write.
    fn create(&mut self) -> io::Result<Log> {
        self.folder.remove_checkpoint()?;
        remove_tree(&self.folder.old_log())?;
        remove_tree(&self.folder.log())?;
        Log::open(&self.folder.log(), self.max_bytes)
    }

    fn checkpoint(&mut self, floor: u64, next: u64, sync: bool) -> io::Result<()> {
        self.last = Checkpoint {
            floor,
            next,
            max_bytes: self.max_bytes,
        };
        self.folder.write_checkpoint(self.last, sync)
    }
}

/// fjall meets some kinds of damage with a panic.
fn without_panic<T>(work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(io::Error::other("the storage engine panicked")))
}
