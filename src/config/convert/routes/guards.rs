//! Who may use a route: by address, by password, by an auth server's word, and from which origins.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::{Level, Reader, headers, set};
use crate::config::convert::backend_address::is_https;
use crate::config::error::{Problem, Result, ensure};
use crate::config::file::{self, Short, Texts};
use crate::config::scope::Scope;
use crate::config::value::{
    self, authority, boolean, duration, duration_or_zero, header_value, network, token,
};
use crate::config::yaml::At;
use crate::config::{
    Auth, BasicAuth, Cors, ForwardAuth, Networks, Route, Secret, fold_header_byte, source,
};
use crate::template::Phase;

/// How the hashes that can be verified begin, apart from SHA-crypt's.
const SCHEMES: [&str; 6] = ["$2y$", "$2b$", "$2a$", "$apr1$", "$1$", "{SHA}"];
/// Where Authelia, oauth2-proxy, authentik and others name the user.
const USER_HEADERS: [&str; 5] = [
    "remote-user",
    "x-auth-request-user",
    "x-authentik-username",
    "x-forwarded-user",
    "x-user",
];

/// The value of `allow`, or of `deny`, which may also be `none`.
pub fn networks(key: Texts, has_none: bool, scope: &Scope) -> Result<Option<Arc<Networks>>> {
    let lists = scope.each(key, |text| match text {
        "all" => Ok(Networks::everyone().iter().collect()),
        "none" if has_none => Ok(Vec::new()),
        _ => network(text).map(|network| vec![network]),
    })?;
    Ok(lists.map(|lists| Arc::new(lists.into_iter().flatten().collect())))
}

impl Reader<'_> {
    pub(super) fn access(&self, allow: Texts, deny: Texts, level: &mut Level) -> Result<()> {
        let everyone = Networks::everyone();
        let (allow, deny) = (
            networks(allow, false, self.scope)?,
            networks(deny, true, self.scope)?,
        );
        if allow.is_some() || deny.as_ref().is_some_and(|it| it.is_empty()) {
            level.access_written_at = level.route.place.clone();
        }
        let access = &mut level.route.access;
        let mut denied: Vec<_> = access.deny.iter().flat_map(|it| it.iter()).collect();
        match &deny {
            Some(none) if none.is_empty() => {
                denied.clear();
                access.allow = level.allow_as_written.clone();
            }
            // A child's `allow` says who gets in, so an inherited `deny: all` has done its job.
            _ if allow.is_some() => denied.retain(|network| network.prefix_len() > 0),
            // Likewise, a child's `deny` takes back what its parent allows inside those networks.
            Some(own) => access.allow = access.allow.take().map(|it| it.outside(own).into()),
            None => return Ok(()),
        }
        denied.extend(deny.iter().flat_map(|it| it.iter()));
        access.deny = (!denied.is_empty()).then(|| Arc::new(denied.into_iter().collect()));
        if let Some(allow) = allow {
            access.allow = Some(allow).filter(|it| **it != everyone);
            level.allow_as_written = access.allow.clone();
        }
        Ok(())
    }

    pub(super) fn auth(&self, key: Short<file::Auth>, level: &mut Level) -> Result<()> {
        let auth = self.section(key, |At { value, spot }| {
            let file::Auth { basic, forward } = value;
            match (basic.0, forward.0) {
                (Some(basic), None) => self.basic(basic).map(Arc::new).map(Auth::Basic),
                (None, Some(forward)) => self
                    .forward(forward, level)
                    .map(Arc::new)
                    .map(Auth::Forward),
                _ => Err(Problem::new("give one of `basic` and `forward`").at(spot)),
            }
        })?;
        if auth.is_some() {
            level.auth_written_at = level.route.place.clone();
        }
        set(&mut level.route.auth, auth);
        Ok(())
    }

    fn basic(&self, At { value, spot }: At<file::BasicAuth>) -> Result<BasicAuth> {
        let file::BasicAuth { file, realm } = value;
        let scope = self.scope;
        let users = scope.read(&file.required("file", spot)?, |name| {
            let (path, mut read) = (scope.input(name)?, self.password_files.borrow_mut());
            if let Some(users) = read.get(&path) {
                return Ok(Arc::clone(users));
            }
            let users = Arc::new(users(&source::read_named_text(&path)?, scope));
            Ok(Arc::clone(read.entry(path).or_insert(users)))
        })?;
        let realm = scope.or(&realm, "Restricted", |text| {
            ensure(!text.contains(['"', '\\']), "a realm has no `\"` or `\\`")
                .and(header_value(text))
        })?;
        Ok(BasicAuth { realm, users })
    }

    fn forward(
        &self,
        At { value, spot }: At<file::ForwardAuth>,
        level: &Level,
    ) -> Result<ForwardAuth> {
        #[rustfmt::skip]
        let file::ForwardAuth {
            pool, path, request_headers, copy_headers, user_header, login, timeout, cache,
        } = value;
        let scope = self.scope;
        let copied = copy_headers
            .iter()
            .map(|it| scope.read(it, headers::copyable));
        Ok(ForwardAuth {
            pool: self.pool(&pool.required("pool", spot)?)?,
            path: self.target(&path, level)?.unwrap_or("/".into()),
            request_headers: self.header_edits(request_headers, Phase::Request, level)?,
            copy_headers: copied.collect::<Result<_>>()?,
            user_headers: match scope.optional(&user_header, token)? {
                Some(name) => vec![name],
                None => USER_HEADERS.map(Into::into).into(),
            },
            login: self.location(&login, Phase::Request, level)?,
            timeout: scope.or(&timeout, "5s", duration)?,
            cache: Some(scope.or(&cache, "0s", duration_or_zero)?).filter(|it| !it.is_zero()),
        })
    }
}

