//! The tables that peers replicate, and the statements on them.
//!
//! Every node runs each write for itself, so a statement reads no clock: it is given the time.

use std::num::NonZeroUsize;
use std::time::Duration;

use bytes::Bytes;
use hiqlite::rusqlite::{self, Connection};
use hiqlite::{Params, Row};

use crate::store::contract::{COUNTER_LIMIT, DELETION_MEMORY};
use crate::store::{Digest, Entry, Error, Renewal, State, Swap, clock};
use crate::unix_time;

/// For a key and its value together. The engine panics on a write that outgrows a file of its log.
pub const LARGEST: usize = 512 * 1024;
const RENEWALS_AT_ONCE: usize = 128;
pub const SWEPT_AT_ONCE: usize = 1000;

pub type Statement = (&'static str, Params);
/// Rises with each write to an entry, and each removal.
pub type Version = i64;
pub type Origin = i64;

macro_rules! after_write {
    () => {
        "UPDATE totals SET version = new.version;
        INSERT INTO changes (key, digest, origin)
            SELECT new.key, new.digest, new.origin WHERE new.origin IS NOT NULL;
        END"
    };
}

/// A deleted key has no `value`. `origin` and `digest` describe the last write, for its notice.
pub const SCHEMA: [&str; 11] = [
    "CREATE TABLE IF NOT EXISTS entries (key BLOB PRIMARY KEY, value BLOB,
        expires INTEGER, version INTEGER, origin INTEGER, digest INTEGER) WITHOUT ROWID",
    "CREATE INDEX IF NOT EXISTS by_expiry ON entries (expires)",
    "CREATE INDEX IF NOT EXISTS by_age ON entries (version)",
    "CREATE TABLE IF NOT EXISTS marks
        (node INTEGER PRIMARY KEY, id INTEGER, version INTEGER, short INTEGER)",
    "CREATE TABLE IF NOT EXISTS totals (id INTEGER PRIMARY KEY, version INTEGER, size INTEGER)",
    "INSERT OR IGNORE INTO totals VALUES (1, 0, 0)",
    "CREATE TABLE IF NOT EXISTS changes
        (id INTEGER PRIMARY KEY, key BLOB, digest INTEGER, origin INTEGER)",
    concat!(
        "CREATE TRIGGER IF NOT EXISTS inserted AFTER INSERT ON entries BEGIN
        UPDATE totals SET size = size + 1;",
        after_write!()
    ),
    concat!(
        "CREATE TRIGGER IF NOT EXISTS updated AFTER UPDATE ON entries BEGIN ",
        after_write!()
    ),
    "CREATE TRIGGER IF NOT EXISTS removed AFTER DELETE ON entries BEGIN
        UPDATE totals SET size = size - 1, version = version + 1; END",
    "CREATE TRIGGER IF NOT EXISTS announced AFTER INSERT ON changes BEGIN
        DELETE FROM changes WHERE id <= new.id - 16384; END",
];

/// Takes the key, the value, the time, the expiry, the origin and the digest, in that order.
macro_rules! upsert {
    ($($part:expr),+) => {
        concat!(
            "INSERT INTO entries VALUES (?1, ?2, ?4, (SELECT version + 1 FROM totals), ?5, ?6) \
            ON CONFLICT DO UPDATE SET version = excluded.version, ",
            $($part),+
        )
    };
}

macro_rules! returning {
    () => {
        " RETURNING version, value, expires, digest"
    };
}

const STORE: &str = upsert!(
    "value = ?2, expires = ?4, origin = ?5, digest = ?6",
    returning!()
);

// The loser writes too, so that it is told what has won.
const SWAP: &str = upsert!(
    "(value, expires, origin, digest) = (SELECT iif(free, ?2, value), iif(free, ?4, expires), \
    iif(free, ?5, NULL), iif(free, ?6, NULL) \
    FROM (SELECT value IS NULL OR expires <= ?3 OR value IS ?7 AS free))",
    returning!()
);

