//! The index and the bounded queue of writes, between async callers and the blocking log.

use std::{collections::VecDeque, io, path::PathBuf, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::{
    entry::Entry,
    failure::Failure,
    folder::Folder,
    index::{Fingerprints, Index},
    log::batch_bytes,
    reader::Reader,
    writer::{Batch, SharedLog, Unwritten, Writer},
};
use crate::tier::{
    error::{TierError, TierErrorKind},
    format::record::Record,
};

/// The room that a job takes in the queue beside its entry.
const JOB_BYTES: u64 = 128;
const MAX_ENTRY_BYTES: u64 = 1 << 30;

#[derive(Clone, Debug)]
pub(super) struct Settings {
    pub(super) path: PathBuf,
    pub(super) max_bytes: u64,
    pub(super) queue_bytes: u32,
    pub(super) timeout: Duration,
    pub(super) sync_writes: bool,
}

pub(super) enum Change<'a> {
    Put(&'a [u8], &'a Record),
    Remove(&'a [u8]),
    Clear,
}

/// A change enters the index and the queue in one step, and the queue is written in order. So a read
/// never finds what a change has superseded, even if that change was cancelled or is still queued.
pub(super) struct Store {
    pub(super) settings: Settings,
    pub(super) was_damaged: bool,
    fingerprints: Fingerprints,
    queue: Mutex<Queue>,
    room: Arc<Semaphore>,
    reader: Arc<Reader>,
    log: Arc<SharedLog>,
    /// `None` once closed.
    writer: Mutex<Option<Writer>>,
}

struct Queue {
    index: Index,
    jobs: VecDeque<Job>,
    /// Whether a blocking task has been started that will see a new job.
    attended: bool,
}

struct Job {
    /// `None` if only the index's bounds need to be written.
    entry: Option<(u64, Entry)>,
    floor: u64,
    next: u64,
    done: oneshot::Sender<Result<(), TierError>>,
    room: OwnedSemaphorePermit,
}

impl Store {
    pub(super) fn open(mut settings: Settings) -> Result<Self, TierError> {
        // The process may change its working directory later.
        settings.path = std::path::absolute(&settings.path).map_err(|error| {
            TierError::settings(format!("the disk tier's path is not valid: {error}"))
        })?;
        let (folder, fingerprints) = (Folder::acquire(&settings.path)?, Fingerprints::default());
        let (log, max_bytes) = (Arc::default(), settings.max_bytes);
        let (writer, index, damage) =
            Writer::open(folder, max_bytes, settings.sync_writes, &log, &fingerprints)
                .map_err(|failure| failure.to_error(&settings.path))?;
        if let Some(error) = &damage {
            let folder = settings.path.display();
            tracing::warn!(%folder, %error, "the disk tier is damaged, and has dropped the entries in doubt");
        }
        Ok(Self {
            was_damaged: damage.is_some(),
            fingerprints,
            queue: Mutex::new(Queue {
                index,
                jobs: VecDeque::new(),
                attended: false,
            }),
            room: Arc::new(Semaphore::new(
                (settings.queue_bytes as usize).min(Semaphore::MAX_PERMITS),
            )),
            reader: Reader::new(Arc::clone(&log)),
            log,
            writer: Mutex::new(Some(writer)),
            settings,
        })
    }

    pub(super) async fn read(self: &Arc<Self>, key: &[u8]) -> Result<Option<Record>, TierError> {
        let fingerprint = self.fingerprints.of(key);
        let (sequence, is_fading) = {
            let index = &self.queue.lock().index;
            let Some(sequence) = index.find(fingerprint) else {
                return Ok(None);
            };
            (sequence, index.is_fading(sequence))
        };
        let read = async { self.reader.read(sequence).await.map_err(self.failed()) };
        let entry = self.in_time(read).await?;
        let entry = entry.filter(|entry| entry.is_put() && entry.key() == key);
        if let Some(entry) = entry.as_ref().filter(|_| is_fading) {
            self.renew(entry, fingerprint, sequence);
        }
        Ok(entry.map(|entry| entry.record()))
    }

    /// Moves an entry to the log's newest end, if it is still current and the queue has room.
    fn renew(self: &Arc<Self>, entry: &Entry, fingerprint: u64, sequence: u64) {
        if let Ok(room) = Arc::clone(&self.room).try_acquire_many_owned(self.room_for(Some(entry)))
        {
            self.enqueue(room, |index| {
                (index.find(fingerprint) == Some(sequence)).then(|| {
                    (
                        index.append(entry.summary(&self.fingerprints)),
                        entry.clone(),
                    )
                })
            });
        }
    }

    /// Returns once the change would survive the death of the process.
    pub(super) async fn change(self: &Arc<Self>, change: Change<'_>) -> Result<(), TierError> {
        let entry = match change {
            Change::Put(key, record) => Some(self.check_size(Entry::new(key, Some(record)))?),
            Change::Remove(key) => Some(Entry::new(key, None)),
            Change::Clear => None,
        };
        self.in_time(async {
            let room = Arc::clone(&self.room).acquire_many_owned(self.room_for(entry.as_ref()));
            let room = room.await.map_err(|_| TierError::closed())?;
            let entry = entry.map(|entry| (entry.summary(&self.fingerprints), entry));
            let done = self.enqueue(room, |index| {
                let Some((summary, entry)) = entry else {
                    index.clear();
                    return None;
                };
                // Removing an absent key writes no entry, but waits for whatever made it absent.
                (summary.is_put || index.find(summary.fingerprint).is_some())
                    .then(|| (index.append(summary), entry))
            });
            done.await.unwrap_or_else(|_| Err(TierError::closed()))
        })
        .await
    }

    fn check_size(&self, entry: Entry) -> Result<Entry, TierError> {
        let (size, limit) = (
            entry.cost(),
            MAX_ENTRY_BYTES.min(self.settings.max_bytes / 4),
        );
        if size > limit {
            let message = format!(
                "an entry of {size} bytes is over the disk tier's limit of {limit}; raise max_bytes"
            );
            return Err(TierError::new(TierErrorKind::TooLarge, message));
        }
        Ok(entry)
    }

    /// An entry larger than the queue waits until it can have the queue to itself.
    fn room_for(&self, entry: Option<&Entry>) -> u32 {
        (JOB_BYTES + entry.map_or(0, Entry::cost)).min(self.settings.queue_bytes.into()) as u32
    }

    fn enqueue(
        self: &Arc<Self>,
        room: OwnedSemaphorePermit,
        change: impl FnOnce(&mut Index) -> Option<(u64, Entry)>,
    ) -> oneshot::Receiver<Result<(), TierError>> {
        let (done, receiver) = oneshot::channel();
        let mut queue = self.queue.lock();
        let entry = change(&mut queue.index);
        let (floor, next) = (queue.index.floor(), queue.index.next());
        queue.jobs.push_back(Job {
            entry,
            floor,
            next,
            done,
            room,
        });
        let attended = std::mem::replace(&mut queue.attended, true);
        drop(queue);
        if !attended {
            // Unlike a thread of our own, a blocking task keeps tokio's paused clock from leaping ahead.
            let mut attendant = Attendant(Some(Arc::clone(self)));
            tokio::task::spawn_blocking(move || {
                if let Some(store) = attendant.take() {
                    store.drain(&mut store.writer.lock());
                }
            });
        }
        receiver
    }

    fn drain(&self, writer: &mut Option<Writer>) {
        loop {
            let bytes = batch_bytes(self.settings.max_bytes);
            let jobs = self.queue.lock().take_batch(bytes);
            let Some(last) = jobs.last() else { return };
            // A job that is dropped tells its caller that the tier is closed.
            let Some(writer) = writer else { continue };
            let batch = Batch {
                entries: jobs.iter().filter_map(|job| job.entry.clone()).collect(),
                floor: last.floor,
                next: last.next,
            };
            let (stored, removed) = match writer.write(&self.log, &batch) {
                Ok(()) => (Ok(()), Ok(())),
                Err(Unwritten::Postponed(failure)) => (Err(failure.clone()), Err(failure)),
                Err(Unwritten::Fatal(failure)) => {
                    self.queue.lock().index.clear();
                    (Err(failure), writer.abandon(&self.log))
                }
            };
            for job in jobs {
                let is_put = job.entry.is_some_and(|(_, entry)| entry.is_put());
                let outcome = if is_put { &stored } else { &removed };
                let _ = job.done.send(outcome.clone().map_err(self.failed()));
            }
        }
    }

    pub(super) fn is_closed(&self) -> bool {
        self.room.is_closed()
    }

    /// Writes what is queued, stops the engine and unlocks the folder. Blocks.
    pub(super) fn close(&self) -> Result<(), TierError> {
        self.room.close();
        let mut writer = self.writer.lock();
        self.drain(&mut writer);
        self.queue.lock().index.clear();
        let close = |writer: Writer| writer.close(&self.log);
        writer.take().map_or(Ok(()), close).map_err(self.failed())
    }

    fn failed(&self) -> impl Fn(Failure) -> TierError {
        |failure| failure.to_error(&self.settings.path)
    }

    async fn in_time<T>(
        &self,
        work: impl Future<Output = Result<T, TierError>>,
    ) -> Result<T, TierError> {
        tokio::time::timeout(self.settings.timeout, work)
            .await
            .unwrap_or_else(|_| {
                Err(self.failed()(
                    io::Error::from(io::ErrorKind::TimedOut).into(),
                ))
            })
    }
}

impl Queue {
    /// The oldest jobs, up to about `bytes`. Whoever gets none no longer attends the queue.
    fn take_batch(&mut self, bytes: u64) -> Vec<Job> {
        let mut taken = 0;
        let fits = |job: &&Job| {
            let fits = taken < bytes;
            taken += job.room.num_permits() as u64;
            fits
        };
        let count = self.jobs.iter().take_while(fits).count();
        self.attended = count > 0;
        self.jobs.drain(..count).collect()
    }
}

/// Frees the queue for another task if a runtime that is shutting down drops this one unstarted.
struct Attendant(Option<Arc<Store>>);

impl Attendant {
    fn take(&mut self) -> Option<Arc<Store>> {
        self.0.take()
    }
}

impl Drop for Attendant {
    fn drop(&mut self) {
        if let Some(store) = self.take() {
            store.queue.lock().attended = false;
        }
    }
}

pub(super) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, TierError> + Send + 'static,
) -> Result<T, TierError> {
    tokio::task::spawn_blocking(work)
        .await
        .unwrap_or_else(|error| {
            Err(TierError::unavailable(format!(
                "the disk tier's work was cut short: {error}"
            )))
        })
}
