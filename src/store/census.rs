//! Counts the pins that name a backend.

use futures::TryStreamExt;

use super::{Error, Shared, State};

impl Shared {
    /// How many live pins under this prefix hold one of these values, whoever wrote them.
    pub async fn count_pins(&self, prefix: &str, values: &[&[u8]]) -> Result<usize, Error> {
        let Some((pins, store)) = self.resilient().zip(self.remote()) else {
            return Ok(self.in_process().map_or(0, |it| it.count(prefix, values)));
        };
        // Other replicas may hold pins that they could not write.
        if !pins.status().up {
            return Err(Error::Down);
        }
        if let Some(count) = pins.count_followed(prefix, values) {
            return Ok(count);
        }
        let mut count = 0;
        for shard in 0..store.shards() {
            let mut pages = store.scan(shard, prefix);
            while let Some(keys) = pages.try_next().await? {
                let live = store
                    .inspect(&keys)
                    .await?
                    .into_iter()
                    .filter_map(State::live);
                count += live.filter(|pin| values.contains(&&pin.value[..])).count();
            }
        }
        Ok(count)
    }
}