const ADD: &str = upsert!(
    "origin = ?5, digest = NULL, (value, expires) = (SELECT \
    iif(counts, CAST(min(count + CAST(?2 AS INTEGER), ?7) AS BLOB), ?2), iif(counts, expires, ?4) \
    FROM (SELECT count, expires > ?3 AND count >= 0 AND CAST(count AS BLOB) = value AS counts \
    FROM (SELECT CAST(value AS INTEGER) AS count)))",
    returning!()
);

const DELETE: &str = upsert!(
    "value = NULL, expires = max(expires, ?4), origin = ?5, digest = NULL",
    returning!()
);

const RENEW: &str = upsert!(
    "value = ?2, expires = max(expires, ?4), origin = NULL WHERE expires <= ?3 OR value = ?2"
);

const LOAD: &str = "SELECT totals.version AS version, value, expires, digest \
    FROM totals LEFT JOIN entries ON key = ?1";

// The keys come as one JSON array, since a statement's text and its parameters are fixed.
const INSPECT: &str = "SELECT entries.value AS value, expires FROM json_each(?1) AS asked \
    LEFT JOIN entries ON entries.key = CAST(asked.value AS BLOB) ORDER BY asked.key";

const SCAN: &str = "SELECT key FROM entries WHERE key >= ?1 AND key < ?2 ORDER BY key LIMIT 512";

const SURPLUS: &str = "SELECT size > ?2 OR EXISTS (SELECT 1 FROM entries WHERE expires <= ?1) \
    AS number FROM totals";

const SWEEP_EXPIRED: &str = "DELETE FROM entries WHERE key IN \
    (SELECT key FROM entries WHERE expires <= ?1 ORDER BY expires, key LIMIT ?2)";

// Not those nearest to their end, or a flood of pins would push out every counter at once.
const SWEEP_OLDEST: &str = "DELETE FROM entries WHERE key IN (SELECT key FROM entries \
    ORDER BY version LIMIT (SELECT min(?2, max(size - ?1, 0)) FROM totals))";

pub fn store(
    key: &str,
    value: &[u8],
    ttl: Duration,
    origin: Option<Origin>,
) -> Result<Statement, Error> {
    let digest = Some(Digest::of(value));
    Ok((STORE, entry(key, Some(value), ttl, origin, digest)?))
}

pub fn swap(
    key: &str,
    expected: Option<&[u8]>,
    value: &[u8],
    ttl: Duration,
    origin: Option<Origin>,
) -> Result<Statement, Error> {
    let (_, mut parameters) = store(key, value, ttl, origin)?;
    // No entry holds more, so it matches as little as `None` does.
    parameters.push(expected.filter(|held| held.len() <= LARGEST).into());
    Ok((SWAP, parameters))
}

pub fn add(
    key: &str,
    delta: u64,
    ttl: Duration,
    origin: Option<Origin>,
) -> Result<Statement, Error> {
    let delta = delta.min(COUNTER_LIMIT).to_string();
    let mut parameters = entry(key, Some(delta.as_bytes()), ttl, origin, None)?;
    parameters.push(COUNTER_LIMIT.cast_signed().into());
    Ok((ADD, parameters))
}

pub fn delete(key: &str, origin: Option<Origin>) -> Result<Statement, Error> {
    Ok((DELETE, entry(key, None, DELETION_MEMORY, origin, None)?))
}

/// Transactions, in which each statement changes a row if its key holds the value.
pub fn renew(renewals: &[Renewal]) -> Result<Vec<Vec<Statement>>, Error> {
    let (mut batches, mut bytes) = (Vec::<Vec<_>>::new(), 0);
    for Renewal { key, value, ttl } in renewals {
        let statement = (RENEW, entry(key, Some(value), *ttl, None, None)?);
        bytes += key.len() + value.len();
        match batches.last_mut() {
            Some(batch) if bytes <= LARGEST && batch.len() < RENEWALS_AT_ONCE => {
                batch.push(statement);
            }
            _ => {
                bytes = key.len() + value.len();
                batches.push(vec![statement]);
            }
        }
    }
    Ok(batches)
}

