//! `cirque status --wait-drained`

use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::{Map, Value};
use tokio::time::{Instant, sleep_until};

use super::{LIMIT, Unhealthy};
use crate::cli::api::{Api, Refusal};
use crate::cli::{Outcome, complete, terminal};

const INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub struct Backend {
    pool: String,
    name: String,
}

impl Backend {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let parts = text
            .split_once('/')
            .filter(|(pool, name)| !pool.is_empty() && !name.is_empty());
        let (pool, name) = parts.ok_or("expected POOL/BACKEND, like web/10.0.0.1:8000")?;
        Ok(Self {
            pool: pool.into(),
            name: name.into(),
        })
    }
}

#[derive(Deserialize)]
struct Usage {
    drained: bool,
    state: String,
    in_flight: u64,
    sessions: Option<u64>,
    cookies_expire_in_ms: Option<u64>,
    busy_elsewhere: bool,
}

impl Usage {
    fn what_is_left(&self) -> String {
        let cookies = self.cookies_expire_in_ms.filter(|it| *it > 0);
        let parts = [
            Some(format!("it is {}", self.state)),
            self.sessions.map(|count| format!("sessions {count}")),
            Some(format!("in flight {}", self.in_flight)),
            cookies.map(|ms| format!("its cookies may last {}s more", ms.div_ceil(1000))),
            self.busy_elsewhere
                .then(|| "a replica may still be using it".into()),
        ];
        Vec::from_iter(parts.into_iter().flatten()).join(", ")
    }
}

pub fn wait(api: &Api, backend: &Backend, limit: Duration, as_json: bool) -> Outcome {
    let page = complete(poll(api, backend, limit))?.map_err(|cause| terminal::inert(&cause))?;
    let usage = Usage::deserialize(&page).map_err(|_| api.is_no_balancer())?;
    let subject = format!("backend {} of pool {}", backend.name, backend.pool);
    let line = match usage.drained {
        true => format!("{subject} is drained"),
        false => format!("{subject} is not drained: {}", usage.what_is_left()),
    };
    match as_json {
        true => terminal::print_json(&page)?,
        false => terminal::print(terminal::inert(&line) + "\n")?,
    }
    usage.drained.then_some(()).ok_or(Unhealthy.into())
}

/// Gives the last page. An outage of the store, or a restart of the balancer, does not end the wait.
async fn poll(api: &Api, backend: &Backend, limit: Duration) -> Result<Map<String, Value>, String> {
    let [pool, name] =
        [&backend.pool, &backend.name].map(|it| utf8_percent_encode(it, NON_ALPHANUMERIC));
    let (path, deadline) = (
        format!("/pools/{pool}/backends/{name}"),
        Instant::now() + limit,
    );
    let mut has_answered = false;
    loop {
        let asked = api.get(&path, LIMIT).await;
        let goes_on = match &asked {
            Ok(page) => page.get("drained") == Some(&Value::Bool(false)),
            Err(Refusal {
                status: Some(status),
                ..
            }) => status.is_server_error(),
            Err(_) => has_answered,
        };
        if !goes_on || Instant::now() >= deadline {
            return asked.map_err(|refusal| refusal.cause);
        }
        has_answered = true;
        sleep_until(deadline.min(Instant::now() + INTERVAL)).await;
    }
}
