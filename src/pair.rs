//! A borrowed form of a key that has two parts.

use equivalent::Equivalent;
use std::borrow::Borrow;

/// Stands for a key `(A, B)` in [`get_by`](crate::AsyncLoadingCache::get_by) and its relatives,
/// without owning either part.
///
/// ```
/// use samovar::{CacheBuilder, Pair};
///
/// let cache = CacheBuilder::new().build()?;
/// cache.insert(("acme".to_owned(), 7_u32), "Olga");
/// assert_eq!(cache.get_if_present_by(&Pair("acme", &7)), Some("Olga"));
/// # Ok::<(), samovar::BuildError>(())
/// ```
///
/// For a key of another shape, write a type that hashes as the key does, and implement
/// [`Equivalent`] for it. To load by it, the key must also be `From` a reference to it.
#[derive(Debug, Hash)]
pub struct Pair<'a, A: ?Sized, B: ?Sized>(pub &'a A, pub &'a B);

impl<A, B, KeyA, KeyB> Equivalent<(KeyA, KeyB)> for Pair<'_, A, B>
where
    A: Eq + ?Sized,
    B: Eq + ?Sized,
    KeyA: Borrow<A>,
    KeyB: Borrow<B>,
{
    #[inline]
    fn equivalent(&self, (first, second): &(KeyA, KeyB)) -> bool {
        self.0 == first.borrow() && self.1 == second.borrow()
    }
}

impl<A, B, KeyA, KeyB> From<&Pair<'_, A, B>> for (KeyA, KeyB)
where
    A: ToOwned + ?Sized,
    B: ToOwned + ?Sized,
    KeyA: From<A::Owned>,
    KeyB: From<B::Owned>,
{
    fn from(pair: &Pair<'_, A, B>) -> Self {
        (pair.0.to_owned().into(), pair.1.to_owned().into())
    }
}
