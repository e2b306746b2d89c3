//! What the handshake for a request's host would be.

use std::sync::Arc;

use super::Tls;
use crate::config::{Listener, name_covers};
use crate::tls::Certificates;

/// `None` for a plain listener. What ACME has obtained is not known here.
pub fn tls(listener: &Listener, host: &str) -> Option<Tls> {
    let settings = listener.tls.as_ref()?;
    let ordered = settings
        .acme
        .iter()
        .flat_map(|it| &it.names)
        .filter(|it| name_covers(it, host));
    let acme = ordered.min_by_key(|it| it.starts_with('*')).cloned();
    let files = Certificates::new(settings, Arc::default()).candidates(Some(host));
    let file = files
        .first()
        .map(|it| &it.settings)
        .filter(|it| it.covers(host) || acme.is_none());
    let policy = &settings.clients.policies[settings.clients.index_for(host.as_bytes())];
    Some(Tls {
        covers_host: acme.is_some() || file.is_some_and(|it| it.covers(host)),
        certificate: file.map(|it| it.path.display().to_string()),
        acme,
        client_auth: policy.as_ref().map_or("none", |it| {
            if it.is_required {
                "required"
            } else {
                "optional"
            }
        }),
        http3: listener.http3.is_some(),
    })
}
