//! The shared tier's keys in Redis, in version 1 of the format, and the scripts that change them.
//!
//! Responses are in 16 groups, each in one slot of a cluster and with a sixteenth of the budget. All
//! keys begin with `PREFIX:responses:v1:{GROUP}`.
//!
//! | Then | Holds |
//! |---|---|
//! | Nothing | The group's URLs, sorted by the time of their last use |
//! | `:sizes` | The bytes of each, and their `total` |
//! | `:URL` | The URL's variants. Each is a random id, a journal entry's id, a record and a body |
//! | `:URL:fetches` | The tokens of the leases whose holders may still store |
//! | `:URL:lease:VARIANT` | The holder's token, or `pass` if its response could not be shared |

use redis::{Cmd, cmd};

use crate::digest::{Digest, digest};
use crate::hex;

pub const GROUPS: usize = 16;

/// Each script returns a code, a value, and the group's bytes and URLs. The store adds three
/// arguments of its own at the end.
macro_rules! script {
    ($body:literal) => {
        concat!(
            "local index, sizes, url, fetches, lease = unpack(KEYS)
local token = ARGV[1]
local function total() return tonumber(redis.call('HGET', sizes, 'total')) or 0 end
local function answer(code, value) return {code, value or '', total(), redis.call('ZCARD', index)} end
local function resize(key, size)
  local old = tonumber(redis.call('HGET', sizes, key)) or 0
  if size > 0 then redis.call('HSET', sizes, key, size) else redis.call('HDEL', sizes, key) end
  if size ~= old then redis.call('HINCRBY', sizes, 'total', size - old) end
end
local function drop(key)
  redis.call('DEL', key)
  redis.call('ZREM', index, key)
  resize(key, 0)
end
local function hold(key, ms)
  if redis.call('PTTL', key) < tonumber(ms) then redis.call('PEXPIRE', key, ms) end
end
local function release()
  if redis.call('GET', lease) == token then redis.call('DEL', lease) end
  return redis.call('HDEL', fetches, token) == 1
end
",
            $body
        )
    };
}

pub const STORED: u8 = 1;
pub const LEASED: u8 = 2;
pub const BUSY: u8 = 3;

/// Takes a token, or none if no lease is wanted; the variant; the id of a value that will not do; the
/// lease's time; and the time now.
pub const ASK: &str = script!(
    "local held = redis.call('HGET', url, ARGV[2])
if held and held:sub(1, 8) ~= ARGV[3] then
  redis.call('ZADD', index, 'XX', ARGV[5], url)
  return answer(1, held)
end
local holder = redis.call('GET', lease)
if token == '' or holder == 'pass' then return answer(0) end
if holder and holder ~= token then return answer(3) end
redis.call('SET', lease, token, 'PX', ARGV[4])
redis.call('HSET', fetches, token, 1)
hold(fetches, ARGV[4])
return answer(2)"
);

/// Takes a token, and the lease's time.
pub const EXTEND: &str = script!(
    "if redis.call('GET', lease) == token then redis.call('PEXPIRE', lease, ARGV[2]) end
hold(fetches, ARGV[2])
return answer(0)"
);

/// Takes a token, and for how long nobody is to wait, if at all.
pub const RELEASE: &str = script!(
    "release()
if ARGV[2] ~= '0' then redis.call('SET', lease, 'pass', 'NX', 'PX', ARGV[2]) end
return answer(0)"
);

/// Takes a token, the group's budget, the time to live, the time now, whether this Redis holds pins,
/// and then variants with their values.
///
/// A value is counted as a quarter more than its length, which is the most that Redis's allocator
/// adds. Beside pins, responses take at most a quarter of `maxmemory`, and none of its last quarter.
pub const STORE: &str = script!(
    "if not release() then return answer(0) end
local budget = tonumber(ARGV[2])
local memory = ARGV[5] == '1' and redis.pcall('INFO', 'memory')
local limit = type(memory) == 'string' and tonumber(memory:match('\\nmaxmemory:(%d+)')) or 0
local function cost(length) return math.floor(length * 1.25) + 512 end
local incoming = 0
for i = 6, #ARGV - 3, 2 do incoming = incoming + cost(#ARGV[i + 1]) end
if limit > 0 then
  local spare = limit * 0.75 - tonumber(memory:match('used_memory:(%d+)'))
  budget = math.min(budget, limit / 64, total() + spare)
end
if redis.call('HLEN', url) > 32 then drop(url) end
while total() + incoming > budget do
  local oldest = redis.call('ZRANGE', index, 0, 0)[1]
  if not oldest then redis.call('DEL', sizes) return answer(0) end
  drop(oldest)
end
local size = 0
for i = 6, #ARGV - 3, 2 do redis.call('HSET', url, ARGV[i], ARGV[i + 1]) end
for _, variant in ipairs(redis.call('HKEYS', url)) do
  size = size + cost(redis.call('HSTRLEN', url, variant))
end
resize(url, size)
redis.call('ZADD', index, ARGV[4], url)
for _, key in ipairs({index, sizes, url}) do hold(key, ARGV[3]) end
return answer(1)"
);

/// A fetch that is under way may have read what has just been changed, and so loses its right to store.
pub const DROP: &str = script!(
    "drop(url)
redis.call('DEL', fetches)
return answer(0)"
);

/// Calls each command that the others do, on keys that no URL has, and leaves nothing.
pub const TRIAL: &str = script!(
    "for _, call in ipairs({
  {'GET', lease}, {'SET', lease, 'pass', 'PX', 1}, {'PTTL', lease}, {'PEXPIRE', lease, 1},
  {'DEL', lease}, {'HGET', url, 0}, {'HLEN', url}, {'HKEYS', url}, {'HSTRLEN', url, 0},
  {'HDEL', url, 0}, {'ZADD', url, 'XX', 0, 0}, {'ZRANGE', url, 0, 0}, {'ZREM', url, 0},
}) do redis.call(unpack(call)) end
redis.call('HSET', url, 0, 0)
redis.call('HINCRBY', url, 0, 0)
redis.call('DEL', url)
return answer(0)"
);

/// The keys for one variant of a URL, or of a part.
#[derive(Clone)]
pub struct Address {
    pub group: usize,
    url: String,
    pub variant: String,
}

impl Address {
    pub fn new(slot: &[u8], identity: &Digest) -> Self {
        let url = digest([slot]);
        Self {
            group: usize::from(url[0]) % GROUPS,
            url: short_hex(&url),
            variant: variant(identity),
        }
    }

    /// Without the store's prefix.
    pub fn index(&self) -> String {
        format!("v1:{{{:x}}}", self.group)
    }

    /// `index` has the store's prefix.
    pub fn command(&self, script: &str, index: &str) -> Cmd {
        let url = format!("{index}:{}", self.url);
        let keys = [
            index.into(),
            format!("{index}:sizes"),
            url.clone(),
            format!("{url}:fetches"),
            format!("{url}:lease:{}", self.variant),
        ];
        let mut command = cmd("EVAL");
        command.arg(script).arg(keys.len()).arg(&keys);
        command
    }
}

pub fn variant(identity: &Digest) -> String {
    short_hex(identity)
}

fn short_hex(digest: &Digest) -> String {
    let digits = hex::digits(digest.first_chunk().copied().unwrap_or_default());
    digits.map(char::from).iter().collect()
}
