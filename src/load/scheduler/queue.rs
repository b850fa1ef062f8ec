//! When each wanted load starts, alone or in a batch, or is refused.
//!
//! A state machine: it is given the time, and says what to do. After any change, call
//! [`Queue::next`] until it has no more to say, and again at [`Queue::wake_at`].
//!
//! Misses go in order of arrival, then reloads that someone waits for, then the other reloads.

use super::latency::Latency;
use crate::runtime::FOREVER;
use foldhash::HashMap;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

/// After this many calls for misses in a row, waiting reloads get one, so that they never stop.
const MISSES_PER_RELOAD: u32 = 64;

/// Names a waiting load or a running call. No two are alike.
pub(super) type Id = u64;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// How many calls may run, and how many more may wait. Reloads wait beside that.
    pub(crate) running: usize,
    pub(crate) queued: usize,
    /// How many keys may be reloading.
    pub(crate) reloads: usize,
    /// The most keys in a batch, and the longest that the first waits.
    pub(crate) batch: Option<(usize, Duration)>,
    pub(crate) timeout: Option<Duration>,
}

impl Limits {
    pub(super) fn max_keys(&self) -> usize {
        self.batch.map_or(1, |(keys, _)| keys)
    }

    /// A batch leaves with most of the timeout still ahead of it.
    fn delay(&self) -> Duration {
        let delay = self.batch.map_or(Duration::ZERO, |(_, delay)| delay);
        delay.min(self.timeout.map_or(Duration::MAX, |timeout| timeout / 4))
    }

