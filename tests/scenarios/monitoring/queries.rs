//! The alerts and the dashboard ask only for what `/metrics` has.

use std::collections::BTreeSet;

use serde_json::Value;

use super::prometheus::Prometheus;
use super::troubled::{TOKEN, Troubled};
use super::{document, path};
use crate::harness::*;

fn each<'a>(list: &'a Value, inner: &'a str) -> impl Iterator<Item = &'a Value> {
    let lists = list.as_array().unwrap().iter();
    lists.flat_map(move |item| item[inner].as_array().into_iter().flatten())
}

fn text<'a>(item: &'a Value, key: &str) -> &'a str {
    item[key].as_str().unwrap()
}

/// Each metric in a query, with its matchers: any word with a `_` that is no function's name.
/// One that matches alternatives, as in `{reason=~"a|b"}`, is given once for each.
fn selectors(query: &str) -> Vec<String> {
    let in_word = |c: char| c.is_ascii_alphanumeric() || c == '_';
    let (mut found, mut rest) = (Vec::new(), query);
    while let Some(start) = rest.find(in_word) {
        rest = &rest[start..];
        let word = rest.split(|c| !in_word(c)).next().unwrap();
        let has_matchers = rest[word.len()..].starts_with('{');
        let end = has_matchers.then(|| rest.find('}').unwrap() + 1);
        let (selector, after) = rest.split_at(end.unwrap_or(word.len()));
        if has_matchers || (word.contains('_') && !after.starts_with('(')) {
            let choice = selector.split('"').find(|part| part.contains('|'));
            match choice {
                Some(all) => found.extend(all.split('|').map(|one| selector.replace(all, one))),
                None => found.push(selector.into()),
            }
        }
        rest = after;
    }
    found
}

async fn assert_all_exist(prometheus: &Prometheus, query: &str) {
    let selectors = selectors(query);
    assert!(!selectors.is_empty(), "{query} names no metric");
    for selector in selectors {
        assert!(prometheus.finds(&selector).await, "there is no {selector}");
    }
}

#[tokio::test]
async fn promtool_accepts_the_rules_and_each_fires_when_it_should() {
    for (check, file) in [
        ("check rules --lint-fatal", "alerts.yml"),
        ("check config --lint-fatal", "prometheus.yml"),
        ("test rules", "alerts.test.yml"),
    ] {
        let mut promtool = tokio::process::Command::new("promtool");
        promtool.args(check.split(' ')).arg(file).kill_on_drop(true);
        let output = patiently(promtool.current_dir(path("monitoring")).output()).await;
        let output = output.expect("what scripts/setup.sh installs");
        let said = [output.stdout, output.stderr].concat();
        let said = String::from_utf8_lossy(&said);
        assert!(output.status.success(), "{check}: {said}");
    }

    let rules = document("monitoring/alerts.yml");
    let tests = document("monitoring/alerts.test.yml");
    let alerts = each(&rules["groups"], "rules").map(|rule| text(rule, "alert"));
    let fired = each(&tests["tests"], "alert_rule_test")
        .filter(|case| case["exp_alerts"].is_array())
        .map(|case| text(case, "alertname"));
    assert_eq!(BTreeSet::from_iter(alerts), BTreeSet::from_iter(fired));
}

#[tokio::test]
async fn promtool_accepts_the_live_metrics() {
    let troubled = Troubled::start().await;
    assert_eq!(troubled.cirque.get("/").await.status, 200);
    assert_eq!(troubled.cirque.get("/gone").await.status, 503);

    let page = troubled.metrics().await;

    assert!(page.contains("cirque_certificate_expiry_timestamp_seconds{"));
    run_tool("promtool check metrics", &page).await;
}

#[tokio::test]
async fn prometheus_has_all_that_the_alerts_ask_for_and_notices_what_is_wrong() {
    let troubled = Troubled::start().await;
    let prometheus = Prometheus::watching(&troubled.cirque, TOKEN).await;

    for rule in each(&document("monitoring/alerts.yml")["groups"], "rules") {
        assert_all_exist(&prometheus, text(rule, "expr")).await;
    }
    for alert in ["CirquePoolDown", "CirqueBackendDown"] {
        let raised = format!("ALERTS{{alertname='{alert}', pool='gone'}}");
        eventually(async || prometheus.finds(&raised).await).await;
    }
    assert!(!prometheus.finds("ALERTS{pool='web'}").await);
    for raised in [
        "ALERTS{alertname='CirqueDiscoveryFailing', pool='listed', source='file'}",
        "ALERTS{alertname='CirqueCertificateMissing', name='refused.test'}",
        "ALERTS{alertname='CirqueCertificateExpiring'}",
        "count(ALERTS{alertname='CirqueCertificateInvalid'}) == 2",
    ] {
        eventually(async || prometheus.finds(raised).await).await;
    }
    assert!(!prometheus.finds("ALERTS{name='issued.test'}").await);
}

#[tokio::test]
async fn every_panel_of_the_dashboard_draws_something() {
    let troubled = Troubled::start().await;
    let prometheus = Prometheus::watching(&troubled.cirque, TOKEN).await;
    // The panels of failures hide what is zero.
    assert_eq!(troubled.cirque.get("/").await.status, 200);
    troubled.origin.kill();
    assert_eq!(troubled.cirque.get("/").await.status, 502);

    let dashboard = document("monitoring/grafana.json");
    let fill_in = |query: &str| {
        let query = query.replace("$job", "cirque").replace("$instance", ".*");
        let query = query.replace("$pool", ".*");
        query.replace("$__rate_interval", "5m")
    };
    let has_label = async |query: &str, label: &str| {
        let series = prometheus.ask(query).await;
        series.iter().any(|one| one["metric"][label].is_string())
    };
    let targets: Vec<_> = each(&dashboard["panels"], "targets").collect();
    assert!(!targets.is_empty());
    for target in targets {
        let query = fill_in(text(target, "expr"));
        assert_all_exist(&prometheus, &query).await;
        println!("waiting for {query}");
        eventually(async || prometheus.finds(&query).await).await;
        let legend = target["legendFormat"].as_str().unwrap_or_default();
        for part in legend.split("{{").skip(1) {
            let label = part.split_once("}}").unwrap().0;
            assert!(has_label(&query, label).await, "{query} has no {label}");
        }
    }

    let variables = dashboard["templating"]["list"].as_array().unwrap();
    for variable in variables.iter().filter(|each| each["type"] == "query") {
        let call = fill_in(text(variable, "query"));
        let arguments = call.strip_prefix("label_values(").unwrap();
        let (query, label) = arguments.trim_end_matches(')').rsplit_once(", ").unwrap();
        assert!(has_label(query, label).await, "{query} has no {label}");
    }
}
