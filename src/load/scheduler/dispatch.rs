//! Doing what the queue says, at once and when its next moment comes.

use super::queue::{Action, Id, Kind, Limits, Queue, Refusal};
use crate::load::flight::{Demand, Queued};
use crate::load::jobs::Jobs;
use crate::runtime::Timer;
use crate::sync::{Mutex, rt, thread_local};
use futures_util::FutureExt;
use std::cell::Cell;
use std::future::poll_fn;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker, ready};
use std::time::Instant;

/// What waits in the queue. Its methods are called, and it is dropped, under no lock.
pub(super) trait Wanted: Sized + Send + 'static {
    /// Makes one call for `loads`, which holds `place` until it ends.
    fn start(loads: Vec<Self>, batched: bool, place: Option<Place>, deadline: Option<Instant>);

    fn refuse(self, refusal: Refusal);
}

trait Release: Send + Sync {
    fn release(self: Arc<Self>, place: Id, ran_its_course: bool);
}

/// The right to call the loader, until dropped.
pub(in crate::load) struct Place {
    dispatcher: Arc<dyn Release>,
    id: Id,
    ran_its_course: bool,
}

impl Place {
    /// Frees the place of a call that was or was not cut short.
    #[inline]
    pub(in crate::load) fn release(place: Option<Self>, ran_its_course: bool) {
        if let Some(mut place) = place {
            place.ran_its_course = ran_its_course;
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        Arc::clone(&self.dispatcher).release(self.id, self.ran_its_course);
    }
}

thread_local! {
    /// The address of the dispatcher that is at work on this thread. What it starts may end at
    /// once and free a place, and the next load is then started by the loop, not by recursion.
    static AT_WORK: Cell<usize> = const { Cell::new(0) };
}

struct State<W> {
    queue: Queue<W>,
    /// The moment for which the alarm's task is waiting, and that task once it has been polled.
    alarm: Option<(Instant, Option<Waker>)>,
}

pub(super) struct Dispatcher<W> {
    state: Mutex<State<W>>,
    jobs: Arc<Jobs>,
}

impl<W: Wanted> Dispatcher<W> {
    pub(super) fn new(limits: Limits, jobs: Arc<Jobs>) -> Arc<Self> {
        let (queue, alarm) = (Queue::new(limits), None);
        let state = Mutex::new(State { queue, alarm });
        Arc::new(Self { state, jobs })
    }

    fn place(self: &Arc<Self>, id: Id) -> Place {
        Place {
            dispatcher: Arc::clone(self) as _,
            id,
            ran_its_course: false,
        }
    }

    /// A place for a miss that need not wait for one.
    pub(super) fn try_place(self: &Arc<Self>, kind: Kind, until: Option<Instant>) -> Option<Place> {
        let id = self.state.lock().queue.start_now(kind, until, rt::now())?;
        Some(self.place(id))
    }

    /// Queues the parts of a request, unless it is `refusable` and has no hope. `link` ties each
    /// part, by its index, to the flights whose waiters may make demands of it.
    pub(super) fn push(
        self: &Arc<Self>,
        kind: Kind,
        parts: Vec<W>,
        deadline: Option<Instant>,
        refusable: bool,
        mut link: impl FnMut(usize, &dyn Fn(usize) -> Arc<dyn Queued>),
    ) {
        let (mut state, now) = (self.state.lock(), rt::now());
        if refusable && !state.queue.admits(kind, deadline, now) {
            drop(state);
            (parts.into_iter()).for_each(|part| part.refuse(Refusal::Overloaded));
        } else {
            let ids = state.queue.push(kind, parts, deadline, now);
            drop(state);
            for (index, id) in ids.into_iter().enumerate() {
                link(index, &|flights| {
                    Arc::new(Link {
                        dispatcher: Arc::downgrade(self),
                        id,
                        flights: AtomicUsize::new(flights),
                    })
                });
            }
        }
        self.dispatch(true);
        self.jobs.watch();
    }

