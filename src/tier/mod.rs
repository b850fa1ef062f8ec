//! Disk and Redis behind the memory cache.
