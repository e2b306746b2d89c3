//! Shows affinity, caching and a failing backend, and tells what it saw happen.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;
use tokio::time::{Instant, sleep, timeout};

use super::backends::Shop;
use super::visitor::{Visitor, get};

const SESSION: &str = "tour";
const REQUESTS: u32 = 20;
const TIME_TO_READ: Duration = Duration::from_secs(4);
const OUTAGE: Duration = Duration::from_secs(10);
const BETWEEN_OUTAGES: Duration = Duration::from_secs(45);
const BETWEEN_LOOKS: Duration = Duration::from_millis(200);
const PATIENCE: Duration = Duration::from_secs(25);

pub struct Tour {
    front: SocketAddr,
    admin: SocketAddr,
    shops: Vec<Arc<Shop>>,
}

impl Tour {
    pub fn new(front: SocketAddr, admin: SocketAddr, shops: Vec<Arc<Shop>>) -> Self {
        Self {
            front,
            admin,
            shops,
        }
    }

    pub async fn give(self) {
        // It can be thrown off, as by someone who disables backends while it runs.
        if let Err(cause) = self.narrate().await {
            say(format!("The tour stops here: {cause}."));
        }
        say("From now on one of the shop's backends fails about once a minute.".into());
        for shop in self.shops.iter().cycle() {
            self.shops.iter().for_each(|shop| shop.set_broken(false));
            sleep(BETWEEN_OUTAGES).await;
            shop.set_broken(true);
            sleep(OUTAGE).await;
        }
    }

    async fn narrate(&self) -> io::Result<()> {
        sleep(TIME_TO_READ).await;
        let visitor = self.affinity().await?;
        sleep(TIME_TO_READ).await;
        self.caching().await?;
        sleep(TIME_TO_READ).await;
        self.failure(&visitor).await
    }

    async fn affinity(&self) -> io::Result<Visitor> {
        let visitor = Visitor::sign_in(self.front, SESSION.into()).await?;
        let (front, served) = (self.front, served(&visitor).await);
        say(format!(
            "1. Affinity. A visitor signs in, and gets the session `{SESSION}`. Of its next {served}.
   curl -b session={SESSION} http://{front}/shop"
        ));
        Ok(visitor)
    }

    async fn caching(&self) -> io::Result<()> {
        let (mut hits, mut times) = (0, Vec::new());
        for _ in 0..REQUESTS {
            let began = Instant::now();
            let page = get(self.front, "/news/today", None).await?;
            let status = page.head.fields.named("cache-status").unwrap_or_default();
            hits += u32::from(String::from_utf8_lossy(status).contains("; hit"));
            times.push(began.elapsed().as_secs_f64() * 1e3);
        }
        let (front, first) = (self.front, times.remove(0));
        let rest = times.iter().sum::<f64>() / f64::from(REQUESTS - 1);
        say(format!(
            "2. Caching. Of {REQUESTS} requests for the news, the cache answered {hits}. \
             The first took {first:.0} ms, the rest {rest:.1} ms each.
   curl -i http://{front}/news/today"
        ));
        Ok(())
    }

    async fn failure(&self, visitor: &Visitor) -> io::Result<()> {
        let home = visitor.view_basket().await;
        let shop = self
            .shops
            .iter()
            .find(|shop| Some(shop.name) == home.as_deref());
        let shop = shop.ok_or_else(|| io::Error::other("no backend serves the session"))?;
        let name = shop.name;

        shop.set_broken(true);
        say(format!(
            "3. A failure. The session's backend, {name}, begins to answer 503."
        ));
        let took = self.until(name, "down").await?;
        let moved = served(visitor).await;
        say(format!(
            "   After {took:.1} s, {name} is down. The session has moved: of its next {moved}."
        ));
        sleep(OUTAGE).await;

        shop.set_broken(false);
        let took = self.until(name, "up").await?;
        let stayed = served(visitor).await;
        say(format!(
            "4. Recovery. Mended, {name} is up after {took:.1} s. Of the session's next {stayed}."
        ));
        Ok(())
    }

    /// How many seconds it took the balancer to give the backend this state.
    async fn until(&self, name: &str, state: &str) -> io::Result<f64> {
        let began = Instant::now();
        let watching = async {
            while self.state_of(name).await? != state {
                sleep(BETWEEN_LOOKS).await;
            }
            Ok(began.elapsed().as_secs_f64())
        };
        let late = |_| io::Error::other(format!("{name} is not {state}"));
        timeout(PATIENCE, watching).await.map_err(late)?
    }

    async fn state_of(&self, name: &str) -> io::Result<Value> {
        let stats: Value = serde_json::from_slice(&get(self.admin, "/stats", None).await?.body)?;
        let mut backends = stats["pools"]["shop"]["backends"]
            .as_array()
            .into_iter()
            .flatten();
        let backend = backends.find(|backend| backend["name"] == name);
        Ok(backend.map_or(Value::Null, |backend| backend["state"].clone()))
    }
}

/// Who served a run of the visitor's requests: `20 requests, birch served 20`.
async fn served(visitor: &Visitor) -> String {
    let mut counts = BTreeMap::<String, u32>::new();
    for _ in 0..REQUESTS {
        let name = visitor.view_basket().await;
        *counts.entry(name.unwrap_or("nobody".into())).or_default() += 1;
    }
    let shares = counts
        .iter()
        .map(|(name, count)| format!("{name} served {count}"));
    format!(
        "{REQUESTS} requests, {}",
        shares.collect::<Vec<_>>().join(" and ")
    )
}

fn say(words: String) {
    let _ = writeln!(io::stdout(), "{words}\n");
}
