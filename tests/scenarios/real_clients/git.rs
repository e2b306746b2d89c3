//! `git push` to `git http-backend`. A pack of over 1 MiB is sent with no length.

use std::path::{Path, PathBuf};
use std::process::Stdio;

use http::Response;
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use super::*;

/// Without the user's own settings, proxy and repository.
fn command(directory: &Path, arguments: &str) -> Command {
    let mut git = Command::new("git");
    git.env_clear().env("PATH", std::env::var("PATH").unwrap());
    git.env("GIT_CONFIG_NOSYSTEM", "1").current_dir(directory);
    git.args(["-c", "user.name=a", "-c", "user.email=a@cirque.test"]);
    git.args(arguments.split(' ')).kill_on_drop(true);
    git
}

async fn git(directory: &Path, arguments: &str) -> String {
    let output = patiently(command(directory, arguments).output()).await;
    let output = output.expect("what scripts/setup.sh installs");
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "git {arguments}: {complaint}");
    String::from_utf8(output.stdout).unwrap()
}

/// Answers by CGI, for the repositories in `root`.
async fn http_backend(root: PathBuf, request: Received) -> Option<Response<Body>> {
    let body = request.body.clone()?;
    let (path, query) = request
        .target
        .split_once('?')
        .unwrap_or((&request.target, ""));
    let mut cgi = command(&root, "http-backend");
    cgi.env("GIT_PROJECT_ROOT", &root).envs([
        ("GIT_HTTP_EXPORT_ALL", "1"),
        ("REMOTE_USER", "a"),
        ("REQUEST_METHOD", request.method.as_str()),
        ("PATH_INFO", path),
        ("QUERY_STRING", query),
        ("CONTENT_TYPE", request.header("content-type").unwrap_or("")),
    ]);
    let mut child = cgi
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(&body).await.unwrap();
    let output = child.wait_with_output().await.unwrap().stdout;

    let end = memchr::memmem::find(&output, b"\r\n\r\n").unwrap();
    let fields = str::from_utf8(&output[..end])
        .unwrap()
        .replace("\r\n", " | ");
    crate::http_cache::setting::response(200, &fields, full(output[end + 4..].to_vec()))
}

async fn assert_pushes_8_mib(lane: Lane, version: &str) {
    let (server, work) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let (root, work) = (server.path().to_owned(), work.path());
    git(&root, "init --bare site.git").await;
    let origin = Origin::start("a");
    origin.handle(move |request| http_backend(root.clone(), request));
    let (cirque, authority) = start_with_tls(Config::of(lane, [&origin]).top("threads: 1")).await;
    let mut incompressible = vec![0; 8 << 20];
    fastrand::Rng::with_seed(0).fill(&mut incompressible);
    std::fs::write(work.join("noise"), incompressible).unwrap();
    for step in ["init", "add noise", "commit -m noise"] {
        git(work, step).await;
    }

    let settings = format!(
        "-c http.version={version} -c http.sslCAInfo={}",
        authority.cert_file()
    );
    let url = format!("https://{}/site.git", cirque.address());
    git(work, &format!("{settings} push {url} HEAD:refs/heads/main")).await;

    let arrived = git(server.path(), "-C site.git rev-parse main").await;
    assert_eq!(arrived, git(work, "rev-parse HEAD").await);
    let pack = origin.last_request();
    assert_eq!(pack.header("content-length"), None);
    assert!(pack.body.unwrap().len() > 8 << 20);
    assert_logged(&cirque, "POST /site.git/git-receive-pack", version, 200).await;

    git(work, &format!("{settings} ls-remote {url}")).await;
    // Anything sent after the pack's end would have spoiled the backend's connection.
    assert_eq!(origin.connections_used(), 1);
}

#[apply(on_both_lanes)]
async fn it_pushes_over_http1(lane: Lane) {
    assert_pushes_8_mib(lane, "HTTP/1.1").await;
}

#[apply(on_both_lanes)]
async fn it_pushes_over_http2(lane: Lane) {
    assert_pushes_8_mib(lane, "HTTP/2").await;
}
