//! The steps that Redis must take atomically. `docs/formats.md` describes the hash they work on.
//!
//! Each script touches one key, so it runs on any cluster. `docs/redis.md` lists the commands that a
//! user must be allowed: one more here would lock out those who granted just these.

use std::sync::LazyLock;

use redis::Script;

/// A script's source, for a server that does not have it yet, and its digest.
pub(super) struct Lua {
    pub(super) source: String,
    pub(super) digest: String,
}

fn lua(parts: &[&str]) -> Lua {
    let source = parts.concat();
    Lua {
        digest: Script::new(&source).get_hash().to_owned(),
        source,
    }
}

const NOW: &str = r"
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
";

/// Takes the first two arguments: the deadline by the server's clock, and the fields' suffix.
///
/// A key is `foreign` if it is no hash, or if the suffix is in use and an instance of format 1 has
/// written it since. Nothing in it counts then.
const ENTRY: &str = r"
if now >= tonumber(ARGV[1]) then return redis.error_reply(string.format('LATE %.0f', now)) end
local key, suffix = KEYS[1], ARGV[2]
local RECORD, FENCE, HOLDER, UNTIL = 'record' .. suffix, 'fence' .. suffix, 'holder' .. suffix, 'until' .. suffix
local kind = redis.call('TYPE', key).ok
local foreign = kind ~= 'none' and (kind ~= 'hash' or (suffix ~= '' and redis.call('HGET', key, 'record')))
";

/// Further arguments: holder, outdated version, lease time, how long the fence must last.
///
/// Whoever takes over a lease that has run out keeps its fence, so the first load to finish fills
/// the key. Were the fence replaced, loads slower than the lease would void each other for ever.
pub(super) static CLAIM: LazyLock<Lua> = LazyLock::new(|| {
    lua(&[
        NOW,
        ENTRY,
        r"
if foreign then redis.call('DEL', key) end
local record, fence, holder, ends = unpack(redis.call('HMGET', key, RECORD, FENCE, HOLDER, UNTIL))
if record then
  local version = #record >= 16 and string.sub(record, 9, 16) or string.rep('\0', 8)
  if version ~= ARGV[4] then return {'found', record} end
end
if holder and #holder == 8 and holder ~= ARGV[3] and (tonumber(ends) or 0) > now then return {'busy', holder} end
if not fence or #fence ~= 8 then fence = ARGV[3] end
local left = redis.call('PTTL', key)
redis.call('HSET', key, FENCE, fence, HOLDER, ARGV[3], UNTIL, string.format('%.0f', now + ARGV[5]))
local lasts = left == -1 and (record or suffix ~= '')
if not lasts and left < tonumber(ARGV[6]) then redis.call('PEXPIRE', key, ARGV[6]) end
return {record and 'replace' or 'create', fence}
",
    ])
});

/// What [`WRITE`] returns if the fence has gone, and no record has taken its place.
pub(super) const LEASE_LOST: u8 = 2;

/// Further arguments: the fence to insist on, the record, its time to live, channel, message. Any
/// but the channel may be empty: no condition, a removal, no expiry, no announcement. Returns 1 if
/// it made the change.
///
/// A script is not rolled back, so it announces first: a user who may not publish changes nothing.
/// A server that is out of memory refuses `HSET` only as a script's first write, so nothing is
/// deleted before it but a foreign key.
pub(super) static WRITE: LazyLock<Lua> = LazyLock::new(|| {
    lua(&[
        NOW,
        ENTRY,
        r"
local fenced_off = ARGV[3] ~= '' and (foreign or redis.call('HGET', key, FENCE) ~= ARGV[3])
if fenced_off and kind == 'hash' and (foreign or redis.call('HGET', key, RECORD)) then return 0 end
if ARGV[7] ~= '' then redis.call('PUBLISH', ARGV[6], ARGV[7]) end
if fenced_off then return 2 end
if foreign or (ARGV[4] == '' and suffix == '') then redis.call('DEL', key) end
local left = suffix == '' and 0 or redis.call('PTTL', key)
if ARGV[4] == '' then
  redis.call('HDEL', key, RECORD)
else
  redis.call('HSET', key, RECORD, ARGV[4])
  if ARGV[5] == '' then
    redis.call('PERSIST', key)
  elseif left ~= -1 and left < tonumber(ARGV[5]) then
    redis.call('PEXPIRE', key, ARGV[5])
  end
end
redis.call('HDEL', key, FENCE, HOLDER, UNTIL, 'fence', 'holder', 'until')
return 1
",
    ])
});

/// Further argument: holder. The fence stays if an earlier holder may still be loading under it.
pub(super) static RELEASE: LazyLock<Lua> = LazyLock::new(|| {
    lua(&[
        NOW,
        ENTRY,
        r"
if foreign then return 0 end
local fence, holder = unpack(redis.call('HMGET', key, FENCE, HOLDER))
if holder ~= ARGV[3] then return 0 end
redis.call('HDEL', key, HOLDER, UNTIL)
if fence == holder then redis.call('HDEL', key, FENCE) end
return 1
",
    ])
});

/// Returns the time. Its key does not exist, so it changes nothing, but a server that refuses
/// writes refuses it.
pub(super) static HEARTBEAT: LazyLock<Lua> =
    LazyLock::new(|| lua(&[NOW, "redis.call('DEL', KEYS[1]) return now"]));

/// Argument: the channel. Tries each command that the tier needs, leaves nothing behind, and names
/// the one that is refused, which Redis 7.0 does not. `DEL` comes first so that a full server
/// passes. Publishing would be heard, so that right is only asked about, where Redis can tell.
pub(super) static CHECK_RIGHTS: LazyLock<Lua> = LazyLock::new(|| {
    lua(&[r"
local key = KEYS[1]
local calls = {
  {'TIME'}, {'DEL', key}, {'UNLINK', key}, {'TYPE', key}, {'PERSIST', key}, {'PEXPIRE', key, 1}, {'PTTL', key},
  {'HGET', key, 'f'}, {'HMGET', key, 'f'}, {'HDEL', key, 'f'}, {'HSET', key, 'f', 1}, {'DEL', key},
}
for _, call in ipairs(calls) do
  local reply = redis.pcall(unpack(call))
  if type(reply) == 'table' and reply.err then
    return redis.error_reply('ERR ' .. call[1] .. ' failed: -' .. reply.err)
  end
end
if redis.acl_check_cmd and not redis.acl_check_cmd('PUBLISH', ARGV[1], '') then
  return redis.error_reply('NOPERM this user may not PUBLISH on the channel ' .. ARGV[1])
end
return 1
"])
});
