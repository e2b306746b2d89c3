//! TLS for listeners, for pools and for Redis.
//!
//! Pingora's own settings for TLS are not used: they are fixed when a listener starts, and skip
//! verification for a backend that is given by IP address.

mod client;
mod roots;
mod server;

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use openssl::error::ErrorStack;
use openssl::pkey::{PKey, Private};
use openssl::ssl::{SslContextBuilder, SslOptions};
use openssl::x509::X509;
use openssl::x509::store::X509StoreBuilder;
use openssl::x509::verify::X509VerifyFlags;

pub use self::client::Client;
pub use self::server::{
    ACME_PROTOCOL, AppliedPolicy, Certificates, HANDSHAKE_RECORD, Handshake, Hello, Issued,
    Negotiated, Quic, Served, Server, TicketSeed, answer_challenge,
};
use self::server::{Protocols, Sessions};
use crate::config::{self, ClientTls, Config, Identity, ServerTls};

/// `SSL_OP_IGNORE_UNEXPECTED_EOF`. Many peers close without an alert, and HTTP's own framing shows
/// whether anything was cut off.
const IGNORE_UNEXPECTED_EOF: SslOptions = SslOptions::from_bits_retain(1 << 7);

#[derive(Clone, Default)]
pub struct Contexts {
    /// In the order of [`Config::listeners`].
    listeners: Vec<Option<Arc<Server>>>,
    /// The same, for connections whose TLS ends in front of a TCP pool.
    tcp_listeners: Vec<Option<Arc<Server>>>,
    pub admin: Option<Arc<Server>>,
    clients: HashMap<ClientTls, Arc<Client>>,
    pub lasting: Lasting,
}

/// What each configuration takes over from the one before.
#[derive(Clone, Default)]
pub struct Lasting {
    pub issued: Arc<Issued>,
    sessions: Arc<Sessions>,
}

impl Lasting {
    pub fn ticket_seed(&self) -> Option<TicketSeed> {
        self.sessions.current_seed(crate::unix_time::now())
    }

    /// So that the tickets of the process before an upgrade still resume.
    pub fn inherit(&self, seed: Option<TicketSeed>) {
        *self.sessions.seed.lock() = seed;
    }
}

impl Contexts {
    /// Keeps those of `old` whose settings are unchanged, and so their connections to backends.
    pub fn build(config: &Config, old: &Self) -> io::Result<Self> {
        let mut new = Self {
            lasting: old.lasting.clone(),
            ..Self::default()
        };
        let server = |new: &Self, settings: &ServerTls, protocols| {
            let mut known = new.servers().chain(old.servers());
            match known.find(|it| it.is_for(settings, &config.secrets, &protocols)) {
                Some(same) => Ok(Arc::clone(same)),
                None => {
                    Server::new(settings, &config.secrets, protocols, &old.lasting).map(Arc::new)
                }
            }
        };
        for listener in &config.listeners {
            let unusable = |cause| unusable(format_args!("listener {}", listener.address), cause);
            let offering = |new: &Self, protocols: Option<Protocols>| {
                let wanted = listener.tls.as_ref().zip(protocols);
                (wanted
                    .map(|(it, protocols)| server(new, it, protocols))
                    .transpose())
                .map_err(unusable)
            };
            let of_http = offering(&new, listener.serves_http().then(Protocols::http1_and_2))?;
            let tcp = (listener.tcp.as_ref()).filter(|tcp| tcp.routes().any(|it| it.ends_tls));
            let of_tcp = offering(&new, tcp.map(|tcp| Protocols::named(&tcp.alpn)))?;
            new.listeners.push(of_http);
            new.tcp_listeners.push(of_tcp);
        }
        if let Some(settings) = config.admin.as_ref().and_then(|it| it.tls.as_ref()) {
            let built = server(&new, settings, Protocols::http1());
            new.admin = Some(built.map_err(|cause| unusable("the admin API", cause))?);
        }
        for pool in &config.pools {
            if !pool.may_use_tls() || new.client(pool).is_some() {
                continue;
            }
            let unusable = |cause| unusable(format_args!("pool {}", pool.name), reason(cause));
            let client = match old.client(pool) {
                Some(same) => Arc::clone(same),
                None => Arc::new(Client::for_backends(&pool.tls).map_err(unusable)?),
            };
            new.clients.insert(pool.tls.clone(), client);
        }
        Ok(new)
    }

    fn servers(&self) -> impl Iterator<Item = &Arc<Server>> {
        let listeners = self.listeners.iter().chain(&self.tcp_listeners);
        listeners.flatten().chain(&self.admin)
    }

    pub fn listener(&self, index: usize) -> Option<&Arc<Server>> {
        self.listeners.get(index)?.as_ref()
    }

    pub fn tcp_listener(&self, index: usize) -> Option<&Arc<Server>> {
        self.tcp_listeners.get(index)?.as_ref()
    }

    pub fn client(&self, pool: &config::Pool) -> Option<&Arc<Client>> {
        self.clients.get(&pool.tls)
    }
}

fn unusable(whose: impl std::fmt::Display, cause: io::Error) -> io::Error {
    io::Error::other(format!(
        "the TLS settings of {whose} cannot be used: {cause}"
    ))
}

/// OpenSSL's whole message is mostly the names of its own functions and files.
fn reason(cause: ErrorStack) -> io::Error {
    let reason = cause.errors().first().and_then(|error| error.reason());
    io::Error::other(reason.unwrap_or("OpenSSL refuses them"))
}

#[derive(Clone)]
struct Credentials {
    leaf: X509,
    chain: Vec<X509>,
    key: PKey<Private>,
}

impl Credentials {
    fn install(self, context: &mut SslContextBuilder) -> Result<(), ErrorStack> {
        context.set_certificate(&self.leaf)?;
        context.set_private_key(&self.key)?;
        self.chain
            .into_iter()
            .try_for_each(|link| context.add_extra_chain_cert(link))
    }

    fn new(identity: &Identity) -> Result<Self, ErrorStack> {
        Ok(Self {
            leaf: X509::from_pem(&identity.chain)?,
            chain: X509::stack_from_pem(&identity.chain)?
                .into_iter()
                .skip(1)
                .collect(),
            key: PKey::private_key_from_pem(identity.key.expose().as_bytes())?,
        })
    }
}

/// Trusts exactly these certificates, roots or not.
fn store_of(authorities: &[X509]) -> Result<X509StoreBuilder, ErrorStack> {
    let mut store = X509StoreBuilder::new()?;
    store.set_flags(X509VerifyFlags::PARTIAL_CHAIN)?;
    authorities
        .iter()
        .try_for_each(|it| store.add_cert(it.clone()))?;
    Ok(store)
}
