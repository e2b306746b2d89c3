//! The caches by name: how each is read and how it is emptied.

use super::Admin;
use crate::routing::Snapshot;
use crate::telemetry::{CacheMeter, CacheReading};

#[derive(Clone, Copy, Debug)]
pub enum Cache {
    Health,
    Routing,
    Stats,
    Connection,
    Session,
    Response,
    Kv,
    File,
    Auth,
}

impl Cache {
    pub const ALL: [Self; 9] = [
        Self::Health,
        Self::Routing,
        Self::Stats,
        Self::Connection,
        Self::Session,
        Self::Response,
        Self::Kv,
        Self::File,
        Self::Auth,
    ];

    pub fn meter(self, admin: &Admin) -> &CacheMeter {
        match self {
            Self::Health => &admin.upstreams.meters.health,
            Self::Routing => &admin.upstreams.meters.routing,
            Self::Stats => &admin.stats.meter,
            Self::Connection => &admin.upstreams.meters.connection,
            Self::Session => admin.pins.meter(),
            Self::Response => admin.proxy.cache.meter(),
            Self::Kv => &admin.keyspaces.meter,
            Self::File => &admin.proxy.files.meter,
            Self::Auth => &admin.proxy.auth_cache.meter,
        }
    }

    pub fn name(self, admin: &Admin) -> &'static str {
        self.meter(admin).name
    }

    pub fn read(self, admin: &Admin, snapshot: &Snapshot) -> CacheReading {
        match self {
            Self::Health => admin.upstreams.read_health(),
            Self::Routing => admin.upstreams.read_routing(&snapshot.pools),
            Self::Stats => admin.stats.read(),
            Self::Connection => admin.upstreams.read_connections(&snapshot.pools),
            Self::Session => admin.pins.read(),
            Self::Response => admin.proxy.cache.read(),
            Self::Kv => admin.keyspaces.read(),
            Self::File => admin.proxy.files.read(),
            Self::Auth => admin.proxy.auth_cache.read(),
        }
    }

    pub fn flush(self, admin: &Admin, snapshot: &Snapshot) {
        match self {
            Self::Health => admin.upstreams.health.flush(),
            Self::Routing => admin.upstreams.flush_routing(&snapshot.pools),
            Self::Stats => admin.stats.flush(),
            Self::Connection => admin.upstreams.flush_connections(&snapshot.pools),
            Self::Session => admin.pins.flush(),
            Self::Response => admin.proxy.cache.flush(),
            Self::Kv => admin.keyspaces.flush(),
            Self::File => admin.proxy.files.flush(),
            Self::Auth => admin.proxy.auth_cache.flush(),
        }
        self.meter(admin).log_evictions();
    }
}
