//! Runs `hiqlite` on a thread of its own, where its panics and its background tasks stay.

use std::convert::Infallible;
use std::fs::File;
use std::io::{self, Write};
use std::net::{IpAddr, TcpListener};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use hiqlite::tls::{ServerTlsConfig, ServerTlsConfigCerts};
use hiqlite::{NodeConfig, RaftConfig};
use nix::sys::memfd::{MFdFlags, memfd_create};
use tokio::runtime::Builder;
use tokio::time::sleep;

use super::context::Context;
use super::directory::Directory;
use super::format::LARGEST;
use super::leader_client::{LEASE, describe};
use super::membership::{self, JoinStatus, Members, Secrets};
use super::supervisor::Supervisor;
use crate::config::{PeerTls, Peers};
use crate::store::{Error, Role};

const BETWEEN_SURVEYS: Duration = Duration::from_millis(250);
const BETWEEN_STARTS: Duration = Duration::from_secs(2);
/// The engine's writers panic if nobody is left to take their answer.
const LAST_ANSWERS: Duration = Duration::from_millis(100);
/// A snapshot copies the whole table, and writes wait for it. A crash replays the log since.
const WRITES_PER_SNAPSHOT: u64 = 20_000;

pub struct Engine {
    members: Members,
    directory: Directory,
    /// The certificate and its key. The engine takes only a path, so this is a file in memory.
    identity: Option<File>,
}

impl Engine {
    pub fn check(settings: &Peers) -> Result<(), Error> {
        validate(settings)?;
        Members::new(settings)?;
        Directory::check(settings)
    }

    pub fn prepare(settings: &Peers) -> Result<Self, Error> {
        validate(settings)?;
        let members = Members::new(settings)?;
        let directory = Directory::claim(settings)?;
        let own = &settings.nodes[settings.own];
        // The engine binds them later, where a failure could not stop the start.
        for port in [own.port, own.second_port] {
            TcpListener::bind((settings.bind, port)).map_err(|cause| {
                let address = settings.bind;
                Error::Settings(format!(
                    "cannot listen on port {port} of {address}: {cause}"
                ))
            })?;
        }
        let identity = settings.tls.as_ref().map(in_memory).transpose();
        Ok(Self {
            members,
            directory,
            identity: identity.map_err(|cause| Error::Settings(cause.to_string()))?,
        })
    }

    pub fn start(self, context: Arc<Context>) -> Result<(), Error> {
        let own = &context.settings.nodes[context.settings.own];
        log::info!(
            "this replica is the peer {own}, with {} as its second port",
            own.second_port
        );
        let thread = thread::Builder::new().name("peers".into());
        let started = thread.spawn(move || {
            Arc::new(self).keep_running(&context);
            context.stopped.cancel();
        });
        started
            .map(drop)
            .map_err(|cause| Error::Settings(cause.to_string()))
    }

    fn keep_running(self: Arc<Self>, context: &Arc<Context>) {
        let mut pause = Duration::ZERO;
        while !context.closed.is_cancelled() {
            if let Err(cause) = self.run_once(context, pause) {
                log::error!("this peer has failed, and starts again from its log: {cause}");
                self.directory.discard_table();
                thread::sleep(LAST_ANSWERS);
            }
            pause = BETWEEN_STARTS;
        }
        context.out_of_touch(Role::Stopped, Error::Closed);
    }

