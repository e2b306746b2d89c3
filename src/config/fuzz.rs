//! A file means the same however it was saved, and a refusal is safe to print.

use std::env::VarError;
use std::path::Path;

use super::file::{self, Extended, Shape};
use super::{Config, source, yaml};

const NAME: &str = "fuzz.yaml";
/// Long, and nowhere in a seed, so that an input does not come to spell it.
const SECRET: &str = "q7vkz0xw4jm2hy9c";

pub fn config(input: &[u8]) {
    let Ok(text) = source::decode(input).map(|text| source::normalise(&text)) else {
        return;
    };
    if yaml::parse(&text, 0).is_ok_and(|Extended(file)| names_files(&file)) {
        return;
    }
    let outcome = parse(&text);
    match &outcome {
        Ok(config) => {
            is_coherent(config);
            (config.warnings.iter()).for_each(|warning| is_fit_to_print(warning, &text));
        }
        Err(message) => is_fit_to_print(message, &text),
    }

    let from_windows = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
    let units = from_windows.encode_utf16().flat_map(u16::to_le_bytes);
    if let Ok(again) = source::decode(&units.collect::<Vec<_>>()) {
        assert_eq!(parse(&again), outcome);
    }
}

fn parse(text: &str) -> Result<Config, String> {
    let environment = |name: &str| match name {
        "N" => Ok("4".into()),
        "TOKEN" => Ok(SECRET.into()),
        _ => Err(VarError::NotPresent),
    };
    Config::parse_in(text, Path::new(NAME), &environment).map_err(|error| error.to_string())
}

/// Checking such a file opens the paths in it, which could be any on the machine.
fn names_files(file: &file::Config) -> bool {
    let mut listeners = file
        .listeners
        .0
        .iter()
        .flat_map(|listeners| match listeners {
            Shape::List(list) => &list.value[..],
            _ => &[],
        });
    let mut pools = file.pools.0.iter().flat_map(|pools| &pools.value.0);
    file.include.0.is_some()
        || file.store.tls.0.is_some()
        || listeners.any(|it| matches!(it, Shape::Mapping(it) if it.value.tls.0.is_some()))
        || pools.any(|(_, pool)| pool.tls.0.is_some() || pool.discovery.0.is_some())
        || (file.tracing.0.iter()).any(|it| it.value.tls.0.is_some())
        || routes_name_files(&file.routes)
}

fn routes_name_files(routes: &file::List<yaml::At<file::Route>>) -> bool {
    (routes.0.iter().flat_map(|list| &list.value)).any(|yaml::At { value: route, .. }| {
        (route.redis.0.iter()).any(|it| it.value.tls.0.is_some())
            || matches!(&route.auth.0, Some(Shape::Mapping(it)) if it.value.basic.0.is_some())
            || matches!(&route.respond.0, Some(Shape::Mapping(it)) if it.value.file.0.is_some())
            || route.files.0.is_some()
            || route.error_pages.0.is_some()
            || routes_name_files(&route.routes)
    })
}

fn is_coherent(config: &Config) {
    let serves_http = config.listeners.iter().any(|it| it.serves_http());
    assert!(!config.listeners.is_empty());
    assert!(!serves_http || !config.routes.is_empty());
    for (index, route) in config.routes.iter().enumerate() {
        assert!(
            (route.action.pools())
                .map(|pool| &config.pools[pool])
                .all(|it| it.backends.is_empty() == it.discovery.is_some())
        );
        assert!((config.routes[..index].iter()).all(|other| other.matcher != route.matcher));
    }
}

fn is_fit_to_print(message: &str, text: &str) {
    let mut place = message.split(':');
    assert_eq!(place.next(), Some(NAME));
    if let Some(Ok(line)) = place.next().map(str::parse::<usize>) {
        assert!(line <= text.split('\n').count() + 1, "{message}");
    }
    let is_unprintable = |character: char| character.is_control() && character != '\n';
    assert!(!message.contains(is_unprintable), "{message:?}");
    let has_secret = |text: &str| text.contains(SECRET);
    assert!(!has_secret(message) || has_secret(text), "{message}");
}