    /// Starts and refuses what is due. If it `may_wait`, sets the alarm for what is not.
    fn dispatch(self: &Arc<Self>, mut may_wait: bool) {
        struct AtWork(usize);
        impl Drop for AtWork {
            fn drop(&mut self) {
                AT_WORK.set(self.0);
            }
        }
        let address = Arc::as_ptr(self).addr();
        let outer = AtWork(AT_WORK.replace(address));
        if outer.0 == address {
            return;
        }
        loop {
            let mut state = self.state.lock();
            if let Some(action) = state.queue.next(rt::now()) {
                drop(state);
                self.act(action);
                continue;
            }
            match (state.queue.wake_at(), &mut state.alarm) {
                (Some(moment), None) if std::mem::take(&mut may_wait) => {
                    state.alarm = Some((moment, None));
                    drop(state);
                    let mut alarm = Alarm(Some(Arc::clone(self)), Timer::at(None));
                    let alarm = poll_fn(move |cx| alarm.poll(cx));
                    drop(self.jobs.spawn(Box::pin(alarm), None, None));
                }
                (wanted, Some((set, task))) if wanted.is_none_or(|wanted| wanted < *set) => {
                    let task = task.take();
                    drop(state);
                    return task.map_or((), Waker::wake);
                }
                _ => return,
            }
        }
    }

    fn act(self: &Arc<Self>, action: Action<W>) {
        match action {
            Action::Start {
                loads,
                batched,
                place,
                deadline,
            } => W::start(loads, batched, place.map(|id| self.place(id)), deadline),
            Action::Refuse(load, refusal) => load.refuse(refusal),
        }
    }

    #[cfg(test)]
    pub(super) fn is_idle(&self) -> bool {
        let state = self.state.lock();
        state.queue.is_idle() && state.alarm.is_none()
    }
}

impl<W> Dispatcher<W> {
    /// Drops what is waiting.
    pub(super) fn close(&self) {
        let _waiting = self.state.lock().queue.drain();
    }
}

impl<W: Wanted> Release for Dispatcher<W> {
    fn release(self: Arc<Self>, place: Id, ran_its_course: bool) {
        (self.state.lock().queue).finish(place, ran_its_course, rt::now());
        self.dispatch(true);
    }
}

/// Leads from the flights of one waiting load to that load.
struct Link<W> {
    dispatcher: Weak<Dispatcher<W>>,
    id: Id,
    /// How many of them are still of use.
    flights: AtomicUsize,
}

impl<W: Wanted> Queued for Link<W> {
    fn hear(&self, demand: Demand) {
        let is_news = !matches!(demand, Demand::Withdraw) || self.flights.fetch_sub(1, SeqCst) == 1;
        let Some(dispatcher) = self.dispatcher.upgrade().filter(|_| is_news) else {
            return;
        };
        let mut state = dispatcher.state.lock();
        if !state.queue.is_waiting(self.id) {
            return;
        }
        let mut withdrawn = None;
        match demand {
            Demand::Withdraw => withdrawn = state.queue.withdraw(self.id),
            Demand::Expedite => state.queue.expedite(self.id),
            Demand::Await(deadline) => state.queue.await_reload(self.id, deadline),
        }
        drop(state);
        drop(withdrawn);
        dispatcher.dispatch(true);
    }
}

/// Dispatches at each moment that the queue names, until it names none. If it is dropped before
/// that, for want of a runtime or of a timer, no batch is left waiting for it.
struct Alarm<W: Wanted>(Option<Arc<Dispatcher<W>>>, Timer);

impl<W: Wanted> Alarm<W> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while let Some(dispatcher) = &self.0 {
            let mut state = dispatcher.state.lock();
            let moment = state.queue.wake_at();
            state.alarm = moment.map(|moment| (moment, Some(cx.waker().clone())));
            drop(state);
            if moment != self.1.moment() {
                self.1 = Timer::at(moment);
            }
            match moment {
                None => self.0 = None,
                Some(_) if ready!(self.1.poll_unpin(cx)).is_err() => break,
                Some(_) => dispatcher.dispatch(true),
            }
        }
        Poll::Ready(())
    }
}

impl<W: Wanted> Drop for Alarm<W> {
    fn drop(&mut self) {
        if let Some(dispatcher) = &self.0 {
            let mut state = dispatcher.state.lock();
            let _task = state.alarm.take();
            state.queue.flush();
            drop(state);
            dispatcher.dispatch(false);
        }
    }
}
