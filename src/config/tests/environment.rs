use super::*;

fn expanded(written: &str) -> String {
    let mut config = valid(&pool(&format!(
        "health:\n      path: /\n      body_contains: {written}"
    )));
    match config.pools.remove(0).health.check {
        Check::Http { body_contains, .. } => body_contains.unwrap(),
        other => panic!("{other:?}"),
    }
}

#[test]
fn variables_give_numbers_booleans_and_parts_of_values() {
    let from_environment = top("threads: ${FOUR}\nexpress: ${NO}\nshutdown_timeout: 1${FOUR}s");
    assert_eq!(
        valid(&from_environment),
        valid(&top("threads: 4\nexpress: false\nshutdown_timeout: 14s"))
    );
    assert_eq!(
        valid(&backends("'127.0.0.1:${FOUR}'")),
        valid(&backends("127.0.0.1:4"))
    );
}

#[test]
fn a_fallback_stands_in_for_an_unset_or_empty_variable() {
    assert_eq!(
        expanded("${UNSET:-a:-b}/${EMPTY:-c}/${FOUR:-d}/${UNSET:-}"),
        "a:-b/c/4/"
    );
}

#[test]
fn a_value_is_never_read_as_yaml_or_expanded_again() {
    assert_eq!(expanded("${STRUCTURE}"), "a, b: [c] # ${FOUR}\nthreads: 9");
}

#[test]
fn comments_escapes_and_lone_dollars_are_left_alone() {
    assert_eq!(
        expanded("$${UNSET} $FOUR $$ # ${UNSET}"),
        "${UNSET} $FOUR $$"
    );
}

#[test]
fn bad_references_are_located() {
    refused(&top("threads: ${UNSET}"), 3, "`UNSET` is not set");
    refused(&top("threads: ${EMPTY}"), 3, "empty");
    for written in ["${FOUR", "${}", "${1A}", "${A-b}", "${A:-${FOUR}}"] {
        refused(
            &top(&format!("threads: {written}")),
            3,
            "expected `${NAME}`",
        );
    }
    refused(
        &top(&format!("threads: {}", "${MEGABYTE}".repeat(17))),
        3,
        "more than 16 MiB",
    );
}
