//! Running one scenario against a stand-in, and against the real server.

use std::env;
use std::path::{Path, PathBuf};

use tokio::process::Command;

use crate::harness::run_tool;

/// Set in the copy of this binary that runs inside the namespaces.
const INSIDE: &str = "CIRQUE_SCENARIO_WITH_REAL_SERVERS";
/// The API server refuses loopback addresses in a slice. Inside, all that begin so are local too.
pub const PRIVATE_NETWORK: &str = "10.244.0";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Server {
    StandIn,
    Real,
}

/// `#[apply(on_both_servers)]` makes the tests `NAME::stand_in` and, ignored, `NAME::real::server`
/// of an `async fn NAME(server: Server)`.
macro_rules! on_both_servers {
    ($(#[$attribute:meta])* async fn $name:ident $parameters:tt $body:block) => {
        $(#[$attribute])*
        async fn $name $parameters $body

        mod $name {
            #[tokio::test]
            async fn stand_in() {
                super::$name($crate::cluster::twins::Server::StandIn).await;
            }

            mod real {
                #[tokio::test]
                #[ignore = "make test-cluster runs it"]
                async fn server() {
                    let scenario = super::super::$name($crate::cluster::twins::Server::Real);
                    let path = concat!(module_path!(), "::server");
                    $crate::cluster::twins::in_namespaces(path, scenario).await;
                }
            }
        }
    };
}

pub(crate) use on_both_servers;

/// A process with threads cannot enter a user namespace, so the test runs again in a new one.
/// Unlike `Machine::run`, this runs an ignored test, and passes on what it prints.
pub async fn in_namespaces(path: &str, scenario: impl Future<Output = ()>) {
    if env::var_os(INSIDE).is_some() {
        run_tool("ip link set lo up", "").await;
        run_tool(&format!("ip address add {PRIVATE_NETWORK}.1/24 dev lo"), "").await;
        return scenario.await;
    }
    let (_crate, test) = path.split_once("::").unwrap();
    let mut command = Command::new("unshare");
    command.args(["--map-root-user", "--net", "--mount"]);
    command.arg(env::current_exe().unwrap());
    command.args(["--ignored", "--nocapture", "--exact", test]);
    let output = command.env(INSIDE, "1").kill_on_drop(true).output().await;
    let output = output.expect("what scripts/setup.sh installs");
    let [said, complaint] = [&output.stdout, &output.stderr].map(|o| String::from_utf8_lossy(o));
    let passed = output.status.success() && said.contains(" 1 passed;");
    assert!(passed, "{said}{complaint}");
    print!("{said}");
}

/// A program that `scripts/setup.sh cluster` has put under `target`.
pub fn installed(program: &str) -> PathBuf {
    let target = Path::new(env!("CARGO_MANIFEST_DIR")).join("target");
    let path = target.join(program);
    assert!(path.exists(), "scripts/setup.sh cluster installs {program}");
    path
}
