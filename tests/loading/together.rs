//! Every loading setting in every combination, under seeded random traffic.

use crate::backend::*;
use samovar::Change;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

const KEYS: u32 = 8;
const MAX_RUNNING: usize = 2;

const SETTINGS: [fn(Builder) -> Builder; 8] = [
    |builder| builder.max_concurrent_loads(MAX_RUNNING, 3),
    |builder| builder.batch_loads(3, millis(4)),
    |builder| builder.cache_errors(millis(20)).cache_not_found(millis(40)),
    |builder| builder.stale_if_error(millis(300)).stale_if_slow(millis(8)),
    |builder| {
        builder
            .refresh_after_write(millis(30))
            .refresh_ahead()
            .jitter(0.3)
    },
    |builder| builder.load_timeout(millis(25)),
    |builder| builder.max_entries(4),
    |builder| builder.max_concurrent_refreshes(1),
];

struct World {
    cache: Cache,
    backend: Arc<Backend>,
    /// For each key, the version at its last invalidation. No later caller may get an older one.
    floors: [AtomicU32; KEYS as usize],
}

impl World {
    fn change_source(&self, key: u32) -> Value {
        let mut state = self.backend.state();
        state.version += 1;
        (key, state.version)
    }

    async fn step(self: &Arc<Self>, random: &mut fastrand::Rng) {
        let (cache, key) = (&self.cache, random.u32(..KEYS));
        let floors = self.floors.each_ref().map(|floor| floor.load(Relaxed));
        let check = |(key, version): Value| {
            assert!(
                version >= floors[key as usize],
                "key {key} went back to {version}"
            );
        };
        match random.u32(..14) {
            0..4 => cache.get(&key).await.into_iter().for_each(check),
            4 | 5 => {
                let keys = [key, random.u32(..KEYS), random.u32(..KEYS)];
                get_all(cache, &keys)
                    .await
                    .into_iter()
                    .flatten()
                    .for_each(check);
            }
            6 => cache.refresh(&key).await.into_iter().for_each(check),
            7 => {
                self.floors[key as usize].store(self.change_source(key).1, Relaxed);
                match random.u32(..8) {
                    0 => cache.invalidate_all(),
                    1 | 2 => cache.invalidate_if(|&other, _| other == key),
                    _ => cache.invalidate(&key),
                }
            }
            8 => {
                let value = self.change_source(key);
                self.floors[key as usize].store(value.1, Relaxed);
                cache.insert(key, value);
            }
            9 => {
                let world = Arc::clone(self);
                let write_through = cache.compute(key, move |_| async move {
                    pass(millis(3)).await;
                    Ok::<_, Fault>(Change::Put(world.change_source(key)))
                });
                drop(tokio::time::timeout(millis(random.u64(..20)), write_through).await);
            }
            10 => drop(tokio::time::timeout(millis(2), cache.get(&key)).await),
            11 => drop(cache.keep_fresh(&key, random.bool())),
            _ => {
                let mut state = self.backend.state();
                state.latency = millis(random.u64(..30));
                state.down = random.u32(..4) == 0;
                state.absent = [random.u32(..3 * KEYS)].into();
            }
        }
        pass(millis(random.u64(..10))).await;
    }
}

#[tokio::test(start_paused = true)]
async fn nobody_hangs_and_no_invalidated_value_comes_back() {
    for combination in 0..1_u64 << SETTINGS.len() {
        println!("combination {combination:08b}");
        fastrand::seed(combination);
        let chosen = (0..SETTINGS.len()).filter(|bit| combination >> bit & 1 == 1);
        let expiring = builder().expire_after_write(millis(60));
        let (cache, backend) =
            instant(chosen.fold(expiring, |builder, bit| SETTINGS[bit](builder)));
        let world = Arc::new(World {
            cache,
            backend,
            floors: Default::default(),
        });
        let client = |number: u64| {
            let (world, mut random) = (&world, fastrand::Rng::with_seed(combination << 8 | number));
            async move {
                for _ in 0..25 {
                    world.step(&mut random).await;
                }
            }
        };
        in_time(futures_util::future::join_all((0..6).map(client))).await;
        if combination & 1 == 1 {
            assert!(world.backend.peak() <= MAX_RUNNING);
        }

        // Nothing is left holding a key or a place.
        pass(millis(100)).await;
        *world.backend.state() = State::default();
        pass(millis(100)).await;
        world.cache.invalidate_all();
        for key in 0..KEYS {
            assert_eq!(in_time(world.cache.get(&key)).await, Ok((key, 0)));
        }
    }
}