pub fn load(key: &str) -> Result<Statement, Error> {
    fits(key.len())?;
    Ok((LOAD, vec![key.as_bytes().into()]))
}

/// Gives a row for each key, which [`state`] reads.
pub fn inspect(keys: &[String]) -> Statement {
    (INSPECT, vec![serde_json::json!(keys).to_string().into()])
}

pub fn state(mut row: Row<'_>) -> Result<State, Error> {
    let value: Option<Vec<u8>> = row.try_get("value").map_err(unexpected)?;
    Ok(state_of(value, row.try_get("expires").map_err(unexpected)?))
}

/// Reads a copy without the engine. Expired entries are swept while there is a quorum, so one that
/// is still here has expired during the outage, when no use could renew it. It counts as live.
pub fn state_in(copy: &Connection, key: &str) -> rusqlite::Result<State> {
    let read = |row: &rusqlite::Row| {
        let (value, expires): (Option<Vec<u8>>, _) = (row.get("value")?, row.get("expires")?);
        let live = |value: Vec<u8>| {
            let (value, ttl) = (value.into(), time_left(expires));
            State::Live(Entry { value, ttl })
        };
        Ok(value.map_or_else(|| state_of(None, expires), live))
    };
    copy.prepare_cached(LOAD)?.query_row([key.as_bytes()], read)
}

fn state_of(value: Option<Vec<u8>>, expires: Option<i64>) -> State {
    let ttl = time_left(expires);
    match value.map(Bytes::from) {
        _ if ttl.is_zero() => State::Absent,
        Some(value) => State::Live(Entry { value, ttl }),
        None => State::Deleted(ttl),
    }
}

/// Gives the first [`keys`] with this prefix from `start` on.
pub fn scan(prefix: &str, start: &str) -> Statement {
    // No text holds this byte, so it comes after every key with the prefix.
    let end = [prefix.as_bytes(), &[u8::MAX]].concat();
    (SCAN, vec![start.as_bytes().into(), end.into()])
}

pub fn keys(rows: Vec<Row<'_>>) -> Result<Vec<String>, Error> {
    let key = |mut row: Row<'_>| {
        String::from_utf8(row.try_get("key").map_err(unexpected)?).map_err(unexpected)
    };
    rows.into_iter().map(key).collect()
}

/// Gives the version as a number.
pub fn version() -> Statement {
    ("SELECT version AS number FROM totals", Vec::new())
}

/// Gives a number above 0 if [`sweep`] would remove any entry.
pub fn surplus(capacity: NonZeroUsize) -> Statement {
    (SURPLUS, vec![now().into(), signed(capacity).into()])
}

/// Each statement removes up to [`SWEPT_AT_ONCE`] entries.
pub fn sweep(capacity: NonZeroUsize) -> Vec<Statement> {
    let limited = |sql, bound: i64| (sql, vec![bound.into(), (SWEPT_AT_ONCE as i64).into()]);
    vec![
        limited(SWEEP_EXPIRED, now()),
        limited(SWEEP_OLDEST, signed(capacity)),
    ]
}

fn signed(capacity: NonZeroUsize) -> i64 {
    i64::try_from(capacity.get()).unwrap_or(i64::MAX)
}

/// Gives as a number the id of the latest notice.
pub fn last_notice() -> Statement {
    let sql = "SELECT coalesce(max(id), 0) AS number FROM changes";
    (sql, Vec::new())
}

pub fn notices_after(id: i64) -> Statement {
    let sql = "SELECT id, key, digest, origin FROM changes WHERE id > ?1 ORDER BY id";
    (sql, vec![id.into()])
}

