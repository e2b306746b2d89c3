//! Real PostgreSQL servers and `psql`, through a failover.

use std::convert::Infallible;
use std::fs::{Permissions, set_permissions};
use std::net::SocketAddr;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, User};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use super::setting::*;

const WHICH_SERVER: &str = "select host(inet_server_addr());";
const ITEMS: &str = "select string_agg(item, ' ' order by item) from orders";
const CLIENTS: &str = "select count(*) from pg_stat_activity where backend_type = 'client backend'";

/// Debian keeps the server's programs off the PATH.
fn program(name: &str) -> PathBuf {
    let versions = glob::glob("/usr/lib/postgresql/*/bin/initdb").unwrap();
    let found = versions.flatten().max();
    let initdb = found.expect("what scripts/setup.sh installs");
    initdb.with_file_name(name)
}

/// A command that works on this data directory. PostgreSQL refuses to run as root.
fn in_directory(data: &TempDir, name: &str) -> Command {
    let mut command = Command::new(program(name));
    command.env_clear().current_dir(data.path());
    command.arg("-D").arg(data.path());
    if Uid::effective().is_root() {
        let user = User::from_name("nobody").unwrap().unwrap();
        let (uid, gid) = (user.uid.as_raw(), user.gid.as_raw());
        chown(data.path(), Some(uid), Some(gid)).unwrap();
        command.uid(uid).gid(gid);
    }
    command
}

fn login(address: SocketAddr) -> [String; 3] {
    [
        format!("--host={}", address.ip()),
        format!("--port={}", address.port()),
        "--username=postgres".to_string(),
    ]
}

fn psql(address: SocketAddr) -> tokio::process::Command {
    let mut command = tokio::process::Command::new(program("psql"));
    command.env_clear().kill_on_drop(true).args(login(address));
    command.args(["-XAtqw", "--set=ON_ERROR_STOP=1"]);
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

/// The result, or else the complaint.
async fn query(address: SocketAddr, sql: &str) -> String {
    let mut command = psql(address);
    command.args(["-c", sql]);
    let output = patiently(command.output()).await.unwrap();
    let said = [output.stdout, output.stderr].concat();
    String::from_utf8_lossy(&said).trim().to_string()
}

struct Postgres {
    address: SocketAddr,
    server: Child,
    _data: TempDir,
}

impl Postgres {
    async fn primary(address: SocketAddr) -> Self {
        let data = TempDir::new().unwrap();
        let mut initdb = in_directory(&data, "initdb");
        initdb.args(["--username=postgres", "--auth=trust", "--no-locale"]);
        Self::start(address, data, initdb).await
    }

    async fn standby(&self, address: SocketAddr) -> Self {
        let data = TempDir::new().unwrap();
        let mut backup = in_directory(&data, "pg_basebackup");
        backup.args(login(self.address));
        backup.args(["--write-recovery-conf", "--checkpoint=fast"]);
        Self::start(address, data, backup).await
    }

    async fn start(address: SocketAddr, data: TempDir, filling: Command) -> Self {
        // The server refuses a directory that others may read.
        set_permissions(data.path(), Permissions::from_mode(0o700)).unwrap();
        let mut filling = tokio::process::Command::from(filling);
        filling.arg("--no-sync").kill_on_drop(true);
        let filled = patiently(filling.output()).await.unwrap();
        assert!(filled.status.success(), "{filled:?}");

        let (host, port) = (address.ip().to_string(), address.port().to_string());
        let mut server = in_directory(&data, "postgres");
        server.args(["-h", host.as_str(), "-p", port.as_str(), "-k", "", "-F"]);
        server.args(["-c", "shared_buffers=1MB", "-c", "log_min_messages=panic"]);
        server.args(["-c", "dynamic_shared_memory_type=mmap"]);
        let postgres = Self {
            address,
            server: server.spawn().unwrap(),
            _data: data,
        };
        postgres.until("select 1", "1").await;
        postgres
    }

    async fn until(&self, sql: &str, result: &str) {
        eventually(async || query(self.address, sql).await == result).await;
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // Unlike SIGKILL, this has it end its children and free its shared memory.
        let pid = Pid::from_raw(self.server.id().cast_signed());
        let _ = kill(pid, Signal::SIGQUIT);
        let _ = self.server.wait();
    }
}

/// Answers as Patroni does beside a server: `/primary` is 200 only while the flag is set.
async fn agent(address: SocketAddr, leads: bool) -> Arc<AtomicBool> {
    let listener = TcpListener::bind(address).await.unwrap();
    let flag = Arc::new(AtomicBool::new(leads));
    let shared = Arc::clone(&flag);
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            tokio::spawn(answer_probes(socket, Arc::clone(&shared)));
        }
    });
    flag
}