/// A backend cannot tell by which route a request came. So a header that it gets from an auth
/// server on one route is taken off the client's request on all the others.
pub fn distrust_copied_headers(routes: &mut [Route]) {
    // Removing a name with `-` also removes its other spellings.
    let dashed =
        |name: &String| -> String { name.bytes().map(fold_header_byte).map(char::from).collect() };
    let mut by_pool: HashMap<usize, BTreeSet<String>> = HashMap::new();
    for route in routes.iter() {
        let names = route.copied_headers().iter().map(dashed);
        // These two are the client's to send wherever no auth server replaces them.
        let names = names.filter(|name| name != "authorization" && name != "cookie");
        (route.action.pools())
            .for_each(|pool| by_pool.entry(pool).or_default().extend(names.clone()));
    }
    for route in routes {
        let names = route
            .action
            .pools()
            .filter_map(|pool| by_pool.get(&pool))
            .flatten();
        let is_own = |name: &str| route.copied_headers().iter().any(|it| dashed(it) == name);
        let others: Vec<_> = names.filter(|name| !is_own(name)).cloned().collect();
        route.request_headers.remove.extend(others);
    }
}

/// One bad line keeps one user out, and not everyone. The first line for a name counts.
fn users(text: &str, scope: &Scope) -> HashMap<String, Secret> {
    let mut users = HashMap::new();
    for (line, number) in text.lines().map(str::trim).zip(1..) {
        let mut fields = line.split(':');
        match (fields.next(), fields.next()) {
            _ if line.is_empty() || line.starts_with('#') => {}
            (Some(name), Some(hash)) if can_be_verified(hash) => {
                users.entry(name.into()).or_insert(Secret::new(hash));
            }
            _ => {
                let cause = format!(
                    "line {number} of this file has no hash of a known kind, and lets nobody in"
                );
                scope.warn_here(Problem::new(cause).help("make a hash with `htpasswd -B`"));
            }
        }
    }
    if users.is_empty() {
        scope.warn_here(Problem::new(
            "this file has no users, so nobody can sign in",
        ));
    }
    users
}

fn can_be_verified(hash: &str) -> bool {
    match hash.get(..3) {
        // The verifier takes only some characters in a salt.
        Some("$5$" | "$6$") => sha_crypt::PasswordHashRef::new(hash).is_ok(),
        _ => SCHEMES.iter().any(|it| hash.starts_with(it)),
    }
}

pub fn cors(At { value, spot }: At<file::Cors>, scope: &Scope) -> Result<Arc<Cors>> {
    let file::Cors {
        origins,
        methods,
        headers,
        expose,
        credentials,
        max_age,
    } = value;
    let listed = |key, read: fn(&str) -> Result<String>| -> Result<_> {
        Ok(scope.each(key, read)?.map(|all| all.join(", ")))
    };
    let origins = scope.each(origins, origin)?;
    let cors = Cors {
        origins: file::Optional(origins).required("origins", spot)?,
        methods: listed(methods, value::method)?.filter(|it| it != "*"),
        headers: listed(headers, token)?.filter(|it| it != "*"),
        expose: listed(expose, token)?,
        credentials: scope.or(&credentials, "false", boolean)?,
        max_age: scope.or(&max_age, "10m", duration_or_zero)?,
    };
    if cors.credentials && cors.origins.iter().any(|it| it == "*") {
        credentials.forbid("with `*`, any site could act as its visitor; list the origins")?;
    }
    Ok(Arc::new(cors))
}

/// As browsers send it: in lower case, and without the scheme's own port.
fn origin(text: &str) -> Result<String> {
    if text == "*" {
        return Ok(text.into());
    }
    let text = text.trim_end_matches('/').to_ascii_lowercase();
    let refused = || Problem::new("expected an origin, like `https://app.example.com`, or `*`");
    let (scheme, rest) = text.split_once("://").ok_or_else(refused)?;
    let name = rest.strip_prefix("*.").unwrap_or(rest);
    let (_, port) = token(scheme).and(authority(name)).map_err(|_| refused())?;
    Ok(match (is_https(scheme), port, text.rsplit_once(':')) {
        (Ok(true), Some(443), Some((short, _))) | (Ok(false), Some(80), Some((short, _))) => {
            short.into()
        }
        _ => text,
    })
}
