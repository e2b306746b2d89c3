//! Checks a password against an htpasswd hash. That is slow by design, so it is done off the
//! workers, and on few enough threads that a flood of guesses leaves them their processors.

use std::time::Duration;

use openssl::hash::{MessageDigest, hash};
use sha_crypt::{PasswordVerifier, ShaCrypt};
use subtle::ConstantTimeEq;
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::config::Secret;
use crate::digest::Digest;
use crate::flights::Flights;
use crate::proxy::Failure;
use crate::worker;

const MAX_WAITING: usize = 256;
const LIMIT: Duration = Duration::from_secs(10);

pub struct Verifier {
    running: Semaphore,
    waiting: Semaphore,
    /// A browser sends the same password with all the requests of a page at once.
    flights: Flights<Result<bool, Failure>>,
}

impl Default for Verifier {
    fn default() -> Self {
        Self {
            running: Semaphore::new(worker::count().div_ceil(2)),
            waiting: Semaphore::new(MAX_WAITING),
            flights: Flights::default(),
        }
    }
}

impl Verifier {
    /// `key` stands for the password and the hash together.
    pub(super) async fn verify(
        &'static self,
        key: &Digest,
        password: Vec<u8>,
        hash: &Secret,
    ) -> Result<bool, Failure> {
        let verifying = async {
            let _waiting = self.waiting.try_acquire().ok()?;
            let (running, hash) = (self.running.acquire().await.ok()?, hash.clone());
            let work = move || {
                // The work goes on if the client leaves, and so must hold its own permit.
                let _running = running;
                matches(&password, hash.expose())
            };
            spawn_blocking(work).await.ok()
        };
        let bounded =
            async { (timeout(LIMIT, verifying).await.ok().flatten()).ok_or(Failure::AuthBusy) };
        self.flights.join(key).share(bounded).await
    }
}

fn matches(password: &[u8], hash: &str) -> bool {
    let computed = match hash.split('$').collect::<Vec<_>>()[..] {
        ["", "2y" | "2b" | "2a", ..] => return bcrypt::verify(password, hash).unwrap_or(false),
        ["", "5" | "6", ..] => return ShaCrypt::default().verify_password(password, hash).is_ok(),
        ["", scheme @ ("apr1" | "1"), salt, _] => md5_crypt(password, scheme, salt),
        _ => Some(format!(
            "{{SHA}}{}",
            openssl::base64::encode_block(&openssl::sha::sha1(password))
        )),
    };
    computed.is_some_and(|computed| computed.as_bytes().ct_eq(hash.as_bytes()).into())
}

/// FreeBSD's MD5-crypt, of which Apache's `apr1` differs only in its name. `None` if OpenSSL has no MD5.
fn md5_crypt(password: &[u8], scheme: &str, salt: &str) -> Option<String> {
    const DIGITS: &[u8] = b"./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
    const GROUPS: [&[usize]; 6] = [
        &[0, 6, 12],
        &[1, 7, 13],
        &[2, 8, 14],
        &[3, 9, 15],
        &[4, 10, 5],
        &[11],
    ];
    let md5 = |parts: &[&[u8]]| Some(hash(MessageDigest::md5(), &parts.concat()).ok()?.to_vec());
    let (mut text, salt_bytes) = (format!("${scheme}${salt}"), salt.as_bytes());

    let mixed = md5(&[password, salt_bytes, password])?;
    let mut tail: Vec<u8> = mixed.into_iter().cycle().take(password.len()).collect();
    let mut bits = password.len();
    while bits > 0 {
        tail.push(if bits & 1 == 1 { 0 } else { password[0] });
        bits >>= 1;
    }
    let mut sum = md5(&[password, text.as_bytes(), &tail])?;
    for round in 0..1000 {
        let (first, last) = if round % 2 == 1 {
            (password, &*sum)
        } else {
            (&*sum, password)
        };
        let salted = if round % 3 == 0 { b"" } else { salt_bytes };
        let again = if round % 7 == 0 { b"" } else { password };
        sum = md5(&[first, salted, again, last])?;
    }

    text.push('$');
    for group in GROUPS {
        let bits = (group.iter()).fold(0, |bits, &at| bits << 8 | usize::from(sum[at]));
        text.extend((0..=group.len()).map(|place| char::from(DIGITS[bits >> (6 * place) & 63])));
    }
    Some(text)
}
