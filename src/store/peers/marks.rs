//! Finds a copy that has missed writes.
//!
//! When a node's disk fails a write, the engine goes on to the next. So each heartbeat leaves a mark
//! in the table, and says which version its sender's copy had at the mark before. A copy that had
//! less there has fallen short.

use hiqlite::Row;

use super::format::{Statement, Version};

const LEAVE: &str = "INSERT INTO marks VALUES (?1, ?2, (SELECT version FROM totals), 0) \
    ON CONFLICT DO UPDATE SET short = short OR (id = ?3 AND version < ?4), \
    id = ?2, version = excluded.version RETURNING version AS number";

const FIND: &str =
    "SELECT id, version, (SELECT max(short) FROM marks) AS short FROM marks WHERE node = ?1";

/// A node's last mark, as its own copy has it.
#[derive(Default)]
pub struct Mark {
    id: i64,
    version: Version,
    /// Whether any node's mark has shown this copy to have missed writes.
    pub copy_is_short: bool,
}

impl Mark {
    pub fn find(node: usize) -> Statement {
        (FIND, vec![(node as i64).into()])
    }

    pub fn first_of(rows: Vec<Row<'_>>) -> Option<Self> {
        let mut row = rows.into_iter().next()?;
        Some(Self {
            id: row.try_get("id").ok()?,
            version: row.try_get("version").ok()?,
            copy_is_short: row.try_get::<i64>("short").ok()? != 0,
        })
    }

    /// Leaves the next mark of a node, or of none. Gives the version as a number.
    pub fn next(&self, node: Option<usize>) -> Statement {
        let node = node.map_or(-1, |node| node as i64);
        let numbers = [node, fastrand::i64(..), self.id, self.version];
        (LEAVE, numbers.map(Into::into).into())
    }
}
