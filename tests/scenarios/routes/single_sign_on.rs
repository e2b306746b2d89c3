//! A login with curl, through `conf/single-sign-on.yaml`, a real oauth2-proxy and an OpenID provider.

use std::path::Path;

use tokio::net::TcpStream;

use super::*;

/// `program` is below `target`, where `make test` installs it.
async fn serve(program: &str, arguments: &str, port: &Port) -> Process {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("target");
    let launch = Launch::command(arguments).program(&path.join(program));
    let process = launch.env("NO_PROXY", "127.0.0.1").spawn();
    eventually(async || {
        assert!(process.is_running(), "{program} has ended");
        TcpStream::connect(port.address).await.is_ok()
    })
    .await;
    process
}

#[tokio::test]
async fn a_user_logs_in_and_comes_back_to_the_page_that_was_asked_for() {
    let (app, [provider, sso, front]) = (
        answering("app", 200, &[], "the app"),
        [(); 3].map(|()| Port::reserve()),
    );
    let site = format!("http://{}", front.address);
    let arguments = format!("--port {}", provider.address.port());
    let _provider = serve("oidc-venv/bin/oidc-provider-mock", &arguments, &provider).await;
    let arguments = format!(
        "--provider=oidc --oidc-issuer-url=http://{} --client-id=app --client-secret=secret \
         --cookie-secret=0123456789abcdef0123456789abcdef --cookie-secure=false --email-domain=* \
         --http-address={} --redirect-url={site}/oauth2/callback --reverse-proxy --set-xauthrequest",
        provider.address, sso.address
    );
    let oauth2_proxy = serve("oauth2-proxy/bin/oauth2-proxy", &arguments, &sso).await;
    let addresses = [
        ("127.0.0.1:0", front.address),
        ("127.0.0.1:8001", app.address()),
        ("127.0.0.1:4180", sso.address),
    ];
    let cirque = Cirque::ready(Launch::sample("single-sign-on.yaml", &addresses).spawn()).await;
    let jar = cirque.path("cookies");
    let browse = async |more: &str| curl(&format!("-L -b {0} -c {0} {more}", jar.display())).await;
    let page = format!("{site}/reports?year=2026&a=%20b");

    let form = browse(&format!("-o /dev/null -w %{{url_effective}} {page}")).await;
    assert!(
        form.starts_with(&format!("http://{}/", provider.address)),
        "{form}"
    );
    assert!(app.requests().is_empty());

    let landed = browse(&format!(
        "-d sub=ann@example.com -H X-Auth-Request-User:root -w ,%{{url_effective}} {form}"
    ))
    .await;
    assert_eq!(landed, format!("the app,{page}"));
    let request = app.last_request();
    assert_eq!(
        request.header("x-auth-request-user"),
        Some("ann@example.com")
    );
    assert_eq!(
        request.header("x-auth-request-email"),
        Some("ann@example.com")
    );
    assert_eq!(cirque.get("/reports").await.status, 302);

    drop(oauth2_proxy);
    assert_eq!(
        browse(&format!("-o /dev/null -w %{{http_code}} {page}")).await,
        "503"
    );
    assert_eq!(cirque.get("/healthz").await.text(), "the app");
}
