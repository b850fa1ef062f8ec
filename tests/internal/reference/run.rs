//! Takes each step of a case on the cache and on the reference, and compares them after it.

use super::case::{Call, HOT_KEYS, Key, NEVER, Nanos, Plan, Settings, Step, Traits};
use super::entries::{Entries, Held, SWEEP_DELAY, Write};
use super::events::{Event, Log, Value, seen};
use super::loads::Reference;
use super::setup::{Cache, build, duration, perform};
use crate::{Change, Eviction, RemovalCause};
use std::future::poll_fn;
use tokio::task::JoinHandle;

const BALLAST: Traits = Traits {
    weight: 1,
    tag: None,
    lifetime: NEVER,
    on_update: None,
    on_read: None,
    refresh: NEVER,
};

struct Run {
    cache: Cache,
    log: Log,
    reference: Reference,
    callers: Vec<(usize, JoinHandle<()>)>,
    /// The count of moves, and the keys from the coldest on, at the last look.
    order: (u64, Vec<Key>),
    /// The last number given to a caller or to a key of ballast.
    serial: Key,
}

/// Returns the causes of removal that came up, and the most writes that a step left in buffers.
pub(super) fn run(settings: Settings, steps: &[Step]) -> (Vec<RemovalCause>, usize) {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        let log = Log::new();
        let cache = build(settings, &log);
        let drawer = cache.clone();
        let draws = move |key, value| {
            let held = drawer.store().held(&key);
            held.and_then(|(held, times)| (held == value).then(|| times.lifetime_and_interval()))
        };
        let mut run = Run {
            cache,
            log,
            reference: Reference::new(Entries::new(settings, Box::new(draws))),
            order: (0, Vec::new()),
            callers: Vec::new(),
            serial: HOT_KEYS,
        };
        let mut backlog = 0;
        for step in steps {
            run.take(step).await;
            run.settle().await;
            backlog = backlog.max(run.cache.store().validate_backlog());
            if settings.validate_each_step {
                run.cache.store().validate();
                run.settle().await;
                run.check_order();
            }
        }
        run.cache.store().validate();
        run.settle().await;
        // Whatever is still held must be reported too.
        run.take(&Step::InvalidateAll).await;
        run.settle().await;
        for _ in 0..steps.len() {
            run.take(&Step::Cancel(0)).await;
        }
        run.settle().await;
        while run
            .log
            .state
            .lock()
            .held
            .iter()
            .any(|held| !held.is_closed())
        {
            run.take(&Step::Release(0, Plan::Error)).await;
            run.settle().await;
        }
        assert!(run.cache.loads().is_idle(), "a load is left behind");
        let causes = run.reference.entries.removals.keys().copied().collect();
        (causes, backlog)
    })
}

