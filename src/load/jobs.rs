//! The tasks that run a cache's loads, and ending those that can get no further.
//!
//! A current-thread runtime stands idle between calls of `block_on`, and so do its tasks, timers
//! and sockets. A caller on another runtime cannot drive those, so it treats a runtime that does
//! not answer as one that has shut down: it drops its jobs, and their waiters load again.

use crate::runtime::{self, Runtime, Timer, until};
use crate::sync::Mutex;
use crate::sync::atomic::{AtomicBool, Ordering::SeqCst};
use crate::sync::rt::{Handle, Notify};
use futures_util::future::BoxFuture;
use slab::Slab;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

/// How long a runtime has to run a task before it counts as idle.
const PATIENCE: Duration = Duration::from_secs(1);

pub(super) type Job = BoxFuture<'static, ()>;

/// Where a job lies between polls, so that any thread can drop it.
struct Cell(Mutex<CellState>);

struct CellState {
    job: Option<Job>,
    task: Option<Waker>,
    aborted: bool,
}

impl Cell {
    fn poll(&self, cx: &mut Context<'_>) -> Poll<()> {
        let mut state = self.0.lock();
        // An aborted job is left to `Registered`, which drops it under no lock.
        let is_live = !state.aborted;
        let Some(mut job) = state.job.take_if(|_| is_live) else {
            return Poll::Ready(());
        };
        state.task.get_or_insert_with(|| cx.waker().clone());
        drop(state);
        if job.as_mut().poll(cx).is_pending() {
            let mut state = self.0.lock();
            if !state.aborted {
                state.job = Some(job);
                return Poll::Pending;
            }
        }
        Poll::Ready(())
    }

    /// Ends the task. If it is to be `taken`, returns the job unless it is being polled.
    fn abort(&self, taken: bool) -> Option<Job> {
        let mut state = self.0.lock();
        state.aborted = true;
        let (job, task) = (state.job.take_if(|_| taken), state.task.take());
        drop(state);
        task.into_iter().for_each(Waker::wake);
        job
    }
}

#[derive(Default)]
struct Registry {
    /// Each job, and the runtime that it depends on if that can stand idle.
    jobs: Slab<(Arc<Cell>, Option<Runtime>)>,
    /// Those runtimes, and how many jobs depend on each.
    homes: Vec<(Runtime, Handle, usize)>,
    /// The runtimes on which a task is watching the others.
    watching: Vec<Runtime>,
    closed: bool,
}

pub(super) struct Jobs {
    registry: Mutex<Registry>,
    /// Whether `homes` has any, to spare most callers the lock.
    has_homes: AtomicBool,
    /// Ends the watchers.
    closing: Notify,
}

/// Keeps a job in the registry, for as long as its task lives.
struct Registered {
    jobs: Arc<Jobs>,
    key: usize,
    cell: Arc<Cell>,
}

impl Drop for Registered {
    fn drop(&mut self) {
        let _job = self.cell.0.lock().job.take();
        let mut registry = self.jobs.registry.lock();
        let (_, home) = registry.jobs.remove(self.key);
        let _handle = self.jobs.leave_home(&mut registry, home);
        if registry.jobs.is_empty() && registry.jobs.capacity() > 16 {
            registry.jobs = Slab::new();
        }
        drop(registry);
    }
}

