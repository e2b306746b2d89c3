//! kube-apiserver on etcd, with no controllers and no nodes.

use std::path::Path;

use crate::cluster::twins::{PRIVATE_NETWORK, installed};
use crate::harness::*;

pub const ADMIN_TOKEN: &str = "the-administrator";

pub struct ApiServer {
    pub port: Port,
    /// Its key signs the tokens too.
    certificate: Certificate,
    process: Option<Process>,
    /// For clients, and for peers.
    etcd_ports: [Port; 2],
    _etcd: Process,
}

impl ApiServer {
    pub fn stopped(certificate: Certificate) -> Self {
        let etcd_ports = [Port::reserve(), Port::reserve()];
        let [clients, peers] = etcd_ports.each_ref().map(|port| port.address);
        let etcd = Launch::command("--data-dir=data")
            .program(Path::new("etcd"))
            .arguments(format!("--listen-client-urls=http://{clients}"))
            .arguments(format!("--advertise-client-urls=http://{clients}"))
            .arguments(format!("--listen-peer-urls=http://{peers}"));
        Self {
            port: Port::reserve(),
            certificate,
            process: None,
            etcd_ports,
            _etcd: etcd.spawn(),
        }
    }

    pub fn start(&mut self) {
        let (cert, key) = (self.certificate.cert_file(), self.certificate.key_file());
        let (port, etcd) = (self.port.address.port(), self.etcd_ports[0].address);
        let launch = Launch::command(format!("--etcd-servers=http://{etcd}"))
            .program(&installed("kubernetes/bin/kube-apiserver"))
            .arguments(format!("--bind-address=127.0.0.1 --secure-port={port}"))
            .arguments(format!("--advertise-address={PRIVATE_NETWORK}.1"))
            .arguments("--endpoint-reconciler-type=none --service-cluster-ip-range=10.96.0.0/24")
            .arguments(format!("--tls-cert-file={cert}"))
            .arguments(format!("--tls-private-key-file={key}"))
            .arguments("--authorization-mode=RBAC --token-auth-file=tokens")
            .arguments("--service-account-issuer=https://kubernetes.default.svc")
            .arguments(format!("--service-account-key-file={cert}"))
            .arguments(format!("--service-account-signing-key-file={key}"))
            .file("tokens", format!("{ADMIN_TOKEN},admin,1,system:masters\n"));
        self.process = Some(launch.spawn());
    }

    pub fn stop(&mut self) {
        self.process = None;
    }
}
