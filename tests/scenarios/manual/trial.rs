//! `cirque check`, with the files and variables that a config takes for granted.

use std::fs;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::yaml;
use crate::harness::*;

pub struct Trial {
    directory: TempDir,
    certificate: Certificate,
}

impl Trial {
    pub fn new() -> Self {
        Self {
            directory: TempDir::new().unwrap(),
            certificate: Certificate::authority().issue(&["localhost"]),
        }
    }

    pub async fn check(&self, text: &str) -> Result<(), String> {
        let mut config = yaml(text);
        if !cfg!(feature = "kubernetes") && config.to_string().contains("\"kubernetes\":") {
            // Such a build can still vouch for the rest.
            let pools = config["pools"].as_object_mut().into_iter().flatten();
            for source in pools.filter_map(|(_, pool)| pool.get_mut("discovery")) {
                *source = json!({"srv": "_http._tcp.web.test"});
            }
            return self.check_text(&config.to_string()).await;
        }
        let Some(peers) = config.pointer_mut("/store/peers") else {
            return self.check_text(text).await;
        };
        // This machine is none of the nodes.
        peers["name"] = peers["nodes"][0].clone();
        match self.check_text(&config.to_string()).await {
            // Such a build can still vouch for the rest.
            Err(error) if !cfg!(feature = "peers") && error.contains("--features peers") => {
                config["store"] = json!({"url": "redis://localhost"});
                self.check_text(&config.to_string()).await
            }
            verdict => verdict,
        }
    }

    async fn check_text(&self, text: &str) -> Result<(), String> {
        let file = self.directory.path().join("cirque.yaml");
        fs::write(&file, self.furnished(text)).unwrap();
        let mut command = Command::new("check").config(file);
        for reference in text.split("${").skip(1) {
            let name = reference.split(['}', ':']).next().unwrap();
            command = match reference[name.len()..].starts_with(':') {
                true => command.env(name, ""),
                false if name.ends_with("URL") => command.env(name, "redis://localhost"),
                false => command.env(name, "0123456789abcdef0123456789abcdef"),
            };
        }
        let ran = command.run().await;
        (ran.code == 0).then_some(()).ok_or(ran.stderr)
    }

    /// The text with every absolute path moved into the directory, where its file is made.
    fn furnished(&self, text: &str) -> String {
        let (config, mut text) = (yaml(text), text.to_owned());
        let (cert, key) = (self.certificate.cert_file(), self.certificate.key_file());
        let pem = [fs::read(cert).unwrap(), fs::read(key).unwrap()].concat();
        if let Some(dir) = config["caches"]["response"]["disk"]["dir"].as_str() {
            text = text.replace(dir, "cache");
        }
        let mut paths = Vec::new();
        find_paths(&config, &mut paths);
        paths.extend(config["pid_file"].as_str());
        paths.extend(config["access_log"]["to"].as_str());
        for path in paths {
            let relative = path.trim_start_matches('/');
            let file = self.directory.path().join(relative);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, &pem).unwrap();
            text = text.replace(path, relative);
        }
        match config["user"].as_str() {
            Some(user) => text.replace(&format!("user: {user}"), "user: root"),
            None => text,
        }
    }
}

fn find_paths<'a>(value: &'a Value, paths: &mut Vec<&'a str>) {
    for name in ["cert", "key", "ca", "client_ca", "file", "5xx"] {
        paths.extend(value[name].as_str());
    }
    let members = value.as_object().into_iter().flat_map(|it| it.values());
    for inner in members.chain(value.as_array().into_iter().flatten()) {
        find_paths(inner, paths);
    }
}
