//! docs/configuration.md has a row for every key, and for no other.

use std::collections::BTreeMap;

use super::{ROOT, keys_in, schema};

/// The heading of the keys that several sections share; a row links to it in place of listing them.
const SHARED: (&str, &str) = ("Client TLS", "(#client-tls)");

fn quoted(text: &str) -> Vec<&str> {
    text.split('`').skip(1).step_by(2).collect()
}

/// What the tables give as each key's default, by the key's path.
fn documented() -> BTreeMap<String, String> {
    let page = std::fs::read_to_string(format!("{ROOT}/docs/configuration.md")).unwrap();
    let (mut keys, mut sharing) = (BTreeMap::new(), Vec::new());
    let (mut chapter, mut prefixes, mut in_table) = (String::new(), Vec::new(), false);
    for line in page.lines() {
        in_table &= line.starts_with('|');
        if let Some(title) = line.strip_prefix("## ") {
            chapter = quoted(title).iter().map(|it| format!("{it}.")).collect();
            prefixes = vec![chapter.clone()];
        } else if let Some(title) = line.strip_prefix("### ") {
            let sections = quoted(title).into_iter();
            prefixes = sections.map(|it| format!("{chapter}{it}.")).collect();
            prefixes.extend((title == SHARED.0).then(|| title.into()));
        } else if let (true, [_, names, kind, default, ..]) =
            (in_table, &line.split('|').collect::<Vec<_>>()[..])
        {
            let names = quoted(names);
            let paths = |prefix| names.iter().map(move |name| format!("{prefix}{name}"));
            for path in prefixes.iter().flat_map(paths) {
                // As in "list of `{cert, key}`".
                let members = quoted(kind).into_iter().filter(|it| it.starts_with('{'));
                for member in members.flat_map(|it| it.trim_matches(['{', '}']).split(", ")) {
                    keys.insert(format!("{path}.{member}"), String::new());
                }
                sharing.extend(kind.contains(SHARED.1).then(|| path.clone()));
                keys.insert(path, default.trim().to_owned());
            }
        }
        in_table |= line.starts_with("| Key | Type | Default |");
    }
    let shared: Vec<_> = keys
        .extract_if(.., |it, _| it.starts_with(SHARED.0))
        .collect();
    for section in sharing {
        let within = |path: &str| path.replace(SHARED.0, &format!("{section}."));
        keys.extend(shared.iter().map(|(path, it)| (within(path), it.clone())));
    }
    // It has the keys of `when`.
    let as_bypass = |(path, it): (&String, &String)| {
        Some((
            format!("routes.cache.bypass.{}", path.strip_prefix("routes.when.")?),
            it.clone(),
        ))
    };
    keys.extend(keys.iter().filter_map(as_bypass).collect::<Vec<_>>());
    keys
}

#[tokio::test]
async fn every_key_is_documented_and_every_documented_key_exists() {
    let (schema, documented) = (schema().await, documented());
    let keys = keys_in(&schema);

    let values = keys.iter().filter(|(_, key)| keys_in(key).is_empty());
    let paths = values.map(|(path, _)| path);
    let missing: Vec<_> = paths.filter(|it| !documented.contains_key(*it)).collect();
    let invented: Vec<_> = documented
        .keys()
        .filter(|it| !keys.contains_key(*it))
        .collect();

    assert!(keys.contains_key("pools.backends.weight"));
    assert!(missing.is_empty(), "not documented: {missing:?}");
    assert!(invented.is_empty(), "not keys: {invented:?}");
}

#[tokio::test]
async fn the_docs_and_the_schema_give_the_same_defaults() {
    let schema = schema().await;
    let keys = keys_in(&schema);

    for (path, cell) in documented() {
        let stated = keys[&path]
            .get("default")
            .map(|it| it.to_string().replace('"', ""));
        let first = quoted(&cell).first().copied();
        // Otherwise the cell is a remark, or names the key whose value is taken.
        let is_literal = first.is_some_and(|it| cell == format!("`{it}`"))
            && !["`[]`", "`requests`"].contains(&&*cell);
        if stated.is_some() || is_literal {
            assert_eq!(stated.as_deref(), first, "{path}");
        }
    }
}
