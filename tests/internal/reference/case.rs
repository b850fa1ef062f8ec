//! One test case: the settings of a cache, and the steps to take on it.

use crate::Eviction;
use proptest::prelude::*;
use proptest::sample::select;

pub(super) type Key = u32;

/// A moment since the case began, or a span.
pub(super) type Nanos = u64;
pub(super) const NEVER: Nanos = Nanos::MAX;
pub(super) const MILLI: Nanos = 1_000_000;
pub(super) const SECOND: Nanos = 1_000 * MILLI;

/// Steps name only keys below this, so that they often meet.
pub(super) const HOT_KEYS: Key = 5;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scale {
    Small,
    /// Filled with enough entries for writes to wait in their buffers.
    Large,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub(super) eviction: Eviction,
    pub(super) limit: u64,
    pub(super) weighted: bool,
    pub(super) colliding_hashes: bool,
    pub(super) background_task: bool,
    pub(super) track_hot_keys: bool,
    pub(super) tagged: bool,
    pub(super) by_load_time: bool,
    pub(super) estimate_sizes: bool,
    /// `Store::validate` runs a pass, and so leaves no backlog and nothing expired for the next step.
    pub(super) validate_each_step: bool,

    pub(super) after_write: Nanos,
    pub(super) after_access: Nanos,
    pub(super) on_create: bool,
    pub(super) on_update: bool,
    pub(super) on_read: bool,
    pub(super) grace: Option<Nanos>,
    /// Of a half.
    pub(super) jitter: bool,

    pub(super) refresh: Nanos,
    pub(super) own_refresh: bool,
    pub(super) refresh_ahead: bool,
    pub(super) timeout: Nanos,
    pub(super) errors: Nanos,
    pub(super) not_found: Nanos,
    /// Whether the loader has a `load_all`. That never fails here: `tests/loading/mixed` has those.
    pub(super) bulk: bool,
}

/// What the cache's functions make of a value, where the settings have them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Traits {
    pub(super) weight: u64,
    pub(super) tag: Option<u8>,
    pub(super) lifetime: Nanos,
    /// `None` keeps the deadline.
    pub(super) on_update: Option<Nanos>,
    pub(super) on_read: Option<Nanos>,
    pub(super) refresh: Nanos,
}

