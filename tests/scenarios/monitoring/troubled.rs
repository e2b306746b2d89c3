//! A balancer that has every series that the alerts and the panels ask for.

use crate::acme::setting::*;

pub const TOKEN: &str = "for-prometheus";

/// Its pool `gone` has lost its backend, `listed` has lost its file, and its collector is dead. Of
/// its ACME names one has a certificate and one is refused, and its files are expiring, expired
/// and not yet valid.
pub struct Troubled {
    pub cirque: Cirque,
    pub origin: Origin,
    _dead: Origin,
    _files: [Certificate; 3],
    _authority: StandIn,
}

impl Troubled {
    pub async fn start() -> Self {
        let (origin, dead) = (Origin::start("a"), Origin::dead("b"));
        let (root, authority) = (Certificate::authority(), StandIn::start());
        authority.state().failing = "refused.test";
        let files = [
            root.issue_until(&["expiring.test"], unix_time() + 3600),
            root.issue_until(&["expired.test"], 1),
            root.issue_from(&["early.test"], unix_time() + 3600),
        ];
        let certificates = files
            .each_ref()
            .map(|it| format!("{{{}}}", it.settings()))
            .join(", ");
        let acme = authority.acme("domains: [issued.test, refused.test]");
        let tls = format!("{{certificates: [{certificates}], {acme}}}");
        let free = "address: '127.0.0.1:0'";
        let config = Config::of(Lane::Express, [&origin])
            .pool("gone", [&dead])
            .route("{pool: web}")
            .route("{path: /gone, pool: gone}")
            .top(format!("listeners: [{{{free}}}, {{{free}, tls: {tls}}}]"))
            .top(format!("admin: {{{free}, token: {TOKEN}}}"))
            .top(format!("tracing: {{otlp: 'http://{}'}}", dead.address()))
            .top("include: pool.yaml");
        let launch = Launch::run(config)
            .file(
                "pool.yaml",
                "pools: {listed: {discovery: {file: list.yaml}}}",
            )
            .file("list.yaml", format!("[{origin}]"));
        let cirque = Cirque::ready(launch.spawn()).await;
        std::fs::remove_file(cirque.path("list.yaml")).unwrap();

        let troubled = Self {
            cirque,
            origin,
            _dead: dead,
            _files: files,
            _authority: authority,
        };
        for series in [
            "cirque_acme_certificate_expiry_timestamp_seconds{name=\"issued.test\"",
            "cirque_acme_last_error{",
        ] {
            eventually(async || troubled.metrics().await.contains(series)).await;
        }
        troubled
    }

    pub async fn metrics(&self) -> String {
        let scrape = self.cirque.admin().get("/metrics");
        let page = scrape.header("authorization", &format!("Bearer {TOKEN}"));
        page.await.text()
    }
}
