//! The default hasher, wrapped so that it can be changed without breaking anyone.

use crate::sync::HashSeed;
use std::fmt;
use std::hash::{BuildHasher, Hasher};

/// The hasher that a cache uses unless given another: fast, and seeded at random for each cache.
///
/// It is not cryptographic. Where an attacker both picks the keys and can time the cache closely,
/// pass [`std::hash::RandomState`] to [`CacheBuilder::hasher`](crate::CacheBuilder::hasher).
///
/// ```
/// use samovar::{AsyncCache, CacheBuilder, DefaultHashBuilder};
///
/// let cache: AsyncCache<u64, u64, DefaultHashBuilder> = CacheBuilder::new().build()?;
/// # Ok::<(), samovar::BuildError>(())
/// ```
#[derive(Clone, Default)]
pub struct DefaultHashBuilder(HashSeed);

impl BuildHasher for DefaultHashBuilder {
    type Hasher = DefaultHasher;

    #[inline]
    fn build_hasher(&self) -> DefaultHasher {
        DefaultHasher(self.0.build_hasher())
    }
}

impl fmt::Debug for DefaultHashBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DefaultHashBuilder").finish_non_exhaustive()
    }
}

/// The state of one hash by [`DefaultHashBuilder`].
#[derive(Clone)]
pub struct DefaultHasher(foldhash::fast::FoldHasher<'static>);

macro_rules! forward {
    ($($method:ident($input:ty)),*) => {$(
        #[inline]
        fn $method(&mut self, input: $input) {
            self.0.$method(input);
        }
    )*};
}

impl Hasher for DefaultHasher {
    forward! {
        write(&[u8]), write_u8(u8), write_u16(u16), write_u32(u32), write_u64(u64),
        write_u128(u128), write_usize(usize)
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0.finish()
    }
}

impl fmt::Debug for DefaultHasher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DefaultHasher").finish_non_exhaustive()
    }
}
