//! Many forms of hosts file, resolv.conf and zone, on each of which Cirque must agree with `getent`.

use std::collections::BTreeSet;
use std::net::IpAddr;

use tokio::process::Command;

use super::setting::{addresses, addresses_of};
use crate::harness::*;

/// `app` is another host in each domain.
const DOMAINS: &str = "
    app A 127.0.1.1
    app.one.test A 127.0.1.2
    app.two.test A 127.0.1.3
    db.two.test A 127.0.1.4
    api.example.test A 127.0.1.5
    api.example.test.one.test A 127.0.1.6
    lone.example.test A 127.0.1.7
    db.prod.one.test A 127.0.1.8
    my_app.one_net.test A 127.0.1.9";

#[derive(Debug, Default)]
struct Form<'a> {
    /// Those of /etc that are not as [`Machine::reset`] leaves them, but for resolv.conf.
    files: &'a [(&'a str, &'a str)],
    /// For the `nameserver` lines of resolv.conf, and for `dns_servers`. By default, the first.
    servers: Option<&'a [&'a str]>,
    /// The rest of resolv.conf.
    settings: &'a str,
    zones: &'a [&'a str],
    environment: &'a [(&'a str, &'a str)],
    host_name: Option<&'a str>,
    /// Each name, with the addresses that it should have.
    names: &'a [(&'a str, &'a str)],
}

impl Form<'_> {
    /// With the system's resolver, and with the same servers in `dns_servers` alone.
    async fn holds(&self, machine: &Machine) {
        self.holds_for_the_system(machine).await;
        self.holds_with_dns_servers(machine).await;
    }

    async fn holds_for_the_system(&self, machine: &Machine) {
        self.set_up(machine, self.servers()).await;
        for (name, expected) in self.names {
            let found = self.getent(name).await;
            assert_eq!(found, addresses(expected), "getent {name}: {self:#?}");
        }
        self.assert_resolved(self.config()).await;
    }

    async fn holds_with_dns_servers(&self, machine: &Machine) {
        self.set_up(machine, &[]).await;
        let setting = format!("dns_servers: [{}]", self.servers().join(", "));
        self.assert_resolved(self.config().top(setting)).await;
    }

    fn servers(&self) -> &[&str] {
        self.servers.unwrap_or(&["127.0.0.11"])
    }

    async fn set_up(&self, machine: &Machine, servers: &[&str]) {
        machine.reset().await;
        let lines: String = servers
            .iter()
            .map(|ip| format!("nameserver {ip}\n"))
            .collect();
        machine.write("resolv.conf", &(lines + self.settings));
        for (name, text) in self.files {
            machine.write(name, text);
        }
        for (server, zone) in machine.servers.iter().zip(self.zones) {
            server.load(zone);
        }
        if let Some(name) = self.host_name {
            machine.set_host_name(name).await;
        }
    }

    async fn getent(&self, name: &str) -> BTreeSet<IpAddr> {
        let mut getent = Command::new("getent");
        getent.args(["ahosts", name]).kill_on_drop(true);
        getent.envs(self.environment.iter().copied());
        let output = patiently(getent.output()).await.unwrap();
        let lines = str::from_utf8(&output.stdout).unwrap().lines();
        let first_words = lines.filter_map(|line| line.split(' ').next());
        first_words.map(|word| word.parse().unwrap()).collect()
    }

    fn config(&self) -> Config {
        let backends = self.names.iter().enumerate();
        let backends =
            backends.map(|(at, (name, _))| format!("{{name: n{at}, address: '{name}:81'}}"));
        Config::of(Lane::Express, backends)
    }

    async fn assert_resolved(&self, config: Config) {
        let variables = self.environment.iter();
        let launch = variables.fold(Launch::run(&config), |it, (key, value)| it.env(key, value));
        let cirque = Cirque::ready(launch.spawn()).await;
        for (at, (name, expected)) in self.names.iter().enumerate() {
            let failure = format!("cannot resolve {},", name.to_lowercase());
            let found = async || addresses_of(&cirque, &format!("n{at}")).await;
            let has_failed = || !cirque.stderr.matching(&failure).is_empty();
            eventually(async || has_failed() || !found().await.is_empty()).await;
            assert_eq!(
                found().await,
                addresses(expected),
                "{name}: {self:#?}\n{config}"
            );
        }
    }
}