impl Run {
    async fn take(&mut self, step: &Step) {
        let (cache, reference) = (&self.cache, &mut self.reference);
        if !matches!(step, Step::Sleep(_)) {
            reference.undisturbed_since = reference.entries.now;
        }
        let entries = &mut reference.entries;
        match *step {
            Step::Insert(key, traits, ttl) => self.insert(key, traits, ttl),
            Step::Fill(count) => (0..count).for_each(|_| {
                self.serial += 1;
                self.insert(self.serial, BALLAST, Some(NEVER));
            }),
            Step::InsertIfAbsent(key, traits) => {
                let value = self.log.value(traits);
                let held = cache.insert_if_absent(key, value);
                assert_eq!(held, entries.access(key).map(|held| held.value));
                if held.is_none() {
                    reference.write(key, value, Write::Insert(None));
                }
            }
            Step::Update(key, plan) => self.update(key, plan),
            Step::Remove(key) => {
                assert_eq!(cache.remove(&key), entries.live(key).map(|held| held.value));
                reference.invalidate(key);
            }
            Step::InvalidateTag(tag) => {
                // A pass in the middle could evict what the reference takes for invalidated.
                cache.store().validate();
                self.follow_log();
                self.reference.invalidate_tag(tag);
                self.cache.invalidate_tag(&tag.to_string());
            }
            Step::GetIfPresent(key) => {
                let expected = reference.read(key).map(|seen| seen.0);
                assert_eq!(cache.get_if_present(&key), expected);
            }
            Step::EntryIfPresent(key) => {
                assert_eq!(cache.entry_if_present(&key).map(seen), reference.read(key));
            }
            Step::Invalidate(key) => {
                reference.invalidate(key);
                cache.invalidate(&key);
            }
            Step::InvalidateAll => {
                reference.invalidate_all();
                cache.invalidate_all();
            }
            Step::InvalidateIf(rest) => self.invalidate_if(|value| value.number % 3 == rest),
            Step::Start(call, key, plan) => {
                self.log.state.lock().ready = plan;
                self.start(call, vec![key]);
            }
            Step::GetAll(ref keys) => self.start(Call::GetAll, keys.clone()),
            Step::Release(which, plan) => {
                let held = &mut self.log.state.lock().held;
                held.retain(|release| !release.is_closed());
                if let Some(index) = which.checked_rem(held.len()) {
                    held.remove(index).send(plan).unwrap();
                }
            }
            Step::Cancel(which) => {
                if let Some(index) = which.checked_rem(self.callers.len()) {
                    let (caller, task) = self.callers.remove(index);
                    reference.cancel(caller);
                    task.abort();
                }
            }
            Step::Pin(key, on) => {
                let found = if on {
                    cache.pin(&key)
                } else {
                    cache.unpin(&key)
                };
                if on && !found {
                    // `pin` begins with a pass, which may have evicted this very entry.
                    self.follow_log();
                }
                let entries = &mut self.reference.entries;
                assert_eq!(found, entries.mark(key, on, |held| &mut held.pinned));
            }
            Step::KeepFresh(key, on) => {
                let found = entries.mark(key, on, |held| &mut held.keep_fresh);
                assert_eq!(cache.keep_fresh(&key, on), found);
            }
            Step::SetLimit(limit) => {
                entries.settings.limit = limit;
                entries.moves += 1;
                cache.set_limit(limit);
            }
            Step::SetAfterWrite(span) => {
                cache.set_expire_after_write(duration(span));
                entries.change_times(|settings| settings.after_write = span);
            }
            Step::SetAfterAccess(span) => {
                cache.set_expire_after_access(duration(span));
                entries.change_times(|settings| settings.after_access = span);
            }
            Step::SetRefresh(span) => {
                cache.set_refresh_after_write(duration(span));
                entries.change_times(|settings| settings.refresh = span);
            }
            Step::Inspect => self.inspect(),
            Step::RunPendingTasks => {
                cache.run_pending_tasks().await;
                self.follow_log();
                self.assert_swept(0);
                let entries = &self.reference.entries;
                let fits = entries.weight() <= u128::from(entries.settings.limit);
                assert!(fits || !entries.held.values().any(Held::is_evictable));
            }
            Step::Sleep(span) => tokio::time::sleep(duration(span)).await,
        }
    }

    fn insert(&mut self, key: Key, traits: Traits, ttl: Option<Nanos>) {
        let value = self.log.value(traits);
        match ttl {
            Some(ttl) => self.cache.insert_with_ttl(key, value, duration(ttl)),
            None => self.cache.insert(key, value),
        }
        self.reference.write(key, value, Write::Insert(ttl));
        self.follow_log();
    }

    fn update(&mut self, key: Key, plan: Plan) {
        let old = self.reference.entries.access(key);
        let change = match plan {
            Plan::Value(traits) => Change::Put(self.log.value(traits)),
            Plan::Absent => Change::Remove,
            Plan::Keep | Plan::Error | Plan::Panic => Change::Keep,
        };
        let mut seen = Vec::new();
        self.cache.update(key, |value| {
            seen.push(value.copied());
            change.clone()
        });
        assert_eq!(seen[0], old.map(|held| held.value));
        let how = old.map_or(Write::Insert(None), Write::Compute);
        match change {
            Change::Put(value) => self.reference.write(key, value, how),
            Change::Remove => self.reference.invalidate(key),
            Change::Keep => {}
        }
    }

    fn invalidate_if(&mut self, matches: impl Fn(&Value) -> bool) {
        self.reference.doubt_all();
        self.cache.invalidate_if(|&key, value| {
            if matches(value) {
                self.log.push(Event::Matched(key));
            }
            matches(value)
        });
        self.follow_log();
        let mut left = self.reference.entries.held.values();
        assert!(!left.any(|held| matches(&held.value)));
    }