    /// The engine's own way to stop begins with a sleep of 9.5 s. Dropping its runtime ends it too,
    /// and its writers then finish their files.
    fn run_once(self: &Arc<Self>, context: &Arc<Context>, pause: Duration) -> io::Result<()> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let (engine, shared) = (self.clone(), context.clone());
        let running = runtime.spawn(async move {
            sleep(pause).await;
            engine.run(&shared).await
        });
        let failure = match runtime.block_on(context.closed.run_until_cancelled(running)) {
            None => None,
            Some(Ok(Err(cause))) => Some(cause),
            Some(Err(panic)) => Some(Error::Unreachable(panic.to_string())),
        };
        context.out_of_touch(Role::Joining, failure.clone().unwrap_or(Error::Closed));
        thread::sleep(LAST_ANSWERS);
        runtime.shutdown_timeout(Duration::from_secs(1));
        self.directory.wait_for_writers();
        failure.map_or(Ok(()), |cause| Err(io::Error::other(cause)))
    }

    async fn run(&self, context: &Context) -> Result<Infallible, Error> {
        let config = self.configure(&context.settings, self.order(context).await)?;
        let explain_the_wait = async {
            loop {
                sleep(BETWEEN_STARTS).await;
                self.explain(context, &self.members.survey().await);
            }
        };
        let node = tokio::select! {
            node = hiqlite::start_node(config) => node.map_err(describe)?,
            never = explain_the_wait => return never,
        };
        let supervisor = Supervisor {
            context,
            members: &self.members,
            node: &node,
        };
        supervisor.run().await
    }

    /// The places of the nodes, in the order in which the engine is to ask them.
    ///
    /// With an empty directory the first node founds a cluster, unless the next that it asks has
    /// one, and it takes silence for a no. So it waits here until a majority answers.
    async fn order(&self, context: &Context) -> Vec<usize> {
        let Peers { nodes, own, .. } = &context.settings;
        if *own > 0 {
            return (0..nodes.len()).collect();
        }
        loop {
            let answers = self.members.survey().await;
            let heard = answers
                .iter()
                .filter(|it| !matches!(it.0, JoinStatus::Failed(_)));
            if heard.count() >= nodes.len() / 2 {
                return answers.iter().map(|it| it.1).chain([*own]).collect();
            }
            self.explain(context, &answers);
            sleep(BETWEEN_SURVEYS).await;
        }
    }

    /// The engine keeps its reasons for waiting to itself.
    fn explain(&self, context: &Context, answers: &[(JoinStatus, usize)]) {
        let waiting = self.members.reasons(answers);
        let cause = Error::Unreachable(waiting.clone());
        if context.leader_client().err().as_ref() != Some(&cause) {
            log::warn!("{waiting}");
        }
        context.out_of_touch(Role::Joining, cause);
    }

    fn configure(&self, settings: &Peers, order: Vec<usize>) -> Result<NodeConfig, Error> {
        let secrets = Secrets::of(settings)?;
        let bind = match settings.bind {
            IpAddr::V4(address) => address.to_string(),
            IpAddr::V6(address) => format!("[{address}]"),
        };
        let tls = (self.identity.as_ref().zip(settings.tls.as_ref())).map(|(file, tls)| {
            let path = format!("/proc/self/fd/{}", file.as_raw_fd());
            ServerTlsConfig::Specific(ServerTlsConfigCerts {
                cert: path.clone().into(),
                key: path.into(),
                danger_tls_no_verify: !tls.verify,
            })
        });
        let node = |place| membership::node(settings, place);
        let lease = LEASE.as_millis() as u64;
        Ok(NodeConfig {
            node_id: node(settings.own).id,
            nodes: order.into_iter().map(node).collect(),
            listen_addr_api: bind.clone().into(),
            listen_addr_raft: bind.into(),
            data_dir: settings.dir.to_string_lossy().into_owned().into(),
            secret_raft: secrets.replication,
            secret_api: secrets.requests,
            tls_raft: tls.clone(),
            tls_api: tls,
            wal_size: 8 * LARGEST as u32,
            raft_config: RaftConfig {
                // Also how long a follower has to answer.
                heartbeat_interval: 150,
                // An election begins this long after the lease has run out.
                election_timeout_min: lease / 2,
                election_timeout_max: lease,
                max_payload_entries: 32,
                // So that a follower which is a little behind needs no snapshot.
                max_in_snapshot_log_to_keep: WRITES_PER_SNAPSHOT / 4,
                ..NodeConfig::default_raft_config(WRITES_PER_SNAPSHOT)
            },
            ..NodeConfig::default()
        })
    }
}

/// A file's settings have passed this; a program's may not have.
fn validate(settings: &Peers) -> Result<(), Error> {
    let refuse = |cause: &str| Err(Error::Settings(cause.into()));
    if settings.own >= settings.nodes.len() {
        refuse("this replica is not one of the peers")
    } else if settings.token.expose().len() < Peers::SHORTEST_TOKEN {
        refuse("the peers' token is too short")
    } else if settings.tls.is_some() && settings.nodes.iter().any(|it| it.host.contains(':')) {
        refuse("with TLS, an IPv6 peer must be given by its host name")
    } else {
        Ok(())
    }
}

fn in_memory(tls: &PeerTls) -> io::Result<File> {
    let mut file = File::from(memfd_create("peer-identity", MFdFlags::MFD_CLOEXEC)?);
    file.write_all(&tls.identity.chain)?;
    file.write_all(tls.identity.key.expose().as_bytes())?;
    Ok(file)
}