#[apply(on_its_own_machine)]
async fn the_hosts_file_is_read_as_other_programs_read_it(machine: &Machine) {
    let hosts = "# 127.0.1.99 commented
127.0.1.1 my_app _leading trailing_ web.1
127.0.1.2\tcanonical.test\talias   other # remark
  127.0.1.3 MiXed.Test
127.0.1.4 twice
127.0.1.5 twice twice
127.0.1.4 twice
127.0.1.6 both
::1 both six
127.0.1.300 bad
127.0.1.7
127.0.1.8 dos\r
127.0.1.9 tight#remark
127.0.1.10 caf\u{e9} beside
127.0.1.11 rooted.test.
127.0.1.12 shadowed
127.0.1.13 localhost
127.0.1.14 short.one.test";
    let form = Form {
        files: &[("hosts", hosts)],
        settings: "search one.test",
        zones: &["shadowed A 127.0.2.1\nshadowed AAAA ::1\nbad A 127.0.2.2"],
        names: &[
            ("commented", ""),
            ("my_app", "127.0.1.1"),
            ("_leading", "127.0.1.1"),
            ("trailing_", "127.0.1.1"),
            ("web.1", "127.0.1.1"),
            ("canonical.test", "127.0.1.2"),
            ("ALIAS", "127.0.1.2"),
            ("other", "127.0.1.2"),
            ("remark", ""),
            ("mixed.test", "127.0.1.3"),
            ("twice", "127.0.1.4 127.0.1.5"),
            ("both", "127.0.1.6 ::1"),
            ("six", "::1"),
            ("bad", "127.0.2.2"),
            ("dos", "127.0.1.8"),
            ("tight", "127.0.1.9"),
            ("beside", "127.0.1.10"),
            ("rooted.test.", "127.0.1.11"),
            ("shadowed", "127.0.1.12"),
            ("localhost", "127.0.1.13"),
            ("short", ""),
        ],
        ..Form::default()
    };
    form.holds(machine).await;
}

#[apply(on_its_own_machine)]
async fn records_are_read_as_other_programs_read_them(machine: &Machine) {
    let too_many_for_udp: Vec<_> = (1..=60).map(|last| format!("127.0.2.{last}")).collect();
    let mut zone = String::from(
        "my_app A 127.0.1.1
        _app.a_b.test A 127.0.1.2
        both.test A 127.0.1.3
        both.test AAAA ::1
        six.test AAAA ::1
        alias.test CNAME next.test
        next.test CNAME both.test
        twice.test A 127.0.1.4
        twice.test A 127.0.1.4
        half.test A 127.0.1.5
        half.test AAAA SERVFAIL
        broken.test * SERVFAIL
        app.svc.cluster.local A 127.0.1.6",
    );
    zone.extend(
        too_many_for_udp
            .iter()
            .map(|ip| format!("\nmany.test A {ip}")),
    );
    let form = Form {
        zones: &[&zone],
        names: &[
            ("my_app", "127.0.1.1"),
            ("_app.a_b.test", "127.0.1.2"),
            ("Both.Test", "127.0.1.3 ::1"),
            ("six.test", "::1"),
            ("alias.test", "127.0.1.3 ::1"),
            ("twice.test", "127.0.1.4"),
            ("half.test", "127.0.1.5"),
            ("broken.test", ""),
            ("absent.test", ""),
            ("app.svc.cluster.local", "127.0.1.6"),
            ("many.test", &too_many_for_udp.join(" ")),
        ],
        ..Form::default()
    };
    form.holds(machine).await;
}

#[apply(on_its_own_machine)]
async fn the_search_list_is_followed_as_other_programs_follow_it(machine: &Machine) {
    let form = |settings, names| Form {
        settings,
        zones: &[DOMAINS],
        names,
        ..Form::default()
    };
    let by_default = [
        ("app", "127.0.1.2"),
        ("app.", "127.0.1.1"),
        ("db", "127.0.1.4"),
        ("db.", ""),
        ("db.prod", "127.0.1.8"),
        ("api.example.test", "127.0.1.5"),
    ];
    let as_in_kubernetes = [
        ("api.example.test.", "127.0.1.5"),
        ("api.example.test", "127.0.1.6"),
        ("lone.example.test", "127.0.1.7"),
    ];
    let [as_written, in_one, in_two] =
        ["127.0.1.1", "127.0.1.2", "127.0.1.3"].map(|ip| [("app", ip)]);
    for form in [
        form("search one.test two.test", &by_default[..]),
        form(
            "search one.test two.test\noptions ndots:5",
            &as_in_kubernetes,
        ),
        form("search one.test\noptions ndots:0", &as_written),
        form("search one.test\nsearch two.test", &in_two),
        form("search one.test\ndomain two.test", &in_two),
        form("domain two.test\nsearch one.test", &in_one),
        form("search\ttwo.test.  one.test.", &in_two),
        form("search . one.test", &as_written),
        form("search one_net.test", &[("my_app", "127.0.1.9")]),
        form(
            "; a\n# b\nnonsense\noptions novel edns0\nsearch one.test",
            &in_one,
        ),
        Form {
            environment: &[("LOCALDOMAIN", "two.test")],
            ..form("search one.test", &in_two)
        },
        Form {
            environment: &[("RES_OPTIONS", "ndots:0")],
            ..form("search one.test\noptions ndots:5", &as_written)
        },
        Form {
            host_name: Some("machine.two.test"),
            ..form("", &in_two)
        },
    ] {
        form.holds(machine).await;
    }
}

