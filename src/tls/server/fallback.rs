//! OpenSSL, for the clients and keys that rustls cannot serve.
//!
//! Its sessions belong to a context, and it resumes them under any server name and however old the
//! client's certificate is. So each name has a context of its own, which is dropped in time.

use std::io;
use std::num::NonZero;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use lru::LruCache;
use openssl::error::ErrorStack;
use openssl::ssl::{
    AlpnError, Ssl, SslAcceptor, SslContext, SslMethod, SslMode, SslOptions, SslVerifyMode,
    SslVersion,
};
use openssl::x509::X509;
use parking_lot::Mutex;
use tokio_openssl::SslStream;

use super::hello::protocols_in;
use super::tickets::LIFETIME;
use super::{Protocols, Served};
use crate::config::{ClientPolicy, ServerTls, Validity};
use crate::tls::{IGNORE_UNEXPECTED_EOF, store_of};
use crate::unix_time;
use crate::wire::BufSocket;

const NAMES: NonZero<usize> = NonZero::new(64).unwrap();
const SESSION_IDS_FOR_EACH_NAME: i32 = 256;

/// For one policy on client certificates.
pub struct Fallback {
    allows_tls12: bool,
    /// Of TLS 1.2 and of TLS 1.3, joined by colons. Empty for the usual ones.
    ciphers: [String; 2],
    /// The authorities, and whether a client must show a certificate.
    clients: Option<(Vec<X509>, bool)>,
    protocols: Protocols,
    contexts: Mutex<LruCache<String, Arc<Context>>>,
}

struct Context {
    context: SslContext,
    /// When its first client certificate expires, or its sessions have had their lifetime.
    deadline: AtomicU64,
}

impl Fallback {
    pub fn new(
        settings: &ServerTls,
        policy: Option<&ClientPolicy>,
        protocols: Protocols,
    ) -> Result<Self, ErrorStack> {
        let ciphers = [
            Vec::from_iter(settings.ciphers_of_tls12()),
            Vec::from_iter(settings.ciphers_of_tls13()),
        ];
        let clients =
            |it: &ClientPolicy| X509::stack_from_pem(&it.ca).map(|all| (all, it.is_required));
        let fallback = Self {
            allows_tls12: settings.allows_tls12,
            ciphers: ciphers.map(|names| names.join(":")),
            clients: policy.map(clients).transpose()?,
            protocols,
            contexts: LruCache::new(NAMES).into(),
        };
        fallback.context_for("").map(|_| fallback)
    }

    /// Whether OpenSSL takes its key.
    pub fn check(&self, served: &Arc<Served>) -> Result<(), ErrorStack> {
        offering(&self.context_for("")?.context, std::slice::from_ref(served)).map(drop)
    }

    pub async fn accept(
        &self,
        name: Option<&str>,
        candidates: &[Arc<Served>],
        socket: BufSocket,
    ) -> io::Result<SslStream<BufSocket>> {
        let Context { context, deadline } = &*self.context_for(name.unwrap_or_default())?;
        let mut stream = SslStream::new(offering(context, candidates)?, socket)?;
        Pin::new(&mut stream)
            .accept()
            .await
            .map_err(io::Error::other)?;
        for link in stream.ssl().verified_chain().into_iter().flatten() {
            deadline.fetch_min(unix_time::of(Validity::of(link)?.expires), Relaxed);
        }
        Ok(stream)
    }

    fn context_for(&self, name: &str) -> Result<Arc<Context>, ErrorStack> {
        // Held throughout, or two handshakes would each make one, and one's session would be lost.
        let (mut contexts, now) = (self.contexts.lock(), unix_time::now());
        if let Some(kept) = contexts
            .get(name)
            .filter(|it| it.deadline.load(Relaxed) > now)
        {
            return Ok(Arc::clone(kept));
        }
        let new = Arc::new(Context {
            context: self.build()?,
            deadline: (now + LIFETIME).into(),
        });
        contexts.put(name.into(), Arc::clone(&new));
        Ok(new)
    }

    fn build(&self) -> Result<SslContext, ErrorStack> {
        let mut builder = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls_server())?;
        builder.set_options(IGNORE_UNEXPECTED_EOF | SslOptions::NO_RENEGOTIATION);
        builder.set_session_id_context(b"cirque")?;
        builder.set_session_cache_size(SESSION_IDS_FOR_EACH_NAME);
        builder.set_num_tickets(1)?;
        // The chain is the file's. OpenSSL would look for another in every handshake.
        builder.set_mode(SslMode::NO_AUTO_CHAIN);
        if !self.allows_tls12 {
            builder.set_min_proto_version(Some(SslVersion::TLS1_3))?;
        }
        let [of_tls12, of_tls13] = self
            .ciphers
            .each_ref()
            .map(|it| Some(it).filter(|it| !it.is_empty()));
        of_tls12
            .map(|names| builder.set_cipher_list(names))
            .transpose()?;
        of_tls13
            .map(|names| builder.set_ciphersuites(names))
            .transpose()?;
        if of_tls12.or(of_tls13).is_some() {
            builder.set_options(SslOptions::CIPHER_SERVER_PREFERENCE);
        }
        let own = self.protocols.clone();
        builder.set_alpn_select_callback(move |_, offered| {
            let theirs = |wanted: &[u8]| protocols_in(offered).find(|it| *it == wanted);
            let chosen = own.first_where(|it| theirs(it).is_some());
            chosen.and_then(theirs).ok_or(AlpnError::NOACK)
        });
        if let Some((authorities, is_required)) = &self.clients {
            builder.set_verify_cert_store(store_of(authorities)?.build())?;
            authorities
                .iter()
                .try_for_each(|it| builder.add_client_ca(it))?;
            builder.set_verify(match is_required {
                true => SslVerifyMode::PEER | SslVerifyMode::FAIL_IF_NO_PEER_CERT,
                false => SslVerifyMode::PEER,
            });
        }
        Ok(builder.build().into_context())
    }
}

/// OpenSSL holds one certificate for each type of key, and picks one that the client supports.
fn offering(context: &SslContext, candidates: &[Arc<Served>]) -> Result<Ssl, ErrorStack> {
    let (mut ssl, mut types) = (Ssl::new(context)?, Vec::new());
    for candidate in candidates {
        let credentials = candidate.credentials()?;
        if !types.contains(&credentials.key.id()) {
            types.push(credentials.key.id());
            ssl.set_certificate(&credentials.leaf)?;
            ssl.set_private_key(&credentials.key)?;
            (credentials.chain.iter()).try_for_each(|link| ssl.add_chain_cert(link.clone()))?;
        }
    }
    Ok(ssl)
}
