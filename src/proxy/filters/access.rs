//! A route's `allow` and `deny`.

use async_trait::async_trait;

use super::Filter;
use crate::config::Route;
use crate::proxy::Failure;
use crate::proxy::exchange::Exchange;
use crate::wire::{Reply, Request};

pub struct AccessControl;

#[async_trait]
impl Filter for AccessControl {
    fn applies_to(&self, route: &Route, _: &Request) -> bool {
        route.access.is_restricted()
    }

    async fn request_filter(&self, exchange: &mut Exchange) -> Result<Option<Reply>, Failure> {
        let client = exchange.client().known_ip();
        match exchange.route().is_some_and(|it| it.access.admits(client)) {
            true => Ok(None),
            false => Err(Failure::AddressDenied),
        }
    }
}