#[apply(on_its_own_machine)]
async fn a_domain_that_fails_is_passed_over_as_other_programs_pass_it(machine: &Machine) {
    for (fault, address) in [("SERVFAIL", "127.0.1.3"), ("SILENT", "127.0.1.1")] {
        let form = Form {
            settings: "search down.test two.test\noptions timeout:2",
            zones: &[&format!("app.down.test * {fault}{DOMAINS}")],
            names: &[("app", address)],
            ..Form::default()
        };
        form.holds(machine).await;
    }
}

#[apply(on_its_own_machine)]
async fn name_servers_are_asked_in_order(machine: &Machine) {
    let (both, second) = (["127.0.0.11", "127.0.0.12"], "app.test A 127.0.1.2");
    for (servers, settings, zones, address) in [
        (
            both,
            "",
            ["* * SLOW\napp.test A 127.0.1.1", ""],
            "127.0.1.1",
        ),
        (
            both,
            "",
            ["* * SLOW\napp.test A 127.0.1.1", second],
            "127.0.1.1",
        ),
        (both, "", ["* * SLOW", second], ""),
        (both, "", ["* * SERVFAIL", second], "127.0.1.2"),
        (both, "", ["* * REFUSED", second], "127.0.1.2"),
        (
            both,
            "options timeout:2",
            ["* * SILENT", second],
            "127.0.1.2",
        ),
        (["127.0.0.13", "127.0.0.12"], "", ["", second], "127.0.1.2"),
    ] {
        let form = Form {
            servers: Some(&servers),
            settings,
            zones: &zones,
            names: &[("app.test", address)],
            ..Form::default()
        };
        form.holds(machine).await;
    }
}

#[apply(on_its_own_machine)]
async fn the_system_decides_which_sources_count(machine: &Machine) {
    let hosts = ("hosts", "127.0.1.1 app\n127.0.1.2 app listed");
    for (file, names) in [
        (
            ("nsswitch.conf", "hosts: dns files"),
            [("app", "127.0.2.1"), ("listed", "127.0.1.2")],
        ),
        (
            ("nsswitch.conf", "hosts: files"),
            [("app", "127.0.1.1 127.0.1.2"), ("served", "")],
        ),
        (
            ("nsswitch.conf", "hosts: dns [NOTFOUND=return] files"),
            [("served", "127.0.2.2"), ("listed", "")],
        ),
        (
            ("host.conf", "multi off"),
            [("app", "127.0.1.1"), ("app.", "127.0.2.1")],
        ),
    ] {
        let form = Form {
            files: &[hosts, file],
            zones: &["app A 127.0.2.1\nserved A 127.0.2.2"],
            names: &names,
            ..Form::default()
        };
        form.holds_for_the_system(machine).await;
    }
}

#[apply(on_its_own_machine)]
async fn dns_servers_come_after_the_hosts_file_and_in_place_of_the_systems(machine: &Machine) {
    let form = Form {
        files: &[
            ("hosts", "127.0.1.1 listed"),
            ("nsswitch.conf", "hosts: dns"),
        ],
        settings: "nameserver 127.0.0.12\ndomain two.test\nsearch one.test",
        zones: &[DOMAINS, "listed A 127.0.2.1\napp A 127.0.2.2"],
        names: &[
            ("listed", "127.0.1.1"),
            ("listed.", "127.0.1.1"),
            ("app", "127.0.1.2"),
            ("db", "127.0.1.4"),
        ],
        ..Form::default()
    };
    form.holds_with_dns_servers(machine).await;
    assert_eq!(machine.servers[1].questions(), 0);
}

#[apply(on_its_own_machine)]
async fn localhost_is_loopback_even_where_the_machine_does_not_say_so(machine: &Machine) {
    let loopback = "127.0.0.1 ::1";
    let form = Form {
        names: &[
            ("localhost", loopback),
            ("localhost.", loopback),
            ("app.localhost", loopback),
        ],
        ..Form::default()
    };
    form.assert_resolved(form.config()).await;
    form.holds_with_dns_servers(machine).await;
}
