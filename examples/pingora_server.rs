//! Cirque's balancer in a stock Pingora server.
//!
//! ```sh
//! cargo run --example pingora_server
//! ```

use std::env;
use std::error::Error;

use cirque::Balancer;
use pingora::proxy::http_proxy_service;
use pingora::server::Server;
use pingora::services::background::background_service;

pub fn main() -> Result<(), Box<dyn Error>> {
    env_logger::init();
    let config = env::var("CONFIG").unwrap_or("examples/pingora_server.yaml".into());
    let listen = env::var("LISTEN").unwrap_or("127.0.0.1:8080".into());
    let (balancer, service) = Balancer::load(config).inspect_err(|error| eprintln!("{error}"))?;

    let mut server = Server::new(None)?;
    server.bootstrap();
    let mut proxy = http_proxy_service(&server.configuration, balancer);
    proxy.add_tcp(&listen);

    // The proxy listens only once every backend has been probed.
    let background = server.add_service(background_service("cirque", service));
    server.add_service(proxy).add_dependency(background);
    server.run_forever()
}
