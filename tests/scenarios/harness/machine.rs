//! A machine of the scenario's own: private namespaces, with their own /etc files and name servers.

use std::net::Ipv4Addr;
use std::path::Path;
use std::time::Duration;
use std::{env, fs};

use tempfile::TempDir;
use tokio::process::Command;
use tokio::time::timeout;

use super::{NameServer, run_tool};

/// Set in the copy of this binary that runs inside the namespaces.
const INSIDE: &str = "CIRQUE_SCENARIO_IN_NAMESPACES";
/// Each wait inside has a shorter deadline of its own.
const DEADLINE: Duration = Duration::from_secs(600);
const FILES: [(&str, &str); 4] = [
    ("hosts", ""),
    ("host.conf", "multi on"),
    ("nsswitch.conf", "hosts: files dns"),
    ("resolv.conf", "nameserver 127.0.0.11"),
];

/// `#[apply(on_its_own_machine)]` makes a test of an `async fn NAME(machine: &Machine)`.
macro_rules! on_its_own_machine {
    ($(#[$attribute:meta])* async fn $name:ident $parameters:tt $body:block) => {
        $(#[$attribute])*
        #[tokio::test]
        async fn $name() {
            async fn scenario $parameters $body
            let path = concat!(module_path!(), "::", stringify!($name));
            $crate::harness::Machine::run(path, scenario).await;
        }
    };
}

pub(crate) use on_its_own_machine;

pub struct Machine {
    /// At 127.0.0.11 and 127.0.0.12. Nothing is at 127.0.0.13.
    pub servers: [NameServer; 2],
    /// Its files are mounted over those in /etc.
    etc: TempDir,
}

impl Machine {
    /// A process with threads cannot enter a user namespace, so the test runs again in a new one.
    pub async fn run(path: &str, scenario: impl AsyncFnOnce(&Self)) {
        if env::var_os(INSIDE).is_some() {
            return scenario(&Self::set_up().await).await;
        }
        let (_crate, test) = path.split_once("::").unwrap();
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--net", "--mount", "--uts"]);
        command.arg(env::current_exe().unwrap());
        command.args(["--exact", test]).env(INSIDE, "1");
        command.env_remove("LOCALDOMAIN").env_remove("RES_OPTIONS");
        let output = timeout(DEADLINE, command.kill_on_drop(true).output()).await;
        let output = output.unwrap().expect("what scripts/setup.sh installs");
        let [said, complaint] =
            [&output.stdout, &output.stderr].map(|o| String::from_utf8_lossy(o));
        let passed = output.status.success() && said.contains(" 1 passed;");
        assert!(passed, "{said}{complaint}");
    }

    async fn set_up() -> Self {
        run_tool("ip link set lo up", "").await;
        // The cache of the real machine would answer from the real files.
        if Path::new("/var/run/nscd").exists() {
            run_tool("mount -t tmpfs none /var/run/nscd", "").await;
        }
        let server = |last| NameServer::on_port_53(Ipv4Addr::new(127, 0, 0, last));
        let machine = Self {
            servers: [server(11).await, server(12).await],
            etc: TempDir::new().unwrap(),
        };
        machine.reset().await;
        for (name, _) in FILES {
            let ours = machine.etc.path().join(name);
            run_tool(&format!("mount --bind {} /etc/{name}", ours.display()), "").await;
        }
        machine
    }

    pub async fn reset(&self) {
        FILES.iter().for_each(|(name, text)| self.write(name, text));
        self.servers.iter().for_each(|server| server.load(""));
        self.set_host_name("machine").await;
    }

    pub async fn set_host_name(&self, name: &str) {
        run_tool(&format!("hostname {name}"), "").await;
    }

    /// Replaces a file of /etc.
    pub fn write(&self, name: &str, text: &str) {
        fs::write(self.etc.path().join(name), format!("{text}\n")).unwrap();
    }
}
