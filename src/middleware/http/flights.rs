//! The requests on their way to the origin: who waits for whom, and who may still store.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use super::rules::vary::Digest;
use super::variant::Variant;

/// Requests for one URL that can expect the same response.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Group {
    pub(super) authorized: bool,
    /// Of the fields that the URL is known to vary on.
    pub(super) digest: Digest,
}

/// What a leader tells its waiters. One that is dropped tells them nothing, and they try again.
#[derive(Clone, Debug)]
pub(super) enum Outcome {
    /// A response fit to share. If it is not `current`, a change may have overtaken it.
    Shared {
        variant: Arc<Variant>,
        current: bool,
    },
    Unshareable,
    Failed,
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
    revoked: Arc<AtomicBool>,
    tickets: usize,
    leaders: HashMap<Group, Leader>,
}

#[derive(Clone, Debug)]
pub(super) struct Leader {
    outcome: watch::Receiver<Option<Outcome>>,
    since: Instant,
}

/// The right to store a response, from before its request is sent until the URL is next purged.
pub(super) struct Ticket {
    flights: Arc<Flights>,
    url: Arc<str>,
    revoked: Arc<AtomicBool>,
    lead: Option<(Group, watch::Sender<Option<Outcome>>)>,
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
    pub(super) fn enter(
        self: &Arc<Self>,
        url: &str,
        group: Group,
        may_lead: bool,
    ) -> Result<Ticket, Leader> {
        let mut urls = self.urls.lock();
        match urls.get(url).and_then(|entry| entry.leaders.get(&group)) {
            Some(leader) if leader.since.elapsed() < self.patience => Err(leader.clone()),
            _ => Ok(self.issue(&mut urls, url, may_lead.then_some(group))),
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
            let (sender, outcome) = watch::channel(None);
            entry.leaders.insert(
                group,
                Leader {
                    outcome,
                    since: Instant::now(),
                },
            );
            (group, sender)
        });
        Ticket {
            flights: self.clone(),
            url,
            revoked: entry.revoked.clone(),
            lead,
        }
    }

    /// Revokes the tickets of `url`, or of every URL. Later requests do not wait for their holders.
    pub(super) fn revoke(&self, url: Option<&str>) {
        let revoke = |entry: Url| entry.revoked.store(true, Ordering::SeqCst);
        let mut urls = self.urls.lock();
        match url {
            Some(url) => urls.remove(url).into_iter().for_each(revoke),
            None => urls.drain().map(|(_, entry)| entry).for_each(revoke),
        }
    }
}

impl Leader {
    pub(super) async fn outcome(mut self) -> Option<Outcome> {
        self.outcome.wait_for(Option::is_some).await.ok()?.clone()
    }
}

impl Ticket {
    pub(super) fn leads(&self) -> bool {
        self.lead.is_some()
    }

    pub(super) fn is_revoked(&self) -> bool {
        self.revoked.load(Ordering::SeqCst)
    }

    /// A flag that is set once this ticket is revoked.
    pub(super) fn revoked(&self) -> Arc<AtomicBool> {
        self.revoked.clone()
    }

    pub(super) fn finish(self, outcome: Outcome) {
        // Leave the table first, so that a waiter who tries again does not find this leader.
        let sender = self.lead.as_ref().map(|(_, sender)| sender.clone());
        drop(self);
        if let Some(sender) = sender {
            sender.send_replace(Some(outcome));
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut urls = self.flights.urls.lock();
        let Some(entry) = urls
            .get_mut(&self.url)
            .filter(|e| Arc::ptr_eq(&e.revoked, &self.revoked))
        else {
            return;
        };
        entry.tickets -= 1;
        if entry.tickets == 0 {
            urls.remove(&self.url);
        } else if let Some((group, sender)) = &self.lead
            && entry
                .leaders
                .get(group)
                .is_some_and(|leader| leader.outcome.same_channel(&sender.subscribe()))
        {
            entry.leaders.remove(group);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GROUP: Group = Group {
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
        assert!(revoked.is_revoked());
        drop(revoked);
        assert!(flights.enter("u", GROUP, true).is_err());
        assert!(!current.is_revoked());

        drop(current);
        assert!(flights.urls.lock().is_empty());
    }
}
