//! Clearing and closing, which concern every key and so hold up all other changes.

use std::{
    hash::{BuildHasher, Hash},
    sync::Arc,
};

use futures_util::{StreamExt, stream};

use super::{Storable, TierError, TierErrorKind, codec, finish::to_the_end, inner::Inner};

const SAVES_AT_ONCE: usize = 32;

impl<K, V, S> Inner<K, V, S>
where
    K: Storable + Hash + Eq,
    V: Storable,
    S: BuildHasher + Send + Sync + 'static,
{
    pub(super) async fn clear(self: &Arc<Self>) -> Result<(), TierError> {
        self.memory.invalidate_all();
        let (this, sweep) = (Arc::clone(self), Arc::clone(&self.sweep).lock_owned().await);
        to_the_end(async move {
            let (stack, _sweep) = (&this.stack, sweep);
            let _passes = stack.order.every_pass().await?;
            let mut clearing = Clearing {
                inner: &this,
                succeeded: false,
            };
            let mut outcome = Ok(());
            for level in stack.levels() {
                outcome = outcome.and(level.check(level.tier.clear().await));
            }
            clearing.succeeded = outcome.is_ok();
            drop(clearing);
            outcome
        })
        .await
    }

    pub(super) async fn close(self: &Arc<Self>) -> Result<(), TierError> {
        let (this, sweep) = (Arc::clone(self), Arc::clone(&self.sweep).lock_owned().await);
        to_the_end(async move {
            let (stack, _sweep) = (&this.stack, sweep);
            let Ok(_passes) = stack.order.every_pass().await else {
                return Ok(());
            };
            let mut outcome = this.save_hottest().await;
            stack.order.close();
            for level in stack.levels() {
                outcome = outcome.and(level.check(level.tier.close().await));
            }
            outcome
        })
        .await
    }

    /// The local tier never sees memory's hits, so the hottest entries are the ones it is likeliest
    /// to have dropped. With a shared tier there is no point: the next run will not trust them.
    async fn save_hottest(&self) -> Result<(), TierError> {
        let stack = &self.stack;
        let (Some(local), None) = (&stack.local, &stack.shared) else {
            return Ok(());
        };
        let session = stack.order.session();
        // The hottest go last, so that they are the last to be evicted.
        let entries = self.memory.hottest(stack.save_on_close).into_iter().rev();
        let saves = stream::iter(entries).map(|(key, held)| async move {
            let (Ok(key), Ok(Some(value))) = (codec::encode("key", &key), stack.encode(&held))
            else {
                return Ok(());
            };
            local.check(
                local
                    .tier
                    .put(&key, stack.seal(&key, &value, session))
                    .await,
            )
        });
        let mut saves = saves.buffered(SAVES_AT_ONCE);
        while let Some(saved) = saves.next().await {
            if saved
                .as_ref()
                .is_err_and(|error| error.kind() != TierErrorKind::TooLarge)
            {
                return saved;
            }
        }
        Ok(())
    }
}

/// Empties memory at the end of a clear, also of one that was cut short.
struct Clearing<'a, K, V, S>
where
    K: Storable + Hash + Eq,
    V: Storable,
    S: BuildHasher + Send + Sync + 'static,
{
    inner: &'a Inner<K, V, S>,
    succeeded: bool,
}

impl<K, V, S> Drop for Clearing<'_, K, V, S>
where
    K: Storable + Hash + Eq,
    V: Storable,
    S: BuildHasher + Send + Sync + 'static,
{
    fn drop(&mut self) {
        let order = &self.inner.stack.order;
        if !self.succeeded {
            order.distrust_local();
        }
        order.note_clear();
        self.inner.memory.invalidate_all();
    }
}