impl Jobs {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self {
            registry: Mutex::default(),
            has_homes: AtomicBool::new(false),
            closing: Notify::new(),
        })
    }

    /// Runs `job` on `runtime`, or else on the caller's, for as long as the cache lives. It depends
    /// on that runtime, or on its `home` if it has begun on another. Without any, gives it back.
    pub(super) fn spawn(
        self: &Arc<Self>,
        job: Job,
        runtime: Option<Handle>,
        home: Option<Handle>,
    ) -> Option<Job> {
        let Some(runtime) = runtime.or_else(runtime::handle) else {
            return Some(job);
        };
        // A job must not depend on two runtimes that can stand idle.
        let runtime = match &home {
            Some(home) if Runtime::of(&runtime).is_current_thread => home.clone(),
            _ => runtime,
        };
        let handle = home.as_ref().unwrap_or(&runtime);
        let home = Some(Runtime::of(handle)).filter(|home| home.is_current_thread);
        let cell = Arc::new(Cell(Mutex::new(CellState {
            job: Some(job),
            task: None,
            aborted: false,
        })));
        let mut registry = self.registry.lock();
        if registry.closed {
            return None;
        }
        let key = registry.jobs.insert((Arc::clone(&cell), home));
        if let Some(home) = home {
            match registry.homes.iter_mut().find(|known| known.0 == home) {
                Some((.., count)) => *count += 1,
                None => registry.homes.push((home, handle.clone(), 1)),
            }
            self.has_homes.store(true, SeqCst);
        }
        drop(registry);
        let jobs = Arc::clone(self);
        let registered = Registered { jobs, key, cell };
        runtime.spawn(poll_fn(move |cx| {
            let registered = &registered;
            registered.cell.poll(cx)
        }));
        self.watch();
        None
    }

    fn leave_home(&self, registry: &mut Registry, home: Option<Runtime>) -> Option<Handle> {
        let index = (registry.homes.iter()).position(|known| Some(known.0) == home)?;
        registry.homes[index].2 -= 1;
        let left = (registry.homes[index].2 == 0).then(|| registry.homes.swap_remove(index).1);
        self.has_homes.store(!registry.homes.is_empty(), SeqCst);
        left
    }

    /// Sees to it that the caller does not wait for ever on a job of a runtime that stands idle.
    #[inline]
    pub(super) fn watch(self: &Arc<Self>) {
        if self.has_homes.load(SeqCst)
            && let Some(runtime) = Runtime::current()
        {
            self.watch_from(runtime);
        }
    }

    fn watch_from(self: &Arc<Self>, runtime: Runtime) {
        let mut registry = self.registry.lock();
        let has_others = registry.homes.iter().any(|home| home.0 != runtime);
        if has_others && !registry.watching.contains(&runtime) {
            registry.watching.push(runtime);
            drop(registry);
            let jobs = Arc::clone(self);
            runtime::spawn(Watcher(jobs, Some(runtime)).run());
        }
    }

    fn abort_on(&self, idle: Runtime) {
        let mut registry = self.registry.lock();
        let mut cells = Vec::new();
        for (_, (cell, home)) in &mut registry.jobs {
            cells.extend(home.take_if(|home| *home == idle).map(|_| Arc::clone(cell)));
        }
        let _handles =
            Vec::from_iter((cells.iter()).map(|_| self.leave_home(&mut registry, Some(idle))));
        drop(registry);
        cells.iter().for_each(|cell| drop(cell.abort(true)));
    }

    pub(super) fn is_closed(&self) -> bool {
        self.registry.lock().closed
    }

    /// Ends every job, each on its own runtime, and refuses new ones.
    pub(super) fn close(&self) {
        let mut registry = self.registry.lock();
        registry.closed = true;
        let cells = Vec::from_iter(registry.jobs.iter().map(|(_, job)| Arc::clone(&job.0)));
        drop(registry);
        cells.iter().for_each(|cell| drop(cell.abort(false)));
        self.closing.notify_waiters();
    }
}

/// Checks from one runtime that the others still run, for as long as there are jobs.
struct Watcher(Arc<Jobs>, Option<Runtime>);

impl Watcher {
    async fn run(mut self) {
        let jobs = Arc::clone(&self.0);
        let mut closing = pin!(jobs.closing.notified());
        while let Some(others) = self.others() {
            let ping = |(runtime, handle): (Runtime, Handle)| {
                let answered = Arc::new(AtomicBool::new(false));
                let answer = Arc::clone(&answered);
                handle.spawn(async move { answer.store(true, SeqCst) });
                (runtime, answered)
            };
            let pings: Vec<_> = others.into_iter().map(ping).collect();
            if until(&mut closing, Timer::after(PATIENCE)).await != Some(Ok(())) {
                return;
            }
            let silent = pings.iter().filter(|(_, answered)| !answered.load(SeqCst));
            silent.for_each(|&(runtime, _)| self.0.abort_on(runtime));
        }
    }

    /// The other runtimes on which jobs depend; `None` if the watch is over.
    fn others(&mut self) -> Option<Vec<(Runtime, Handle)>> {
        let mut registry = self.0.registry.lock();
        let is_live = |(_, (cell, _)): (_, &(Arc<Cell>, _))| !cell.0.lock().aborted;
        if !registry.jobs.iter().any(is_live) {
            let own = self.1.take();
            registry.watching.retain(|&other| Some(other) != own);
            return None;
        }
        let others = registry.homes.iter().filter(|home| Some(home.0) != self.1);
        Some(others.map(|home| (home.0, home.1.clone())).collect())
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        if let Some(own) = self.1 {
            self.0
                .registry
                .lock()
                .watching
                .retain(|&other| other != own);
        }
    }
}