/// How a loader or a compute is to end.
#[derive(Clone, Copy, Debug)]
pub(super) enum Plan {
    Value(Traits),
    /// Not found; for a compute, remove.
    Absent,
    /// For a compute, keep; otherwise an error.
    Keep,
    Error,
    Panic,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Call {
    Get,
    GetEntry,
    GetOrLoad,
    GetAll,
    Refresh,
    Compute,
}

#[derive(Clone, Debug)]
pub(super) enum Step {
    Insert(Key, Traits, Option<Nanos>),
    /// Inserts this many keys that no other step names.
    Fill(u32),
    InsertIfAbsent(Key, Traits),
    Update(Key, Plan),
    Remove(Key),
    GetIfPresent(Key),
    EntryIfPresent(Key),
    Invalidate(Key),
    InvalidateAll,
    InvalidateTag(u8),
    /// Those whose value's number leaves this remainder by three.
    InvalidateIf(u32),
    /// Starts a caller. Its load is held, unless it has a plan by which to end at once.
    Start(Call, Key, Option<Plan>),
    GetAll(Vec<Key>),
    /// Ends one of the held loads.
    Release(usize, Plan),
    /// Drops one of the waiting callers.
    Cancel(usize),
    Pin(Key, bool),
    KeepFresh(Key, bool),
    SetLimit(u64),
    SetAfterWrite(Nanos),
    SetAfterAccess(Nanos),
    SetRefresh(Nanos),
    Inspect,
    RunPendingTasks,
    Sleep(Nanos),
}

fn span() -> impl Strategy<Value = Nanos> {
    prop_oneof![12 => interval(), 1 => Just(0)]
}

fn interval() -> impl Strategy<Value = Nanos> {
    select(
        &[
            NEVER,
            400 * MILLI,
            SECOND,
            2 * SECOND,
            3 * SECOND,
            8 * SECOND,
        ][..],
    )
}

fn setting(value: impl Strategy<Value = Nanos>) -> impl Strategy<Value = Nanos> {
    prop_oneof![Just(NEVER), value]
}

fn limit(scale: Scale) -> impl Strategy<Value = u64> {
    select(match scale {
        Scale::Small => &[u64::MAX, 0, 1, 2, 3, 4, 6, 10][..],
        Scale::Large => &[500, 700, 300],
    })
}

prop_compose! {
    fn settings(scale: Scale)(
        eviction in select(&[
            Eviction::WTinyLfu, Eviction::Lru, Eviction::Fifo, Eviction::Lfu, Eviction::Clock,
        ][..]),
        limit in limit(scale),
        [weighted, without_task, validate, refresh_ahead, tagged] in any::<[bool; 5]>(),
        [by_load_time, estimate_sizes] in any::<[bool; 2]>(),
        [colliding, track_hot_keys, on_create, on_update, on_read, own_refresh, jitter]
            in proptest::array::uniform7(proptest::bool::weighted(0.25)),
        (after_write, after_access, refresh) in (setting(span()), setting(span()), interval()),
        grace in proptest::option::of(span()),
        timeout in setting(interval()),
        (errors, not_found) in (prop_oneof![Just(0), span()], prop_oneof![Just(0), span()]),
    ) -> Settings {
        let small = scale == Scale::Small;
        Settings {
            // The other policies take in each write at once.
            eviction: if small { eviction } else { Eviction::WTinyLfu },
            by_load_time, estimate_sizes,
            tagged, limit, weighted, track_hot_keys, after_write, after_access, on_create,
            on_update, on_read, grace, refresh, own_refresh, timeout, errors, not_found,
            // The reference learns a draw from the deadline, which a read must not have moved.
            jitter: jitter && !on_read,
            bulk: timeout == NEVER,
            colliding_hashes: colliding && small,
            background_task: !without_task,
            validate_each_step: validate && small,
            refresh_ahead: refresh_ahead && !without_task && (refresh != NEVER || own_refresh),
        }
    }
}

prop_compose! {
    fn traits()(
        weight in select(&[1, 1, 1, 0, 2, 3, 5, 400, u64::MAX][..]),
        tag in proptest::option::of(0..2_u8),
        lifetime in span(),
        on_update in proptest::option::of(span()),
        on_read in proptest::option::of(interval()),
        refresh in interval(),
    ) -> Traits {
        Traits { weight, tag, lifetime, on_update, on_read, refresh }
    }
}

fn plan() -> impl Strategy<Value = Plan> {
    let other = select(&[Plan::Error, Plan::Absent, Plan::Keep, Plan::Panic][..]);
    prop_oneof![3 => traits().prop_map(Plan::Value), 2 => other]
}

fn step(scale: Scale) -> impl Strategy<Value = Step> {
    use Call::{Compute, Get, GetEntry, GetOrLoad, Refresh};
    use proptest::option::weighted;
    let key = || 0..HOT_KEYS;
    let mark = || (key(), proptest::bool::weighted(0.75));
    let call = select(&[Get, GetEntry, GetOrLoad, Refresh, Compute][..]);
    prop_oneof![
        16 => (key(), traits(), weighted(0.2, span()))
            .prop_map(|(key, traits, ttl)| Step::Insert(key, traits, ttl)),
        2 => (1..if scale == Scale::Small { 4 } else { 300_u32 }).prop_map(Step::Fill),
        2 => (key(), traits()).prop_map(|(key, traits)| Step::InsertIfAbsent(key, traits)),
        3 => (key(), plan()).prop_map(|(key, plan)| Step::Update(key, plan)),
        1 => key().prop_map(Step::Remove),
        4 => (0..2_u8).prop_map(Step::InvalidateTag),
        5 => key().prop_map(Step::GetIfPresent),
        5 => key().prop_map(Step::EntryIfPresent),
        4 => key().prop_map(Step::Invalidate),
        1 => Just(Step::InvalidateAll),
        1 => (0..3_u32).prop_map(Step::InvalidateIf),
        22 => (call, key(), weighted(0.4, plan()))
            .prop_map(|(call, key, plan)| Step::Start(call, key, plan)),
        3 => proptest::collection::vec(key(), 0..5).prop_map(Step::GetAll),
        16 => (0..8_usize, plan()).prop_map(|(which, plan)| Step::Release(which, plan)),
        3 => (0..8_usize).prop_map(Step::Cancel),
        4 => mark().prop_map(|(key, on)| Step::Pin(key, on)),
        2 => mark().prop_map(|(key, on)| Step::KeepFresh(key, on)),
        1 => limit(scale).prop_map(Step::SetLimit),
        2 => prop_oneof![
            span().prop_map(Step::SetAfterWrite),
            span().prop_map(Step::SetAfterAccess),
            interval().prop_map(Step::SetRefresh),
        ],
        1 => Just(Step::Inspect),
        2 => Just(Step::RunPendingTasks),
        12 => select(&[1_000, 1_000, 1, 200, 800, 999, 2_000, 5_000][..])
            .prop_map(|millis| Step::Sleep(millis * MILLI)),
    ]
}

pub(super) fn case(scale: Scale) -> impl Strategy<Value = (Settings, Vec<Step>)> {
    let steps = proptest::collection::vec(step(scale), 1..100);
    (settings(scale), steps).prop_map(move |(settings, mut steps)| {
        if scale == Scale::Large {
            steps.insert(0, Step::Fill(settings.limit as u32));
        }
        (settings, steps)
    })
}
