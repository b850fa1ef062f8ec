//! Invalidating a tag, which takes its token out of the tiers.

use std::{
    hash::{BuildHasher, Hash},
    sync::Arc,
};

use super::Coordinator;
use crate::table::tags::check_tags;
use crate::tier::{
    error::TierError,
    format::{tag, value::Storable},
    task::{OnDrop, run_to_end},
};

impl<K, V, S> Coordinator<K, V, S>
where
    K: Storable + Hash + Eq,
    V: Storable,
    S: BuildHasher + Send + Sync + 'static,
{
    pub(crate) async fn invalidate_tag(self: &Arc<Self>, tag: &str) -> Result<(), TierError> {
        check_tags(&[tag.to_owned()]).map_err(TierError::refused_tags)?;
        // Before the token goes, so that no load under way stores under the next one; and after, for
        // whatever was read under the old one meanwhile.
        self.own_tags.iter().for_each(|log| log.note(tag));
        self.forget_tag(tag);
        let permit = self.stack.locks.permit().await?;
        let (this, tag) = (Arc::clone(self), tag.to_owned());
        run_to_end(async move {
            let (stack, _permit) = (&this.stack, permit);
            let lock = stack.locks.key(tag::name(&tag).into());
            let guard = lock.lock().await;
            let _end = OnDrop::new(|| this.forget_tag(&tag));
            let between_tiers = stack.between_tiers();
            let shared = stack.write_shared(lock.name(), None).await;
            let local = stack.write_local(&guard.generation(), None).await;
            between_tiers.disarm();
            shared.and(local)
        })
        .await
    }

    pub(super) fn forget_tag(&self, tag: &str) {
        self.stack.locks.note_tag(tag);
        self.memory.invalidate_tag(tag);
    }
}
