//! An authority for what Pebble 2.4 lacks: ARI, profiles, short lives, and faults on demand.
//!
//! It checks no signature and no nonce, but an order is only for the account that placed it.

use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64URL, Engine};
use http::Response;
use openssl::asn1::{Asn1Object, Asn1OctetString, Asn1Time};
use openssl::bn::BigNum;
use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::pkey::PKey;
use openssl::sha::sha256;
use openssl::x509::extension::SubjectAlternativeName;
use openssl::x509::{X509, X509Extension, X509Req};
use parking_lot::{Mutex, MutexGuard};
use serde_json::{Value, json};

use super::{Authority, Body, Certificate, Client, Hello, Origin, Received};
use super::{eventually, full, unix_time};

const AUTHORITY_KEY_ID: [u8; 20] = [0xfb; 20];
const CHALLENGES: [&str; 3] = ["http-01", "tls-alpn-01", "dns-01"];

pub struct StandIn {
    server: Origin,
    state: Arc<Mutex<State>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// The client says that a challenge can be checked.
    Challenge,
    /// The client fetches the certificate that has been issued.
    Download,
}

/// Its ranges are seconds from when a certificate is issued.
pub struct State {
    pub validity: Range<i64>,
    /// With one, it offers ARI.
    pub window: Option<Range<i64>>,
    /// Where it fetches HTTP-01 answers. With none, a challenge passes unchecked.
    pub reaches: Option<SocketAddr>,
    /// A name whose challenges fail with [`StandIn::COMPLAINT`].
    pub failing: &'static str,
    /// A name whose orders get 429, and [`StandIn::RETRY_AFTER`].
    pub limited: &'static str,
    /// While this is set, an issued certificate is not found.
    pub loses_certificates: bool,
    /// While this is set, a new account gets 429, and [`StandIn::RETRY_AFTER`].
    pub limits_accounts: bool,
    pub accounts_asked_for: usize,
    /// Requests for this step wait, and have no effect if their client leaves meanwhile.
    pub held: Option<Step>,
    /// Refused ones too.
    pub orders: Vec<Order>,
    requests_held: usize,
    /// The thumbprint of each account's key.
    accounts: Vec<String>,
    root: Certificate,
    url: String,
}

#[derive(Clone, Debug, Default)]
pub struct Order {
    pub name: String,
    pub placed_at: i64,
    /// The payload that placed it.
    pub request: Value,
    pub token: String,
    /// The type of the challenge that the client took up.
    pub challenge: Option<String>,
    pub certificate: Option<X509>,
    /// What ARI calls the certificate.
    pub certificate_id: String,
    pub expires_at: i64,
    pub window: Range<i64>,
    account: usize,
    verdict: Option<Result<(), String>>,
}

impl StandIn {
    pub const COMPLAINT: &str = "a firewall is in the way";
    pub const RETRY_AFTER: i64 = 7200;

    pub fn start() -> Self {
        let server = Origin::start("authority");
        let state = Arc::new(Mutex::new(State {
            validity: -60..45 * 86_400,
            window: None,
            reaches: None,
            failing: "",
            limited: "",
            loses_certificates: false,
            limits_accounts: false,
            accounts_asked_for: 0,
            held: None,
            orders: Vec::new(),
            requests_held: 0,
            accounts: Vec::new(),
            root: Certificate::authority(),
            url: format!("http://{}", server.address()),
        }));
        let shared = Arc::clone(&state);
        server.handle(move |request| {
            let state = Arc::clone(&shared);
            async move { Some(answer(&state, request).await) }
        });
        Self { server, state }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn orders(&self, name: &str) -> Vec<Order> {
        let orders = &self.state().orders;
        let wanted = orders.iter().filter(|order| order.name == name);
        wanted.cloned().collect()
    }

    /// The name of each order, sorted.
    pub fn names_ordered(&self) -> Vec<String> {
        let mut names = Vec::from_iter(self.state().orders.iter().map(|it| it.name.clone()));
        names.sort();
        names
    }

    #[track_caller]
    pub fn until_held(&self, requests: usize) -> impl Future {
        eventually(async move || self.state().requests_held >= requests)
    }

    pub fn stop(&self) {
        self.server.kill();
    }
}

impl Authority for StandIn {
    fn settings(&self) -> String {
        format!("directory: '{}/directory'", self.state().url)
    }

