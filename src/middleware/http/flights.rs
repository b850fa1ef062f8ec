//! The requests on their way to the origin: who waits for whom, and who may still store.
//!
//! A flight here differs from a load of the core in three ways. A URL has several at once, which
//! one purge revokes together. Its waiters hear of the head before the body is whole. And one that
//! takes too long is replaced, but may still store.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use super::body::relay::Relay;
use super::revocation::Revocation;
use super::rules::head::Head;
use super::rules::vary::Digest;
use super::store::variant::Variant;

/// Requests for one URL that can expect the same response.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Group {
    pub(super) head_only: bool,
    pub(super) authorized: bool,
    /// Of the fields that the URL is known to vary on.
    pub(super) digest: Digest,
}

/// A response that may be shared, and whose body is still on its way.
#[derive(Debug)]
pub(super) struct Arriving {
    pub(super) head: Head,
    pub(super) relay: Arc<Relay>,
    pub(super) since: Instant,
    /// Whether the body has a stated length, or one like it has ended before.
    pub(super) is_finite: bool,
}

/// The last thing that a leader tells its waiters.
#[derive(Clone, Debug)]
pub(super) enum Outcome {
    /// A response fit to share. If it is not `current`, a change may have overtaken it.
    Shared {
        variant: Arc<Variant>,
        current: bool,
    },
    Unshareable,
    Failed,
    /// It never asked the origin, or was given up. Another should lead.
    Abandoned,
}

#[derive(Clone, Debug)]
enum Progress {
    Asking,
    Arriving(Arc<Arriving>),
    Done(Outcome),
}

/// A URL is in the table exactly while it has a ticket that has not been revoked.
#[derive(Debug)]
pub(super) struct Flights {
    urls: Mutex<HashMap<Arc<str>, Url>>,
    /// A leader older than this is presumed stuck, and is replaced.
    patience: Duration,
}

#[derive(Debug, Default)]
struct Url {
    revocation: Revocation,
    tickets: usize,
    leaders: HashMap<Group, Leader>,
}

#[derive(Clone, Debug)]
pub(super) struct Leader {
    progress: watch::Receiver<Progress>,
    since: Instant,
}

/// The right to store a response, from before its request is sent until the URL is next purged.
pub(super) struct Ticket {
    flights: Arc<Flights>,
    url: Arc<str>,
    revocation: Revocation,
    lead: Option<(Group, watch::Sender<Progress>)>,
}

impl Flights {
    pub(super) fn new(patience: Duration) -> Arc<Self> {
        Arc::new(Self {
            urls: Mutex::default(),
            patience,
        })
    }

    /// A ticket for a request that neither waits nor is waited for.
    pub(super) fn alone(self: &Arc<Self>, url: &str) -> Ticket {
        self.issue(&mut self.urls.lock(), url, None)
    }

    /// The leader of `group`, or else a ticket, which leads the group if `may_lead`.
    ///
    /// A HEAD can use the response to a GET, so it takes a leader of either kind.
    pub(super) fn enter(
        self: &Arc<Self>,
        url: &str,
        group: Group,
        may_lead: bool,
    ) -> Result<Ticket, Leader> {
        let mut urls = self.urls.lock();
        let of_gets = Group {
            head_only: false,
            ..group
        };
        let leader = [of_gets, group]
            .iter()
            .filter_map(|group| urls.get(url)?.leaders.get(group))
            .find(|leader| leader.since.elapsed() < self.patience);
        match leader.cloned() {
            Some(leader) => Err(leader),
            None => Ok(self.issue(&mut urls, url, may_lead.then_some(group))),
        }
    }

    fn issue(
        self: &Arc<Self>,
        urls: &mut HashMap<Arc<str>, Url>,
        url: &str,
        leads: Option<Group>,
    ) -> Ticket {
        let url = Arc::<str>::from(url);
        let entry = urls.entry(url.clone()).or_default();
        entry.tickets += 1;
        let lead = leads.map(|group| {
            let (sender, progress) = watch::channel(Progress::Asking);
            let since = Instant::now();
            entry.leaders.insert(group, Leader { progress, since });
            (group, sender)
        });
        Ticket {
            flights: self.clone(),
            url,
            revocation: entry.revocation.clone(),
            lead,
        }
    }

    /// Revokes the tickets of `url`, or of every URL. Later requests do not wait for their holders.
    pub(super) fn revoke(&self, url: Option<&str>) {
        let revoke = |entry: Url| entry.revocation.revoke();
        let mut urls = self.urls.lock();
        match url {
            Some(url) => urls.remove(url).into_iter().for_each(revoke),
            None => urls.drain().map(|(_, entry)| entry).for_each(revoke),
        }
    }
}

impl Leader {
    /// Waits for the head of the response. Returns `None` if the leader has already finished.
    pub(super) async fn head(&mut self) -> Option<Arc<Arriving>> {
        let has_head = |progress: &Progress| !matches!(progress, Progress::Asking);
        match &*self.progress.wait_for(has_head).await.ok()? {
            Progress::Arriving(arriving) => Some(arriving.clone()),
            _ => None,
        }
    }

    pub(super) async fn outcome(&mut self) -> Outcome {
        let is_done = |progress: &Progress| matches!(progress, Progress::Done(_));
        match self.progress.wait_for(is_done).await.as_deref() {
            Ok(Progress::Done(outcome)) => outcome.clone(),
            _ => Outcome::Abandoned,
        }
    }
}

impl Ticket {
    pub(super) fn leads(&self) -> bool {
        self.lead.is_some()
    }

    pub(super) fn revocation(&self) -> &Revocation {
        &self.revocation
    }

    pub(super) fn announce(&self, arriving: impl FnOnce() -> Arriving) {
        if let Some((_, sender)) = &self.lead {
            sender.send_replace(Progress::Arriving(Arc::new(arriving())));
        }
    }

    /// Stops leading, and tells the waiters why. It keeps the right to store.
    pub(super) fn release(&mut self, outcome: Outcome) {
        let Some((group, sender)) = self.lead.take() else {
            return;
        };
        // Leave the table first, so that a waiter who tries again does not find this leader.
        if let Some(entry) = self.flights.urls.lock().get_mut(&self.url)
            && let Some(leader) = entry.leaders.get(&group)
            && leader.progress.same_channel(&sender.subscribe())
        {
            entry.leaders.remove(&group);
        }
        sender.send_replace(Progress::Done(outcome));
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.release(Outcome::Abandoned);
        let mut urls = self.flights.urls.lock();
        if let Some(entry) = urls.get_mut(&self.url)
            && entry.revocation.is(&self.revocation)
        {
            entry.tickets -= 1;
            if entry.tickets == 0 {
                urls.remove(&self.url);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GROUP: Group = Group {
        head_only: false,
        authorized: false,
        digest: [0; 32],
    };

    #[tokio::test(start_paused = true)]
    async fn a_replaced_or_revoked_leader_does_not_unseat_its_successor() {
        let flights = Flights::new(Duration::from_secs(1));
        let stuck = flights.enter("u", GROUP, true).unwrap();
        tokio::time::advance(Duration::from_secs(1)).await;
        let revoked = flights.enter("u", GROUP, true).unwrap();
        drop(stuck);
        assert!(flights.enter("u", GROUP, true).is_err());

        flights.revoke(Some("u"));
        let current = flights.enter("u", GROUP, true).unwrap();
        assert!(revoked.revocation().has_happened());
        drop(revoked);
        assert!(flights.enter("u", GROUP, true).is_err());
        assert!(!current.revocation().has_happened());

        drop(current);
        assert!(flights.urls.lock().is_empty());
    }
}
