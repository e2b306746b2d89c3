use super::*;

#[test]
fn bad_settings_of_the_response_cache_are_refused() {
    for (keys, words) in [
        ("ttl: {200: 1m, 200-200: 2m}", "two lifetimes"),
        ("ttl: {ok: 1m}", "status"),
        ("ttl: 60", "no unit"),
        ("key: {ignore_query: 'a=b'}", "parameter's name"),
        ("bypass: {}", "`bypass` needs a condition"),
        ("slice: 1KiB", "at least 64KiB"),
        ("slice: 17MiB", "at most `caches.response.max_object`"),
        ("shared: true", "needs a Redis `store`"),
    ] {
        refused(&route(&format!("cache: {{{keys}}}")), 3, words);
    }
    for (keys, words) in [
        ("disk: {size: 1GiB}", "`dir`"),
        ("disk: {dir: cache, size: 1KiB}", "at least 1MiB"),
        ("shared: {max_object: 3MiB}", "a thirty-second"),
        ("shared: {url: 'http://a'}", "Redis URL"),
    ] {
        refused(&top(&format!("caches: {{response: {{{keys}}}}}")), 3, words);
    }
}