    fn hello(&self) -> Hello {
        Hello::trusting(&self.state().root)
    }
}

async fn answer(state: &Mutex<State>, request: Received) -> Response<Body> {
    let body = request.body.unwrap_or_default();
    let signed: Value = serde_json::from_slice(&body).unwrap_or_default();
    let [header, payload] = ["protected", "payload"]
        .map(|part| serde_json::from_slice::<Value>(&decoded(&signed[part])).unwrap_or_default());
    let account = header["kid"].as_str().and_then(|url| url.rsplit_once('/'));
    let account = account.map(|(_, number)| number.parse().unwrap());
    let path: Vec<_> = request.target.split('/').skip(1).collect();
    let (number, rest) = match path[..] {
        ["directory"] => return reply(200, state.lock().directory()),
        ["nonce"] => return reply(200, ""),
        ["new-account"] => return state.lock().new_account(&header["jwk"]),
        ["account", _] => return reply(200, json!({"status": "valid"})),
        ["new-order"] => return state.lock().new_order(account.unwrap(), payload),
        ["renewal", id] => return state.lock().renewal(id),
        ["order", number, ref rest @ ..] => (number.parse::<usize>().unwrap(), rest),
        _ => return problem(404, "malformed", "there is no such resource"),
    };
    if account != Some(state.lock().orders[number].account) {
        return problem(403, "unauthorized", "the order is another account's");
    }
    match rest {
        ["authorization"] => reply(200, state.lock().authorization(number)),
        ["challenge", kind] => {
            pass(state, Step::Challenge).await;
            validate(state, number, kind).await;
            // As from a real authority, the verdict is learned by asking again.
            reply(200, state.lock().challenge(number, kind, "processing"))
        }
        ["finalize"] => state.lock().finalize(number, &decoded(&payload["csr"])),
        ["certificate"] if state.lock().loses_certificates => {
            problem(404, "malformed", "it is lost")
        }
        ["certificate"] => {
            pass(state, Step::Download).await;
            let pem = state.lock().orders[number].certificate.clone().unwrap();
            reply(200, String::from_utf8(pem.to_pem().unwrap()).unwrap())
        }
        _ => reply(200, state.lock().order(number)),
    }
}

async fn pass(state: &Mutex<State>, step: Step) {
    if state.lock().held == Some(step) {
        state.lock().requests_held += 1;
    }
    while state.lock().held == Some(step) {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

async fn validate(state: &Mutex<State>, number: usize, kind: &str) {
    let (order, reaches, failing) = {
        let state = state.lock();
        (state.orders[number].clone(), state.reaches, state.failing)
    };
    let verdict = match reaches {
        _ if order.name == failing => Err(StandIn::COMPLAINT.into()),
        None => Ok(()),
        Some(address) => {
            let expected = format!("{}.{}", order.token, state.lock().accounts[order.account]);
            let target = format!("/.well-known/acme-challenge/{}", order.token);
            let call = Client::to(address).get(&target);
            match call.header("host", &order.name).await {
                reply if reply.status == 200 && reply.text() == expected => Ok(()),
                reply => Err(format!("the wrong answer: {reply:?}")),
            }
        }
    };
    let order = &mut state.lock().orders[number];
    order.challenge.get_or_insert(kind.into());
    order.verdict.get_or_insert(verdict);
}

impl State {
    fn directory(&self) -> Value {
        let url = &self.url;
        json!({
            "newNonce": format!("{url}/nonce"),
            "newAccount": format!("{url}/new-account"),
            "newOrder": format!("{url}/new-order"),
            "renewalInfo": self.window.as_ref().map(|_| format!("{url}/renewal")),
            "meta": {"profiles": {"classic": "The usual", "shortlived": "Brief"}},
        })
    }

    fn new_account(&mut self, key: &Value) -> Response<Body> {
        self.accounts_asked_for += 1;
        if self.limits_accounts {
            let refusal = problem(429, "rateLimited", "too many accounts");
            return with("retry-after", StandIn::RETRY_AFTER, refusal);
        }
        let members = json!({"crv": key["crv"], "kty": key["kty"], "x": key["x"], "y": key["y"]});
        let url = format!("{}/account/{}", self.url, self.accounts.len());
        let thumbprint = BASE64URL.encode(sha256(members.to_string().as_bytes()));
        self.accounts.push(thumbprint);
        with("location", url, reply(201, json!({"status": "valid"})))
    }

    fn new_order(&mut self, account: usize, request: Value) -> Response<Body> {
        let name = request["identifiers"][0]["value"].as_str().unwrap();
        let (number, is_limited) = (self.orders.len(), name == self.limited);
        self.orders.push(Order {
            name: name.into(),
            placed_at: unix_time(),
            token: BASE64URL.encode(fastrand::u128(..).to_be_bytes()),
            request,
            account,
            ..Order::default()
        });
        if is_limited {
            let refusal = problem(429, "rateLimited", "too many certificates");
            return with("retry-after", StandIn::RETRY_AFTER, refusal);
        }
        let url = format!("{}/order/{number}", self.url);
        with("location", url, reply(201, self.order(number)))
    }

    fn order(&self, number: usize) -> Value {
        let (order, url) = (&self.orders[number], format!("{}/order/{number}", self.url));
        json!({
            "status": match order.verdict {
                None => "pending",
                Some(Err(_)) => "invalid",
                Some(Ok(())) if order.certificate.is_none() => "ready",
                Some(Ok(())) => "valid",
            },
            "identifiers": order.request["identifiers"],
            "profile": order.request["profile"],
            "replaces": order.request["replaces"],
            "authorizations": [format!("{url}/authorization")],
            "finalize": format!("{url}/finalize"),
            "certificate": order.certificate.as_ref().map(|_| format!("{url}/certificate")),
        })
    }

    /// As with Let's Encrypt, the cause of a failure is here and not in the order.
    fn authorization(&self, number: usize) -> Value {
        let order = &self.orders[number];
        let (status, error) = match &order.verdict {
            None => ("pending", Value::Null),
            Some(Ok(())) => ("valid", Value::Null),
            Some(Err(cause)) => ("invalid", described(400, "connection", cause)),
        };
        let kinds = order.challenge.as_deref();
        let kinds = kinds.map_or(CHALLENGES.to_vec(), |taken| vec![taken]);
        let mut challenges =
            Vec::from_iter(kinds.iter().map(|it| self.challenge(number, it, status)));
        challenges[0]["error"] = error;
        let identifier = &order.request["identifiers"][0];
        json!({"status": status, "identifier": identifier, "challenges": challenges})
    }

    fn challenge(&self, number: usize, kind: &str, status: &str) -> Value {
        let url = format!("{}/order/{number}/challenge/{kind}", self.url);
        json!({"type": kind, "url": url, "token": self.orders[number].token, "status": status})
    }

    fn finalize(&mut self, number: usize, csr: &[u8]) -> Response<Body> {
        if self.order(number)["status"] != "ready" {
            return problem(403, "orderNotReady", "the order is not ready");
        }
        self.issue(number, csr).unwrap();
        reply(200, self.order(number))
    }

    fn issue(&mut self, number: usize, csr: &[u8]) -> Result<(), ErrorStack> {
        let (order, csr, now) = (
            &mut self.orders[number],
            X509Req::from_der(csr)?,
            unix_time(),
        );
        // Its top bit is set, so DER has the zero in front, and so must the name that ARI uses.
        let serial = [0, 0x87, 0x65, number as u8];
        let key_id = [&[0x30, 22, 0x80, 20][..], &AUTHORITY_KEY_ID].concat();
        let key_id = Asn1OctetString::new_from_bytes(&key_id)?;
        let oid = Asn1Object::from_str("authorityKeyIdentifier")?;

        let mut draft = X509::builder()?;
        draft.set_version(2)?;
        draft.set_serial_number(&*BigNum::from_slice(&serial)?.to_asn1_integer()?)?;
        draft.set_issuer_name(self.root.x509.subject_name())?;
        draft.set_pubkey(&*csr.public_key()?)?;
        draft.set_not_before(&*Asn1Time::from_unix(now + self.validity.start)?)?;
        draft.set_not_after(&*Asn1Time::from_unix(now + self.validity.end)?)?;
        draft.append_extension(X509Extension::new_from_der(&oid, false, &key_id)?)?;
        // The subject is empty, as in the newer profiles of Let's Encrypt.
        let mut names = SubjectAlternativeName::new();
        let names = names.critical().dns(&order.name);
        draft.append_extension(names.build(&draft.x509v3_context(None, None))?)?;
        let key = PKey::private_key_from_pem(&std::fs::read(self.root.key_file()).unwrap())?;
        draft.sign(&key, MessageDigest::sha256())?;

        let id = [&AUTHORITY_KEY_ID[..], &serial].map(|part| BASE64URL.encode(part));
        let window = self.window.clone().unwrap_or_default();
        order.certificate = Some(draft.build());
        order.certificate_id = id.join(".");
        order.expires_at = now + self.validity.end;
        order.window = now + window.start..now + window.end;
        Ok(())
    }

    fn renewal(&self, id: &str) -> Response<Body> {
        let Some(order) = self.orders.iter().find(|it| it.certificate_id == id) else {
            return problem(404, "malformed", "there is no such certificate");
        };
        let [start, end] = [order.window.start, order.window.end].map(|time| {
            let time = SystemTime::UNIX_EPOCH + Duration::from_secs(time.cast_unsigned());
            humantime::format_rfc3339(time).to_string()
        });
        let advice = json!({"suggestedWindow": {"start": start, "end": end}});
        with("retry-after", 1, reply(200, advice))
    }
}

fn decoded(text: &Value) -> Vec<u8> {
    BASE64URL.decode(text.as_str().unwrap_or("")).unwrap()
}

fn reply(status: u16, body: impl ToString) -> Response<Body> {
    let head = Response::builder().header("replay-nonce", fastrand::u64(..));
    head.status(status).body(full(body.to_string())).unwrap()
}

fn with(name: &'static str, value: impl ToString, mut reply: Response<Body>) -> Response<Body> {
    let value = value.to_string().parse().unwrap();
    reply.headers_mut().insert(name, value);
    reply
}

fn described(status: u16, kind: &str, detail: &str) -> Value {
    let kind = format!("urn:ietf:params:acme:error:{kind}");
    json!({"type": kind, "detail": detail, "status": status})
}

fn problem(status: u16, kind: &str, detail: &str) -> Response<Body> {
    let problem = reply(status, described(status, kind, detail));
    with("content-type", "application/problem+json", problem)
}
