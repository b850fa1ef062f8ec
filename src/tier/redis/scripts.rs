//! The steps that Redis must take atomically. `docs/formats.md` describes the hash they work on.
//!
//! Each script touches one key, so it runs on any cluster.

use std::sync::LazyLock;

use redis::Script;

/// A script's source, for a server that does not have it yet, and its digest.
pub(super) struct Lua {
    pub(super) source: &'static str,
    pub(super) digest: String,
}

fn lua(source: &'static str) -> Lua {
    Lua {
        source,
        digest: Script::new(source).get_hash().to_owned(),
    }
}

/// Arguments: holder, outdated version, lease time, how long the fence must last.
///
/// Whoever takes over a lease that has run out keeps its fence, so the first load to finish fills
/// the key. Were the fence replaced, loads slower than the lease would void each other for ever.
pub(super) static CLAIM: LazyLock<Lua> = LazyLock::new(|| {
    lua(r"
local record, fence, holder, ends = unpack(redis.call('HMGET', KEYS[1], 'record', 'fence', 'holder', 'until'))
if record then
  local version = #record >= 16 and string.sub(record, 9, 16) or string.rep('\0', 8)
  if version ~= ARGV[2] then return {'found', record} end
end
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
if holder and holder ~= ARGV[1] and (tonumber(ends) or 0) > now then return {'busy', holder} end
fence = fence or ARGV[1]
redis.call('HSET', KEYS[1], 'fence', fence, 'holder', ARGV[1], 'until', string.format('%.0f', now + ARGV[3]))
local left = redis.call('PTTL', KEYS[1])
if not record or (left >= 0 and left < tonumber(ARGV[4])) then redis.call('PEXPIRE', KEYS[1], ARGV[4]) end
return {record and 'replace' or 'create', fence}
")
});

/// Arguments: the fence to insist on, the record, its time to live, channel, message. Any but the
/// channel may be empty: no condition, a removal, no expiry, no announcement.
///
/// A script is not rolled back, so it announces first: a user who may not publish changes nothing.
/// A server that is out of memory refuses `HSET` only as a script's first write, so `DEL` comes
/// first only for a key of the wrong type.
pub(super) static WRITE: LazyLock<Lua> = LazyLock::new(|| {
    lua(r"
if ARGV[1] ~= '' and redis.call('HGET', KEYS[1], 'fence') ~= ARGV[1] then return 0 end
if ARGV[5] ~= '' then redis.call('PUBLISH', ARGV[4], ARGV[5]) end
if ARGV[2] == '' then
  redis.call('DEL', KEYS[1])
  return 1
end
local kind = redis.call('TYPE', KEYS[1]).ok
if kind ~= 'hash' and kind ~= 'none' then redis.call('DEL', KEYS[1]) end
redis.call('HSET', KEYS[1], 'record', ARGV[2])
redis.call('HDEL', KEYS[1], 'fence', 'holder', 'until')
if ARGV[3] == '' then redis.call('PERSIST', KEYS[1]) else redis.call('PEXPIRE', KEYS[1], ARGV[3]) end
return 1
")
});

/// Argument: holder. The fence stays if an earlier holder may still be loading under it.
pub(super) static RELEASE: LazyLock<Lua> = LazyLock::new(|| {
    lua(r"
local fence, holder = unpack(redis.call('HMGET', KEYS[1], 'fence', 'holder'))
if holder ~= ARGV[1] then return 0 end
redis.call('HDEL', KEYS[1], 'holder', 'until')
if fence == holder then redis.call('HDEL', KEYS[1], 'fence') end
return 1
")
});
