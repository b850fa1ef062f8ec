//! Reads of the log, on as many of tokio's blocking threads as they keep busy.

use std::{collections::VecDeque, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{
    entry::Entry,
    failure::{Cause, Failure, without_panic},
    writer::SharedLog,
};

const MAX_THREADS: usize = 32;

type Reply = Result<Option<Entry>, Failure>;

/// Waking a thread costs more than a read from the page cache. So a thread takes one read after
/// another, and the next thread is started only when the last has begun and reads are still waiting.
pub(super) struct Reader {
    log: Arc<SharedLog>,
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    reads: VecDeque<(u64, oneshot::Sender<Reply>)>,
    running: usize,
    is_starting: bool,
}

impl Queue {
    /// Whether the caller is to start a thread.
    fn wants_thread(&mut self) -> bool {
        let wants = !self.reads.is_empty() && !self.is_starting && self.running < MAX_THREADS;
        self.is_starting |= wants;
        wants
    }
}

impl Reader {
    pub(super) fn new(log: Arc<SharedLog>) -> Arc<Self> {
        let queue = Mutex::default();
        Arc::new(Self { log, queue })
    }

    pub(super) async fn read(self: &Arc<Self>, sequence: u64) -> Reply {
        let (sender, reply) = oneshot::channel();
        let wants_thread = {
            let mut queue = self.queue.lock();
            // Those that have timed out would pile up behind a disk that hangs.
            while (queue.reads.pop_front_if(|(_, sender)| sender.is_closed())).is_some() {}
            queue.reads.push_back((sequence, sender));
            queue.wants_thread()
        };
        if wants_thread {
            self.start_thread();
        }
        let cut_short = |_| {
            Err(Failure::new(
                Cause::Other,
                "a runtime shut down during the read",
            ))
        };
        reply.await.unwrap_or_else(cut_short)
    }

    fn start_thread(self: &Arc<Self>) {
        let starting = Starting(Some(Arc::clone(self)));
        tokio::task::spawn_blocking(move || starting.run());
    }

    fn work(self: &Arc<Self>) {
        let mut queue = self.queue.lock();
        (queue.is_starting, queue.running) = (false, queue.running + 1);
        while let Some((sequence, sender)) = queue.reads.pop_front() {
            let wants_thread = queue.wants_thread();
            drop(queue);
            if wants_thread {
                self.start_thread();
            }
            let get = || (self.log.read().as_ref()).map_or(Ok(None), |log| log.get(sequence));
            let _ = sender.send(without_panic(get));
            queue = self.queue.lock();
        }
        queue.running -= 1;
    }
}

/// Fails the reads that are left with no thread, if a runtime that is shutting down drops this one.
struct Starting(Option<Arc<Reader>>);

impl Starting {
    fn run(mut self) {
        if let Some(reader) = self.0.take() {
            reader.work();
        }
    }
}

impl Drop for Starting {
    fn drop(&mut self) {
        let Some(reader) = self.0.take() else { return };
        let mut queue = reader.queue.lock();
        queue.is_starting = false;
        let stranded = (queue.running == 0).then(|| std::mem::take(&mut queue.reads));
        drop(queue);
        drop(stranded);
    }
}