async fn answer_probes(socket: TcpStream, leads: Arc<AtomicBool>) {
    let service = service_fn(move |request: Request<Incoming>| {
        let passes = request.uri().path() == "/primary" && leads.load(SeqCst);
        let status: u16 = if passes { 200 } else { 503 };
        let response = Response::builder().status(status).body(full(""));
        std::future::ready(Ok::<_, Infallible>(response.unwrap()))
    });
    let serving = http1::Builder::new().serve_connection(TokioIo::new(socket), service);
    let _ = serving.await;
}

#[tokio::test]
async fn a_probe_on_another_port_moves_psql_to_the_promoted_standby() {
    // Each server has an address of its own, so that both can have the same two ports.
    let (sql, http) = (Port::reserve(), Port::reserve());
    let at = |host: u8, port: &Port| SocketAddr::from(([127, 0, 54, host], port.address.port()));
    let old = Postgres::primary(at(1, &sql)).await;
    let new = old.standby(at(2, &sql)).await;
    let old_leads = agent(at(1, &http), true).await;
    let new_leads = agent(at(2, &http), false).await;
    let probe = format!("port: {}, path: /primary", http.address.port());
    let backends = [("old", old.address), ("new", new.address)];
    let backends =
        backends.map(|(name, address)| format!("{{name: {name}, address: '{address}'}}"));
    let config = relaying_to(backends)
        .with(format!(
            "health: {{{probe}, interval: 20ms, timeout: 1m, rise: 1, fall: 1}}"
        ))
        .top(listeners(["tcp: {pool: web, close_on_down: true}"]));
    let cirque = Cirque::start(config).await;
    let write = async |item: &str| {
        let sql = format!("insert into orders values ('{item}'); {WHICH_SERVER}");
        query(cirque.address(), &sql).await
    };

    assert_eq!(
        query(cirque.address(), "create table orders (item text)").await,
        ""
    );
    assert_eq!(write("before").await, "127.0.54.1");
    new.until(ITEMS, "before").await;
    let mut open = psql(cirque.address())
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    let mut typing = open.stdin.take().unwrap();
    let mut shown = BufReader::new(open.stdout.take().unwrap()).lines();
    typing
        .write_all(format!("{WHICH_SERVER}\n").as_bytes())
        .await
        .unwrap();
    let server = patiently(shown.next_line()).await.unwrap();
    assert_eq!(server.as_deref(), Some("127.0.54.1"));

    // The old primary goes on running, so only Cirque keeps the open session from writing to it.
    old_leads.store(false, SeqCst);
    assert_eq!(query(new.address, "select pg_promote()").await, "t");
    new_leads.store(true, SeqCst);
    until_backend_is("up", &cirque, "new").await;
    cirque.stdout.line("failure=closed_on_down").await;
    // The one that is left is the one that asks.
    old.until(CLIENTS, "1").await;

    typing
        .write_all(b"insert into orders values ('lost');\n")
        .await
        .unwrap();
    drop(typing);
    let ended = patiently(open.wait_with_output()).await.unwrap();
    let complaint = String::from_utf8_lossy(&ended.stderr);
    assert!(
        complaint.contains("connection to server was lost"),
        "{ended:?}"
    );
    assert_eq!(write("after").await, "127.0.54.2");
    assert_eq!(query(cirque.address(), ITEMS).await, "after before");
    assert_eq!(query(old.address, ITEMS).await, "before");
}
