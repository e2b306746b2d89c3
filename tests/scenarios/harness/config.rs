//! A configuration file, put together from lines of YAML.

use std::fmt::{self, Display};

use super::Lane;

/// For a pool whose verdicts must not change during the scenario.
const PROBED_ONCE: &str = "health: {interval: 1h, timeout: 1m}";
/// For a pool that follows [`Origin::set_healthy`](super::Origin::set_healthy) closely.
pub const PROBED_OFTEN: &str =
    "health: {path: /healthz, interval: 20ms, timeout: 1m, rise: 1, fall: 1}";

#[derive(Clone)]
pub struct Config {
    top: Settings,
    pools: Vec<(String, Settings)>,
    routes: Vec<String>,
}

/// Lines of `key: value`, of which the last for each key counts.
#[derive(Clone, Default)]
struct Settings(Vec<String>);

impl Settings {
    fn set(&mut self, line: impl Display) {
        let line = line.to_string();
        let key = line.split(':').next();
        self.0.retain(|other| other.split(':').next() != key);
        self.0.push(line);
    }
}

impl Config {
    pub fn empty() -> Self {
        Self {
            top: Settings::default(),
            pools: Vec::new(),
            routes: Vec::new(),
        }
    }

    /// Two threads, a listener and the admin API on free ports, and no pool yet.
    pub fn new(lane: Lane) -> Self {
        Self::empty()
            .top("threads: 2")
            .top(format!("express: {}", lane == Lane::Express))
            .top("listeners: [{address: '127.0.0.1:0'}]")
            .top("admin: {address: '127.0.0.1:0'}")
    }

    /// With one pool, named `web`.
    pub fn of(lane: Lane, backends: impl IntoIterator<Item: Display>) -> Self {
        Self::new(lane).pool("web", backends)
    }

    /// Sets a top-level key.
    pub fn top(mut self, line: impl Display) -> Self {
        self.top.set(line);
        self
    }

    /// Adds a pool, which is [`PROBED_ONCE`] unless `health` is set.
    pub fn pool(mut self, name: &str, backends: impl IntoIterator<Item: Display>) -> Self {
        self.pools.push((name.into(), Settings::default()));
        self.backends(backends).with(PROBED_ONCE)
    }

    /// Sets a key of the latest pool.
    pub fn with(mut self, line: impl Display) -> Self {
        self.pools.last_mut().expect("a pool").1.set(line);
        self
    }

    /// Removes a key of the latest pool.
    pub fn without_pool_key(mut self, key: &str) -> Self {
        let (_, Settings(lines)) = self.pools.last_mut().expect("a pool");
        lines.retain(|line| line.split(':').next() != Some(key));
        self
    }

    /// Replaces the backends of the latest pool.
    pub fn backends(self, backends: impl IntoIterator<Item: Display>) -> Self {
        let backends: Vec<_> = backends.into_iter().map(|b| b.to_string()).collect();
        self.with(format!("backends: [{}]", backends.join(", ")))
    }

    pub fn route(mut self, mapping: impl Display) -> Self {
        self.routes.push(mapping.to_string());
        self
    }
}

impl Display for Config {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "{}", self.top.0.join("\n"))?;
        if !self.pools.is_empty() {
            writeln!(out, "pools:")?;
        }
        for (name, settings) in &self.pools {
            writeln!(out, "  {name}:\n    {}", settings.0.join("\n    "))?;
        }
        if !self.routes.is_empty() {
            writeln!(out, "routes:\n  - {}", self.routes.join("\n  - "))?;
        }
        Ok(())
    }
}
