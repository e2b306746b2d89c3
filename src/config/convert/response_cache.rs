//! The response cache's tiers.

use super::store::redis;
use crate::config::error::{Result, ensure};
use crate::config::scope::Scope;
use crate::config::value::boolean;
use crate::config::yaml::At;
use crate::config::{DiskCache, ResponseCache, SharedCache, file};

pub fn response_cache(cache: file::ResponseCache, scope: &Scope) -> Result<ResponseCache> {
    const USUAL_MAX_OBJECT: u64 = 16 << 20;
    let file::ResponseCache {
        enabled,
        size: total,
        max_object,
        disk,
        shared,
    } = cache;
    let total = scope.or(&total, "256MiB", |it| scope.size(it))?;
    let within_total = |text: &str| {
        let bytes = scope.size(text)?;
        ensure(bytes <= total, "`max_object` is more than `size`").map(|()| bytes)
    };
    let max_object = scope.optional(&max_object, within_total)?;
    Ok(ResponseCache {
        enabled: scope.or(&enabled, "true", boolean)?,
        size: total,
        max_object: max_object.unwrap_or(total.min(USUAL_MAX_OBJECT)),
        disk: disk.0.map(|disk| self::disk(disk, scope)).transpose()?,
        shared: self::shared(shared, scope)?,
    })
}

fn disk(At { value, spot }: At<file::DiskCache>, scope: &Scope) -> Result<DiskCache> {
    let file::DiskCache { dir, size, index } = value;
    let at_least = |least: u64, cause| {
        move |text: &str| {
            scope
                .size(text)
                .and_then(|bytes| ensure(bytes >= least, cause).map(|()| bytes))
        }
    };
    Ok(DiskCache {
        dir: scope.read(&dir.required("dir", spot)?, |path| scope.path(path))?,
        size: scope.or(&size, "10GiB", at_least(1 << 20, "expected at least 1MiB"))?,
        index: scope.or(
            &index,
            "256MiB",
            at_least(1 << 10, "expected at least 1KiB"),
        )?,
    })
}

fn shared(keys: file::SharedCache, scope: &Scope) -> Result<SharedCache> {
    const USUAL_MAX_OBJECT: u64 = 1 << 20;
    let file::SharedCache {
        size,
        max_object,
        url,
        sentinel,
        cluster,
        tls,
    } = keys;
    let size = scope.or(&size, "64MiB", |it| scope.size(it))?;
    // A response must fit in its sixteenth of the budget, with what Redis adds to it.
    let most = size / 32;
    let within_share = |text: &str| {
        let bytes = scope.size(text)?;
        ensure(
            bytes <= most,
            "`max_object` is more than a thirty-second of `size`",
        )
        .map(|()| bytes)
    };
    Ok(SharedCache {
        size,
        max_object: (scope.optional(&max_object, within_share)?)
            .unwrap_or(most.min(USUAL_MAX_OBJECT)),
        redis: redis((url, sentinel, cluster), tls, scope)?,
    })
}
