//! A backend on a Unix socket whose backlog is full.

use std::os::unix::net::UnixStream;

use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixListener;

use crate::harness::*;

#[apply(on_both_lanes)]
async fn a_request_waits_for_room_within_the_connect_timeout(lane: Lane) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("app.sock");
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None).unwrap();
    socket.bind(&SockAddr::unix(&path).unwrap()).unwrap();
    // This has room for two, of which the probe is one.
    socket.listen(1).and(socket.set_nonblocking(true)).unwrap();
    let config = Config::of(lane, [format!("'unix:{}'", path.display())])
        .with("timeouts: {connect: 10m}")
        .route("{pool: web}")
        .route("{path: /impatient, pool: web, timeouts: {connect: 20ms}}");
    let cirque = Cirque::start(config).await;
    let _second = UnixStream::connect(&path).unwrap();

    let waiting = cirque.get("/").begin();
    cirque
        .until_metric("cirque_backend_in_flight", &[], 1)
        .await;
    assert_eq!(cirque.get("/impatient").await.status, 504);

    let listener = UnixListener::from_std(socket.into()).unwrap();
    listener
        .accept()
        .await
        .and(listener.accept().await)
        .unwrap();
    let (mut third, _) = patiently(listener.accept()).await.unwrap();
    assert_eq!(third.read_u8().await.unwrap(), b'G');
    third.write_all(OK.as_bytes()).await.unwrap();
    assert_eq!(waiting.await.status, 200);
}
