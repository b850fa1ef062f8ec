//! The scheduler's queue under random requests, with no runtime.

use super::queue::{Action, Id, Kind, Limits, Queue};
use fastrand::Rng;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

#[derive(Clone, Copy, Debug)]
struct Load {
    number: usize,
    is_reload: bool,
}

struct Run {
    limits: Limits,
    queue: Queue<Load>,
    now: Instant,
    /// By number: the id, and the deadline if it is a miss.
    waiting: BTreeMap<usize, (Id, Option<Instant>)>,
    /// Each place that is taken, and how many keys its call reloads.
    running: Vec<(Id, usize)>,
}

fn millis(random: &mut Rng, most: u64) -> Duration {
    Duration::from_millis(random.u64(..=most))
}

impl Run {
    fn request(&mut self, random: &mut Rng, number: usize) {
        let kind = match random.u8(..3) {
            0 => Kind::Reload,
            1 if self.limits.batch.is_some() => Kind::Key,
            _ => Kind::Call,
        };
        let is_reload = kind == Kind::Reload;
        let deadline = (self.limits.timeout.filter(|_| !is_reload)).map(|span| self.now + span);
        if is_reload || self.queue.admits(kind, deadline, self.now) {
            let parts = if kind == Kind::Call {
                random.usize(1..4)
            } else {
                1
            };
            let numbers = number..number + parts;
            let loads = numbers.clone().map(|number| Load { number, is_reload });
            let ids = self.queue.push(kind, loads.collect(), deadline, self.now);
            (self.waiting).extend(
                numbers
                    .zip(ids)
                    .map(|(number, id)| (number, (id, deadline))),
            );
        }
    }

    fn finish(&mut self, random: &mut Rng) {
        if !self.running.is_empty() {
            let (place, _) = self.running.swap_remove(random.usize(..self.running.len()));
            self.queue.finish(place, true, self.now);
        }
    }

    /// Does all that the queue says, and checks it.
    fn dispatch(&mut self) {
        let limits = self.limits;
        while let Some(action) = self.queue.next(self.now) {
            let (loads, place) = match action {
                Action::Refuse(load, _) => (vec![load], None),
                Action::Start { loads, place, .. } => (loads, place),
            };
            assert!((1..=limits.max_keys()).contains(&loads.len()));
            for load in &loads {
                let (_, deadline) = self.waiting.remove(&load.number).expect("it leaves twice");
                let is_overdue = deadline.is_some_and(|deadline| deadline <= self.now);
                assert!(place.is_none() || !is_overdue, "{load:?} starts too late");
            }
            let reloads = loads.iter().filter(|load| load.is_reload).count();
            self.running.extend(place.map(|place| (place, reloads)));
        }
        let reloads = || {
            self.running
                .iter()
                .map(|call| call.1)
                .filter(|&keys| keys > 0)
        };
        assert!(self.running.len() <= limits.running);
        assert!(reloads().count() <= limits.running.div_ceil(2));
        assert!(reloads().sum::<usize>() <= limits.reloads);

        let wake_at = self.queue.wake_at();
        assert!(
            wake_at.is_none_or(|moment| moment > self.now),
            "a busy loop"
        );
        let is_stuck = self.running.is_empty() && wake_at.is_none() && !self.waiting.is_empty();
        assert!(!is_stuck, "nothing will ever start {:?}", self.waiting);
    }

    /// Moves the time on by `span`, stopping wherever the queue asks.
    fn pass(&mut self, span: Duration) {
        let end = self.now + span;
        while self.now < end {
            self.now = self.queue.wake_at().map_or(end, |moment| moment.min(end));
            self.dispatch();
        }
    }
}

#[test]
fn each_load_leaves_the_queue_once_and_no_limit_is_broken() {
    for seed in 0..400 {
        let random = &mut Rng::with_seed(seed);
        let limits = Limits {
            running: [1, 2, 3, 8, usize::MAX][random.usize(..5)],
            queued: random.usize(..20),
            reloads: random.usize(1..10),
            batch: (random.bool()).then(|| (random.usize(1..8), millis(random, 50))),
            timeout: random.bool().then(|| millis(random, 200)),
        };
        println!("seed {seed}: {limits:?}");
        let mut run = Run {
            limits,
            queue: Queue::new(limits),
            now: Instant::now(),
            waiting: BTreeMap::new(),
            running: Vec::new(),
        };
        for step in 0..300 {
            let any = (run.waiting.iter().nth(random.usize(..=run.waiting.len())))
                .map(|(&number, &(id, _))| (number, id));
            match (random.u8(..12), any) {
                (0, Some((number, id))) => {
                    assert_eq!(run.queue.withdraw(id).map(|load| load.number), Some(number));
                    run.waiting.remove(&number);
                }
                (1, Some((_, id))) => run.queue.expedite(id),
                (2, Some((_, id))) => {
                    let deadline = limits.timeout.map(|span| run.now + span);
                    run.queue.await_reload(id, deadline);
                }
                (3..6, _) => run.finish(random),
                (6..8, _) => run.pass(millis(random, 40)),
                _ => run.request(random, 4 * step),
            }
            run.dispatch();
        }
        while !(run.waiting.is_empty() && run.running.is_empty()) {
            run.finish(random);
            run.dispatch();
            run.pass(Duration::from_millis(10));
        }
        assert!(run.queue.is_idle());
    }
}