fn entry(
    key: &str,
    value: Option<&[u8]>,
    ttl: Duration,
    origin: Option<Origin>,
    digest: Option<Digest>,
) -> Result<Params, Error> {
    fits(key.len() + value.map_or(0, <[u8]>::len))?;
    let now = now();
    Ok(vec![
        key.as_bytes().into(),
        value.into(),
        now.into(),
        (now + clock::millis(ttl).cast_signed()).into(),
        origin.into(),
        digest.map(|digest| digest.0.cast_signed()).into(),
    ])
}

fn fits(size: usize) -> Result<(), Error> {
    if size > LARGEST {
        let cause = format!("that a key and its value cannot exceed {LARGEST} bytes");
        return Err(Error::Rejected(cause));
    }
    Ok(())
}

/// Milliseconds since 1970: unlike the process's own clock, it means the same on every node.
fn now() -> i64 {
    unix_time::since_epoch().as_millis() as i64
}

fn time_left(expires: Option<i64>) -> Duration {
    let left = expires.unwrap_or(0).saturating_sub(now());
    Duration::from_millis(left.try_into().unwrap_or(0))
}

/// What a key holds after a statement.
pub struct Held {
    pub version: Version,
    entry: Option<Entry>,
    /// A swap that loses leaves none.
    has_digest: bool,
}

impl Held {
    pub fn first_of(rows: Vec<Row<'_>>) -> Result<Self, Error> {
        let mut row = rows.into_iter().next().ok_or_else(|| unexpected(()))?;
        let value: Option<Vec<u8>> = row.try_get("value").map_err(unexpected)?;
        let expires: Option<i64> = row.try_get("expires").map_err(unexpected)?;
        let digest: Option<i64> = row.try_get("digest").map_err(unexpected)?;
        Ok(Self {
            version: row.try_get("version").map_err(unexpected)?,
            entry: value.map(|value| Entry {
                value: Bytes::from(value),
                ttl: time_left(expires),
            }),
            has_digest: digest.is_some(),
        })
    }

    pub fn live(self) -> Option<Entry> {
        self.entry.filter(|entry| !entry.ttl.is_zero())
    }

    pub fn swap(self) -> Swap {
        let kept = self.entry.filter(|_| !self.has_digest);
        kept.map_or(Swap::Written, Swap::Kept)
    }

    pub fn sum(self) -> Result<u64, Error> {
        let sum = |entry: Entry| str::from_utf8(&entry.value).ok()?.parse().ok();
        self.entry.and_then(sum).ok_or_else(|| unexpected(()))
    }
}

pub struct Notice {
    /// Consecutive, so that a gap shows.
    pub id: i64,
    pub key: String,
    pub holds: Option<Digest>,
    pub origin: Origin,
}

impl Notice {
    pub fn read(mut row: Row<'_>) -> Result<Self, Error> {
        let key: Vec<u8> = row.try_get("key").map_err(unexpected)?;
        let digest: Option<i64> = row.try_get("digest").map_err(unexpected)?;
        Ok(Self {
            id: row.try_get("id").map_err(unexpected)?,
            key: String::from_utf8(key).map_err(unexpected)?,
            holds: digest.map(|digest| Digest(digest.cast_unsigned())),
            origin: row.try_get("origin").map_err(unexpected)?,
        })
    }
}

pub fn number(rows: Vec<Row<'_>>) -> Result<i64, Error> {
    numbers(rows)?.pop().ok_or_else(|| unexpected(()))
}

pub fn numbers(rows: Vec<Row<'_>>) -> Result<Vec<i64>, Error> {
    let number = |mut row: Row<'_>| row.try_get("number").map_err(unexpected);
    rows.into_iter().map(number).collect()
}

/// The cause is left out, as it may quote a value.
pub fn unexpected<Cause>(_: Cause) -> Error {
    Error::Rejected("with a row of an unknown form".into())
}