    fn start(&mut self, call: Call, keys: Vec<Key>) {
        self.serial += 1;
        let (caller, log) = (self.serial as usize, self.log.clone());
        self.reference.arrive(caller, call, &keys);
        let mut future = Box::pin(perform(self.cache.clone(), log.clone(), call, keys));
        let task = tokio::spawn(poll_fn(move |cx| {
            log.push(Event::Polled(caller));
            let poll = future.as_mut().poll(cx);
            poll.map(|answer| log.push(Event::Answered(caller, answer)))
        }));
        self.callers.push((caller, task));
    }

    fn inspect(&mut self) {
        let hottest = self.cache.hottest(usize::MAX);
        let coldest = self.cache.coldest(usize::MAX);
        self.follow_log();
        let pinned = self.live(|held| held.pinned);
        let evictable = self.live(Held::is_evictable);
        assert_eq!(sorted(&hottest[..pinned.len()]), pinned);
        assert_eq!(sorted(&hottest[pinned.len()..]), evictable);
        assert_eq!(sorted(&coldest), evictable);
        let tracked = self.reference.entries.settings.track_hot_keys;
        assert!(self.cache.hot_keys().len() <= if tracked { 2 } else { 0 });
    }

    /// Only callers change an entry's place. Under LRU, the reference knows each place.
    fn check_order(&mut self) {
        let coldest = self.cache.coldest(usize::MAX);
        let keys = Vec::from_iter(coldest.into_iter().map(|(key, _)| key));
        let entries = &self.reference.entries;
        if entries.settings.eviction == Eviction::Lru {
            assert!(
                keys.is_sorted_by_key(|key| entries.held[key].last_use),
                "{keys:?}"
            );
        }
        let (moves, before) = std::mem::replace(&mut self.order, (entries.moves, keys.clone()));
        if moves == entries.moves {
            let places = keys
                .iter()
                .filter_map(|key| before.iter().position(|old| old == key));
            assert!(places.is_sorted(), "{before:?} became {keys:?}");
        }
    }

    fn live(&self, wanted: fn(&Held) -> bool) -> Vec<(Key, Value)> {
        let live = self.reference.entries.all_live();
        live.filter_map(|(key, held)| wanted(&held).then_some((key, held.value)))
            .collect()
    }

    /// Gives the reference what has been logged, and says whether there was anything.
    fn follow_log(&mut self) -> bool {
        let events = std::mem::take(&mut self.log.state.lock().events);
        let any = !events.is_empty();
        for (now, event) in events {
            self.reference.entries.now = now;
            self.reference.follow(event);
        }
        self.reference.entries.now = self.log.now();
        any
    }

    /// Lets every task run until it waits, and then compares all that can be seen.
    async fn settle(&mut self) {
        let mut quiet_turns = 0;
        while quiet_turns < 4 {
            tokio::task::yield_now().await;
            quiet_turns = if self.follow_log() {
                0
            } else {
                quiet_turns + 1
            };
        }
        self.log.state.lock().ready = None;
        for (_, task) in Vec::from_iter(self.callers.extract_if(.., |(_, t)| t.is_finished())) {
            task.await.unwrap();
        }
        self.reference.assert_quiet();
        if self.reference.entries.settings.background_task {
            self.assert_swept(SWEEP_DELAY);
        }
        let cache = &self.cache;
        assert_eq!(sorted(&Vec::from_iter(cache.iter())), self.live(|_| true));

        let (entries, stats) = (&mut self.reference.entries, cache.stats());
        entries.in_parts = false;
        assert_eq!(entries.owed, [], "the listener has not heard of these");
        for key in 0..HOT_KEYS {
            assert_eq!(cache.contains_key(&key), entries.live(key).is_some());
        }
        assert_eq!(cache.entry_count(), entries.held.len() as u64);
        let weight = u64::try_from(entries.weight()).unwrap_or(u64::MAX);
        assert_eq!(cache.weighted_size(), weight);
        assert_eq!(stats.hits(), entries.hits);
        assert_eq!(stats.misses(), entries.misses);
        for (&cause, &count) in &entries.removals {
            assert_eq!(stats.removals(cause), count);
        }
    }

    fn assert_swept(&self, delay: Nanos) {
        let entries = &self.reference.entries;
        for held in entries.held.values() {
            let sweep_by = entries.discard_at(held).saturating_add(delay);
            assert!(
                entries.now < sweep_by,
                "{held:?} is held at {}",
                entries.now
            );
        }
    }
}

fn sorted(entries: &[(Key, Value)]) -> Vec<(Key, Value)> {
    let mut entries = entries.to_vec();
    entries.sort_unstable();
    entries
}