    /// Whether a call with this much time left has had about all that any call gets.
    pub(super) fn is_fair(&self, left: Duration) -> bool {
        let usual = self.timeout.map(|timeout| timeout - self.delay());
        usual.is_none_or(|usual| left >= usual - usual / 8)
    }
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub(super) enum Kind {
    /// A miss that makes a call of its own.
    Call,
    /// The same, where only the caller can run it. It loses its place at its deadline.
    Borrowed,
    /// A miss that goes into a batch.
    Key,
    /// A reload. Until someone waits for it, it has no deadline.
    Reload,
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub(super) enum Refusal {
    /// The queue is full, or the load could not end in time.
    Overloaded,
    TimedOut,
}

#[derive(Debug)]
pub(super) enum Action<T> {
    /// Make one call for `loads`, and then [`Queue::finish`] the `place`, if it has one.
    Start {
        loads: Vec<T>,
        batched: bool,
        place: Option<Id>,
        deadline: Option<Instant>,
    },
    Refuse(T, Refusal),
}

#[derive(Clone, Copy, PartialEq)]
enum Lane {
    /// Exempt from every limit.
    Urgent,
    Calls,
    Keys,
    AwaitedReloads,
    Reloads,
    /// The parts of a request but its next. Each joins the back of `Calls` when the one before
    /// it leaves, so that a large request takes turns with others.
    Later,
}

const MISS_LANES: [Lane; 2] = [Lane::Calls, Lane::Keys];
const RELOAD_LANES: [Lane; 2] = [Lane::AwaitedReloads, Lane::Reloads];
const TIMED_LANES: [Lane; 3] = [Lane::Calls, Lane::Keys, Lane::AwaitedReloads];

struct Waiting<T> {
    load: T,
    kind: Kind,
    lane: Lane,
    /// Its key in its lane.
    turn: Id,
    since: Instant,
    deadline: Option<Instant>,
    /// Whether it found no place free. One that did is never refused for being slow.
    held_up: bool,
    request: Option<Id>,
}

struct Running {
    since: Instant,
    reloads: usize,
    request: Option<Id>,
    lapses_at: Option<Instant>,
}

/// One or more calls that count as one towards the limit on those waiting.
struct Request {
    unfinished: usize,
    later: VecDeque<Id>,
}

/// `running` never has more calls than the limit, nor more than half of it with reloads in them.
pub(super) struct Queue<T> {
    limits: Limits,
    waiting: HashMap<Id, Waiting<T>>,
    lanes: [BTreeMap<Id, Id>; 6],
    /// In the order of their starts.
    running: BTreeMap<Id, Running>,
    requests: HashMap<Id, Request>,
    lapses: BTreeSet<(Instant, Id)>,
    /// The calls running that are no part of a request: batches and reloads.
    other_calls: usize,
    reload_calls: usize,
    reloading: usize,
    misses_in_a_row: u32,
    /// Loads with a turn up to this one wait for no batch to fill.
    flushed: Id,
    last_id: Id,
    latency: Latency,
    idle_since: Option<Instant>,
}

impl<T> Queue<T> {
    pub(super) fn new(limits: Limits) -> Self {
        Self {
            limits,
            waiting: HashMap::default(),
            lanes: Default::default(),
            running: BTreeMap::new(),
            requests: HashMap::default(),
            lapses: BTreeSet::new(),
            other_calls: 0,
            reload_calls: 0,
            reloading: 0,
            misses_in_a_row: 0,
            flushed: 0,
            last_id: 0,
            latency: Latency::default(),
            idle_since: None,
        }
    }

    fn new_id(&mut self) -> Id {
        self.last_id += 1;
        self.last_id
    }

    fn len(&self, lane: Lane) -> usize {
        self.lanes[lane as usize].len()
    }

    fn front(&self, lane: Lane) -> Option<(Id, &Waiting<T>)> {
        let (_, &id) = self.lanes[lane as usize].first_key_value()?;
        Some((id, &self.waiting[&id]))
    }

    /// The batches that the waiting misses and `more` of them make.
    fn batches(&self, more: usize) -> usize {
        (self.len(Lane::Keys) + more).div_ceil(self.limits.max_keys())
    }

    fn has_free_place(&self) -> bool {
        self.running.len() < self.limits.running
    }

    /// Gives a miss a place at once, if one is free and no other miss waits.
    pub(super) fn start_now(
        &mut self,
        kind: Kind,
        deadline: Option<Instant>,
        now: Instant,
    ) -> Option<Id> {
        let ahead = self.len(Lane::Calls) + self.batches(0);
        (self.running.len() + ahead < self.limits.running).then(|| {
            let request = self.open_request(1);
            let lapses_at = deadline.filter(|_| kind == Kind::Borrowed);
            self.occupy(0, Some(request), lapses_at, now)
        })
    }

    /// Whether one more miss of this kind can wait, and end by its deadline. For a reload, whether
    /// a miss could wait.
    pub(super) fn admits(&mut self, kind: Kind, deadline: Option<Instant>, now: Instant) -> bool {
        self.lapse(now);
        let (calls, batches) = match kind {
            Kind::Key => (0, self.batches(1)),
            Kind::Reload if self.limits.batch.is_some() => (0, self.batches(1)),
            Kind::Call | Kind::Borrowed | Kind::Reload => (1, self.batches(0)),
        };
        let taken = self.requests.len() + self.other_calls;
        if taken + calls + batches > self.limits.running.saturating_add(self.limits.queued) {
            return false;
        }
        let free = self.limits.running - self.running.len();
        let ahead = (self.len(Lane::Calls) + calls + batches - 1).checked_sub(free);
        let (Some(ahead), Some(deadline), true) = (ahead, deadline, kind != Kind::Reload) else {
            return true;
        };
        let typical = self.latency.typical();
        let oldest = self.running.first_key_value().map_or(now, |(_, c)| c.since);
        let first_place = typical.saturating_sub(now.saturating_duration_since(oldest));
        let wait = first_place + typical.mul_f64(ahead as f64 / self.limits.running as f64);
        wait + typical <= deadline.saturating_duration_since(now)
    }

    /// Adds the parts of one request, and returns their ids. Only a `Call` can have several.
    pub(super) fn push(
        &mut self,
        kind: Kind,
        parts: Vec<T>,
        deadline: Option<Instant>,
        now: Instant,
    ) -> Vec<Id> {
        let (mut lane, request) = match kind {
            Kind::Call | Kind::Borrowed => (Lane::Calls, Some(self.open_request(parts.len()))),
            Kind::Key => (Lane::Keys, None),
            Kind::Reload => (Lane::Reloads, None),
        };
        let add = |load| {
            let id = self.new_id();
            let waiting = Waiting {
                load,
                kind,
                lane,
                turn: id,
                since: now,
                deadline,
                held_up: !self.has_free_place(),
                request,
            };
            self.lanes[lane as usize].insert(id, id);
            self.waiting.insert(id, waiting);
            let later = request.filter(|_| lane == Lane::Later);
            if let Some(request) = later.and_then(|id| self.requests.get_mut(&id)) {
                request.later.push_back(id);
            }
            lane = Lane::Later;
            id
        };
        parts.into_iter().map(add).collect()
    }

    fn open_request(&mut self, unfinished: usize) -> Id {
        let (id, later) = (self.new_id(), VecDeque::new());
        self.requests.insert(id, Request { unfinished, later });
        id
    }

    fn end_part(&mut self, request: Option<Id>) {
        if let Some(id) = request
            && let Some(request) = self.requests.get_mut(&id)
        {
            request.unfinished -= 1;
            if request.unfinished == 0 {
                self.requests.remove(&id);
            }
        }
    }

    /// Moves a load to the back of another lane.
    fn move_to(&mut self, id: Id, lane: Lane) -> Option<&mut Waiting<T>> {
        let mut waiting = self.take(id)?;
        (waiting.lane, waiting.turn) = (lane, self.new_id());
        waiting.held_up = !self.has_free_place();
        self.lanes[lane as usize].insert(waiting.turn, id);
        Some(self.waiting.entry(id).insert_entry(waiting).into_mut())
    }

    fn take(&mut self, id: Id) -> Option<Waiting<T>> {
        let waiting = self.waiting.remove(&id)?;
        self.lanes[waiting.lane as usize].remove(&waiting.turn);
        let request = waiting.request.filter(|_| waiting.lane == Lane::Calls);
        while let Some(next) = request.and_then(|id| self.requests.get_mut(&id)?.later.pop_front())
        {
            if self
                .waiting
                .get(&next)
                .is_some_and(|part| part.lane == Lane::Later)
            {
                self.move_to(next, Lane::Calls);
                break;
            }
        }
        Some(waiting)
    }

    pub(super) fn is_waiting(&self, id: Id) -> bool {
        self.waiting.contains_key(&id)
    }

    /// Takes out a load that has not started.
    pub(super) fn withdraw(&mut self, id: Id) -> Option<T> {
        let waiting = self.take(id)?;
        self.end_part(waiting.request);
        Some(waiting.load)
    }

    /// Lets a load start next, with no place: it runs on that of the loader that waits for it.
    pub(super) fn expedite(&mut self, id: Id) {
        self.move_to(id, Lane::Urgent);
    }

    /// Notes that someone waits for a reload, until `deadline`.
    pub(super) fn await_reload(&mut self, id: Id, deadline: Option<Instant>) {
        if self
            .waiting
            .get(&id)
            .is_some_and(|w| w.lane == Lane::Reloads)
        {
            let held_up = self.reload_room() == 0;
            if let Some(waiting) = self.move_to(id, Lane::AwaitedReloads) {
                (waiting.deadline, waiting.held_up) = (deadline, waiting.held_up || held_up);
            }
        }
    }

    /// Lets the loads that are waiting now go without waiting for their batches to fill.
    pub(super) fn flush(&mut self) {
        self.flushed = self.last_id;
    }

    /// Takes out every waiting load.
    pub(super) fn drain(&mut self) -> Vec<T> {
        let ids = Vec::from_iter(self.waiting.keys().copied());
        ids.into_iter().filter_map(|id| self.withdraw(id)).collect()
    }

    fn occupy(
        &mut self,
        reloads: usize,
        request: Option<Id>,
        lapses_at: Option<Instant>,
        now: Instant,
    ) -> Id {
        // What the backend did before a lull says little of it now.
        if let Some((since, timeout)) = self.idle_since.take().zip(self.limits.timeout)
            && now.saturating_duration_since(since) > timeout
        {
            self.latency = Latency::default();
        }
        let place = self.new_id();
        let call = Running {
            since: now,
            reloads,
            request,
            lapses_at,
        };
        self.running.insert(place, call);
        self.lapses.extend(lapses_at.map(|at| (at, place)));
        self.other_calls += usize::from(request.is_none());
        self.reload_calls += usize::from(reloads > 0);
        self.reloading += reloads;
        let passes_reloads = reloads == 0 && RELOAD_LANES.iter().any(|&lane| self.len(lane) > 0);
        self.misses_in_a_row = self.misses_in_a_row.saturating_add(1) * u32::from(passes_reloads);
        place
    }

    /// Frees a place. The time of a call that `ran_its_course` tells how long others will take.
    pub(super) fn finish(&mut self, place: Id, ran_its_course: bool, now: Instant) {
        let Some(call) = self.running.remove(&place) else {
            return;
        };
        call.lapses_at.map(|at| self.lapses.remove(&(at, place)));
        self.end_part(call.request);
        self.other_calls -= usize::from(call.request.is_none());
        self.reload_calls -= usize::from(call.reloads > 0);
        self.reloading -= call.reloads;
        if ran_its_course && self.limits.timeout.is_some() {
            (self.latency).record(now.saturating_duration_since(call.since));
        }
        if self.running.is_empty() && self.waiting.is_empty() {
            self.idle_since = Some(now);
            self.waiting.shrink_to(16);
            self.requests.shrink_to(16);
        }
    }

    fn lapse(&mut self, now: Instant) {
        while let Some(&(_, place)) = self.lapses.first().filter(|(at, _)| *at <= now) {
            self.finish(place, false, now);
        }
    }

    /// How many more keys the next call may reload.
    fn reload_room(&self) -> usize {
        match self.reload_calls < self.limits.running.div_ceil(2) {
            true => self.limits.reloads - self.reloading,
            false => 0,
        }
    }

    /// When a call for the loads in `lanes` should leave, if any can: `None` within is at once.
    fn departure(&self, lanes: &[Lane]) -> Option<Option<Instant>> {
        let room = self.reload_room();
        let open = lanes.iter().filter(|&&lane| lane == Lane::Keys || room > 0);
        let firsts = open.clone().filter_map(|&lane| Some(self.front(lane)?.1));
        let (since, turn) = firsts.map(|first| (first.since, first.turn)).min()?;
        let (keys, reloads) = open.fold((0, 0), |(keys, reloads), &lane| match lane {
            Lane::Keys => (self.len(lane), reloads),
            _ => (keys, reloads + self.len(lane)),
        });
        let is_full = keys + reloads.min(room) >= self.limits.max_keys();
        let delay = self.limits.delay().min(FOREVER);
        Some((!is_full && turn > self.flushed).then(|| since + delay))
    }

    const BATCH_LANES: [Lane; 3] = [Lane::Keys, Lane::AwaitedReloads, Lane::Reloads];

    /// The next thing to do at `now`.
    pub(super) fn next(&mut self, now: Instant) -> Option<Action<T>> {
        self.lapse(now);
        if let Some((id, _)) = self.front(Lane::Urgent) {
            let waiting = self.take(id)?;
            self.end_part(waiting.request);
            return Some(Action::Start {
                deadline: self.deadline_of(&waiting, now),
                loads: vec![waiting.load],
                batched: false,
                place: None,
            });
        }
        if let Some((id, refusal)) = TIMED_LANES.iter().find_map(|&l| self.hopeless(l, now)) {
            return Some(Action::Refuse(self.withdraw(id)?, refusal));
        }
        if !self.has_free_place() {
            return None;
        }
        let is_due =
            |lanes| (self.departure(lanes)).is_some_and(|at| at.is_none_or(|at| at <= now));
        let [call, key] = MISS_LANES.map(|lane| self.front(lane).map(|(id, w)| (w.turn, id)));
        if self.misses_in_a_row >= MISSES_PER_RELOAD && is_due(&RELOAD_LANES) {
            return Some(self.start(&RELOAD_LANES, now));
        }
        match call {
            Some(call) if key.is_none_or(|key| call < key) || !is_due(&Self::BATCH_LANES) => {
                Some(self.start(&[Lane::Calls], now))
            }
            _ => is_due(&Self::BATCH_LANES).then(|| self.start(&Self::BATCH_LANES, now)),
        }
    }

    /// The first load of `lane`, if its time is up, or if it is next and has too little left.
    fn hopeless(&self, lane: Lane, now: Instant) -> Option<(Id, Refusal)> {
        let left = |waiting: &Waiting<T>| Some(waiting.deadline?.saturating_duration_since(now));
        let (id, first) = self.front(lane)?;
        let time_left = left(first)?;
        if time_left.is_zero() {
            return Some((id, Refusal::TimedOut));
        }
        // Where a later load would be safe, the place is not spent on one that only might be.
        let (_, last) = self.lanes[lane as usize].last_key_value()?;
        let needed = match left(&self.waiting[last]) >= Some(self.latency.slow()) {
            true => self.latency.slow(),
            false => self.latency.typical(),
        };
        let is_next =
            self.has_free_place() && (lane != Lane::AwaitedReloads || self.reload_room() > 0);
        (first.held_up && is_next && time_left < needed).then_some((id, Refusal::Overloaded))
    }

    fn deadline_of(&self, waiting: &Waiting<T>, now: Instant) -> Option<Instant> {
        waiting
            .deadline
            .or_else(|| Some(now + self.limits.timeout?))
    }

    /// Makes one call of the first loads in `lanes`.
    fn start(&mut self, lanes: &[Lane], now: Instant) -> Action<T> {
        let batched = self.limits.batch.is_some() && lanes != [Lane::Calls];
        let most = if batched { self.limits.max_keys() } else { 1 };
        let (mut taken, mut reloads, room) = (Vec::new(), 0, self.reload_room());
        for &lane in lanes {
            let is_reload = RELOAD_LANES.contains(&lane);
            while taken.len() < most
                && !(is_reload && reloads == room)
                && let Some((id, _)) = self.front(lane)
                && let Some(waiting) = self.take(id)
            {
                reloads += usize::from(is_reload);
                taken.push((id, waiting));
            }
        }
        taken.sort_unstable_by_key(|&(id, _)| id);
        let deadlines = taken.iter().map(|(_, w)| self.deadline_of(w, now));
        let (deadline, first) = (deadlines.max().flatten(), &taken[0].1);
        let lapses_at = deadline.filter(|_| first.kind == Kind::Borrowed);
        let place = Some(self.occupy(reloads, first.request, lapses_at, now));
        // The parts and misses behind it may have been counting on this place.
        if !self.has_free_place() {
            for lane in TIMED_LANES {
                let front = self.front(lane).map(|(id, _)| id);
                if let Some(first) = front.and_then(|id| self.waiting.get_mut(&id)) {
                    first.held_up = true;
                }
            }
        }
        Action::Start {
            loads: taken.into_iter().map(|(_, waiting)| waiting.load).collect(),
            batched,
            place,
            deadline,
        }
    }

    /// When [`Queue::next`] will have something to say, if nothing else happens.
    pub(super) fn wake_at(&self) -> Option<Instant> {
        let deadlines = TIMED_LANES.map(|lane| self.front(lane).and_then(|(_, w)| w.deadline));
        let lapse = self.lapses.first().filter(|_| !self.waiting.is_empty());
        let departure = self.departure(&Self::BATCH_LANES).flatten();
        let others = [
            lapse.map(|&(at, _)| at),
            departure.filter(|_| self.has_free_place()),
        ];
        deadlines.into_iter().chain(others).flatten().min()
    }

    #[cfg(test)]
    pub(super) fn is_idle(&self) -> bool {
        let counts = self.other_calls + self.reload_calls + self.reloading;
        let lanes: usize = self.lanes.iter().map(BTreeMap::len).sum();
        let maps = self.waiting.len() + self.running.len() + self.requests.len();
        counts + lanes + maps + self.lapses.len() == 0
    }
}
