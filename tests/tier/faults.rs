//! Several instances at random work, while their links stall, lag, break or deliver late and the
//! server fails over. `SAMOVAR_SEED` chooses another run.

use std::{
    cell::{Cell, RefCell},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use samovar::{
    CacheBuilder, Change,
    tier::{RedisTier, TieredLoadingCache, Tiers},
};
use tempfile::tempdir;
use tokio::{sync::Mutex, time::sleep};

use crate::{
    failover::{fail_over, primary_and_replica},
    relay::Relay,
    server::Server,
    support::*,
};

const INSTANCES: usize = 3;
const KEYS: usize = 60;
/// A key's tag is its remainder by this. The keys of remainder zero have none.
const GROUPS: usize = 4;
const FAULTS: usize = 12;
/// A machine that is busy takes more faults, up to five times as many, to get this far.
const BOUND_READS: u64 = 500;
const LAG: Duration = Duration::from_millis(100);
/// The manual's bound for a link that has gone silent, which is the longest that applies here, and
/// the time that a message takes.
const BOUND: Duration = Duration::from_millis(1500).saturating_add(LAG.saturating_mul(2));

/// A value is the revision of its row that was read.
type Cache = TieredLoadingCache<usize, u64, ()>;

fn tags(key: usize) -> Vec<String> {
    Vec::from_iter((!key.is_multiple_of(GROUPS)).then(|| (key % GROUPS).to_string()))
}

/// A change that has returned `Ok`.
struct Acknowledged {
    revision: u64,
    instance: usize,
    at: Instant,
    /// [`Fleet::starved`] at that moment.
    starved: Duration,
}

struct Fleet {
    seed: u64,
    caches: Vec<Cache>,
    rows: Arc<[AtomicU64; KEYS]>,
    /// A row's writers take turns, as in a database.
    writing: [Mutex<()>; KEYS],
    history: RefCell<[Vec<Acknowledged>; KEYS]>,
    /// How long the runtime has been kept from its tasks, which the bound does not count.
    starved: Cell<Duration>,
    is_over: Cell<bool>,
    bound_reads: Cell<u64>,
    failed_changes: Cell<u64>,
}

impl Fleet {
    /// The least revision that a call which begins now may get.
    fn least(&self, instance: usize, key: usize) -> u64 {
        let history = self.history.borrow();
        let binds = |change: &&Acknowledged| {
            let allowed = BOUND + (self.starved.get() - change.starved);
            change.instance == instance || change.at.elapsed() > allowed
        };
        let latest = history[key].iter().rfind(binds);
        latest.map_or(0, |change| change.revision)
    }

    async fn read(&self, instance: usize, mut random: StdRng) {
        let cache = &self.caches[instance];
        while !self.is_over.get() {
            sleep(Duration::from_millis(random.random_range(1..8))).await;
            let key = random.random_range(0..KEYS);
            let least = self.least(instance, key);
            let (call, got) = match random.random_range(0..100) {
                0 => ("refresh", cache.refresh(&key).await.ok()),
                1..30 => ("lookup", cache.lookup(&key).await),
                30..60 => ("get_if_present", cache.get_if_present(&key)),
                _ => ("get", Some(cache.get(&key).await.unwrap())),
            };
            let Some(got) = got else { continue };
            assert!(
                got >= least,
                "seed {}: {call} of key {key} on instance {instance} gave revision {got}, not {least}",
                self.seed
            );
            (self.bound_reads).update(|count| count + u64::from(least > 0));
        }
    }

    async fn write(&self, instance: usize, mut random: StdRng) {
        let cache = &self.caches[instance];
        while !self.is_over.get() {
            sleep(Duration::from_millis(random.random_range(1..300))).await;
            let key = random.random_range(0..KEYS);
            let _turn = self.writing[key].lock().await;
            let revision = self.rows[key].fetch_add(1, SeqCst) + 1;
            let is_done = match random.random_range(0..100) {
                0 => cache.invalidate_all().await.is_ok(),
                1..20 if !key.is_multiple_of(GROUPS) => {
                    cache.invalidate_tag(&tags(key)[0]).await.is_ok()
                }
                1..50 => cache.invalidate(&key).await.is_ok(),
                _ => cache.insert(key, revision).await.is_ok(),
            };
            if !is_done {
                self.failed_changes.update(|count| count + 1);
                continue;
            }
            self.history.borrow_mut()[key].push(Acknowledged {
                revision,
                instance,
                at: Instant::now(),
                starved: self.starved.get(),
            });
            // Writes back what it finds, so it too must never find an old value.
            if random.random_ratio(1, 8) {
                let again = |old: Option<u64>| async move {
                    Ok::<_, ()>(old.map_or(Change::Keep, Change::Put))
                };
                let _ = cache.compute(key, again).await;
            }
        }
    }

    async fn watch_the_runtime(&self) {
        const TICK: Duration = Duration::from_millis(1);
        while !self.is_over.get() {
            let start = Instant::now();
            sleep(TICK).await;
            let late = start.elapsed().saturating_sub(5 * TICK);
            self.starved.update(|total| total + late);
        }
    }

    async fn disturb(&self, relays: &[Relay], mut servers: [&Server; 2], mut random: StdRng) {
        let first = random.random_range(0..6);
        for (done, kind) in (first..).take(5 * FAULTS).enumerate() {
            if done >= FAULTS && self.bound_reads.get() > BOUND_READS {
                break;
            }
            let relay = &relays[random.random_range(0..INSTANCES)];
            match kind % 6 {
                0 => relay.hold_requests(),
                1 => relay.hold_replies(),
                2 => relay.stall(),
                3 => relay.delay(LAG),
                4 => relay.cut(),
                _ => {
                    fail_over(servers[0], servers[1]).await;
                    servers.reverse();
                    relays.iter().for_each(|relay| relay.point_at(servers[0]));
                }
            }
            let longest = if kind % 6 < 3 { 4000 } else { 1000 };
            sleep(Duration::from_millis(
                random.random_range(longest / 2..longest),
            ))
            .await;
            relay.heal();
        }
        sleep(BOUND).await;
        self.is_over.set(true);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn no_instance_serves_a_value_beyond_the_bound_on_staleness() {
    let seed = std::env::var("SAMOVAR_SEED").map_or(1, |seed| seed.parse().unwrap());
    let mut random = StdRng::seed_from_u64(seed);
    let ((primary, replica), folder) = (primary_and_replica().await, tempdir().unwrap());
    let rows = Arc::new([const { AtomicU64::new(0) }; KEYS]);
    let (mut relays, mut caches) = (Vec::new(), Vec::new());
    for instance in 0..INSTANCES {
        let relay = Relay::to(&primary).await;
        let redis = RedisTier::builder(relay.url(), "test").lease(SECOND / 2);
        // One instance leans on its disk, and one on its memory alone.
        let (tiers, room) = match instance {
            0 => (Tiers::new("test"), KEYS),
            _ => (
                on_disk(folder.path().join(instance.to_string()), MIB).await,
                KEYS / instance.pow(3),
            ),
        };
        let rows = Arc::clone(&rows);
        let load = move |key: usize| {
            let revision = rows[key].load(SeqCst);
            async move {
                sleep(Duration::from_millis((key as u64 * 7 + revision) % 40)).await;
                Ok(revision)
            }
        };
        let tiers = tiers.shared(redis.connect().await.unwrap());
        let builder = CacheBuilder::new()
            .max_entries(room as u64)
            .tags(|key: &usize, _: &u64| tags(*key));
        caches.push(builder.build_tiered_loading(tiers, load).unwrap());
        relays.push(relay);
    }
    let fleet = Fleet {
        seed,
        caches,
        rows,
        writing: [const { Mutex::const_new(()) }; KEYS],
        history: RefCell::new([const { Vec::new() }; KEYS]),
        starved: Cell::default(),
        is_over: Cell::default(),
        bound_reads: Cell::default(),
        failed_changes: Cell::default(),
    };
    let mut fork = || StdRng::seed_from_u64(random.random());
    let readers = join_all((0..3 * INSTANCES).map(|n| fleet.read(n % INSTANCES, fork())));
    let writers = join_all((0..INSTANCES).map(|n| fleet.write(n, fork())));
    let faults = fleet.disturb(&relays, [&primary, &replica], fork());
    tokio::join!(biased; fleet.watch_the_runtime(), readers, writers, faults);

    let (reads, failed) = (fleet.bound_reads.get(), fleet.failed_changes.get());
    println!("{reads} reads were bound, {failed} changes failed");
    assert!(reads > BOUND_READS && failed > 0);
    for cache in &fleet.caches {
        assert!(cache.tier_stats().shared().hits() > 0);
        let works = async || cache.invalidate(&0).await.is_ok();
        eventually("every instance is back", works).await;
    }
}
