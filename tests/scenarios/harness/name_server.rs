//! A DNS server on loopback.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use hickory_resolver::proto::op::{Message, OpCode, ResponseCode};
use hickory_resolver::proto::rr::rdata::CNAME;
use hickory_resolver::proto::rr::{Name, RData, Record, RecordType};
use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::watch;
use tokio::time::sleep;

use super::eventually;

const MAX_DATAGRAM: usize = 512;
const SLOW: Duration = Duration::from_millis(200);

pub struct NameServer {
    address: SocketAddr,
    zone: watch::Sender<Zone>,
}

#[derive(Default)]
struct Zone {
    entries: Vec<Entry>,
    silent: bool,
    /// The name in each question for IPv4 addresses.
    questions: Vec<String>,
}

struct Entry {
    name: String,
    kind: String,
    value: String,
    ttl: u32,
}

impl NameServer {
    pub const NAME: &str = "app.cirque.test";

    /// No name exists until it is published.
    pub async fn start() -> Self {
        Self::on_udp((Ipv4Addr::LOCALHOST, 0).into()).await
    }

    /// On TCP too. Port 53 is free only in a network namespace of the scenario's own.
    pub async fn on_port_53(ip: Ipv4Addr) -> Self {
        let server = Self::on_udp((ip, 53).into()).await;
        let listener = TcpListener::bind(server.address).await.unwrap();
        let zone = server.zone.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve_tcp(stream, zone.clone()));
            }
        });
        server
    }

    async fn on_udp(address: SocketAddr) -> Self {
        let socket = UdpSocket::bind(address).await.unwrap();
        let (address, zone) = (socket.local_addr().unwrap(), watch::Sender::default());
        tokio::spawn(serve_udp(Arc::new(socket), zone.clone()));
        Self { address, zone }
    }

    /// The line of a configuration that has this server asked, and no other.
    pub fn setting(&self) -> String {
        format!("dns_servers: ['{}']", self.address)
    }

    /// Makes [`Self::NAME`] the only name.
    pub fn publish(&self, addresses: &[Ipv4Addr], ttl: Duration) {
        let line = |ip| format!("{} A {ip} {}\n", Self::NAME, ttl.as_secs());
        self.load(&addresses.iter().map(line).collect::<String>());
    }

    /// Replaces the zone with lines of `NAME TYPE VALUE [TTL]`, whose TTL is an hour unless given.
    ///
    /// The type is `A`, `AAAA`, `CNAME` or `*`, and a name of `*` is every name. In place of a value
    /// there may be a fault: `SERVFAIL`, `REFUSED`, `SILENT` or `SLOW`.
    pub fn load(&self, lines: &str) {
        let entry = |line: &str| {
            let mut words = line.split_whitespace().map(String::from);
            Some(Entry {
                name: words.next()?,
                kind: words.next().unwrap(),
                value: words.next().unwrap(),
                ttl: words.next().map_or(3600, |ttl| ttl.parse().unwrap()),
            })
        };
        let entries = lines.lines().filter_map(entry).collect();
        self.zone.send_modify(|zone| zone.entries = entries);
    }

    /// What is asked during a silence is answered after it.
    pub fn set_silent(&self, silent: bool) {
        self.zone.send_modify(|zone| zone.silent = silent);
    }

    /// How often it has been asked for the IPv4 addresses of any name.
    pub fn questions(&self) -> usize {
        self.zone.borrow().questions.len()
    }

    pub fn questions_for(&self, name: &str) -> usize {
        let (zone, name) = (self.zone.borrow(), format!("{name}."));
        zone.questions.iter().filter(|it| **it == name).count()
    }

    #[track_caller]
    pub fn more_questions(&self, count: usize) -> impl Future {
        let wanted = self.questions() + count;
        eventually(async move || self.questions() >= wanted)
    }
}

async fn serve_udp(socket: Arc<UdpSocket>, zone: watch::Sender<Zone>) {
    let mut datagram = [0; 4096];
    while let Ok((length, asker)) = socket.recv_from(&mut datagram).await {
        let (socket, zone) = (Arc::clone(&socket), zone.clone());
        tokio::spawn(async move {
            let answer = answer(&datagram[..length], &zone).await?;
            let mut bytes = answer.to_vec().unwrap();
            if bytes.len() > MAX_DATAGRAM {
                bytes = answer.truncate().to_vec().unwrap();
            }
            socket.send_to(&bytes, asker).await.ok()
        });
    }
}

async fn serve_tcp(mut stream: TcpStream, zone: watch::Sender<Zone>) -> io::Result<()> {
    loop {
        let mut question = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut question).await?;
        if let Some(answer) = answer(&question, &zone).await {
            let bytes = answer.to_vec().unwrap();
            stream.write_u16(bytes.len() as u16).await?;
            stream.write_all(&bytes).await?;
        }
    }
}

async fn answer(question: &[u8], zone: &watch::Sender<Zone>) -> Option<Message> {
    let question = Message::from_vec(question).unwrap();
    let (name, kind) = (&question.queries[0].name, question.queries[0].query_type);
    if kind == RecordType::A {
        zone.send_modify(|zone| zone.questions.push(name.to_ascii()));
    }
    zone.subscribe().wait_for(|zone| !zone.silent).await.ok()?;
    if zone
        .borrow()
        .entries(name, kind)
        .any(|it| it.value == "SLOW")
    {
        sleep(SLOW).await;
    }
    let mut answer = Message::response(question.metadata.id, OpCode::Query);
    answer.metadata.recursion_available = true;
    answer.metadata.response_code = zone.borrow().resolve(name, kind, &mut answer.answers)?;
    answer.add_queries(question.queries);
    Some(answer)
}

impl Zone {
    fn entries(&self, name: &Name, kind: RecordType) -> impl Iterator<Item = &Entry> {
        let kinds = ["*".into(), "CNAME".into(), kind.to_string()];
        let is_for =
            move |it: &&Entry| (it.name == "*" || it.is_of(name)) && kinds.contains(&it.kind);
        self.entries.iter().filter(is_for)
    }

    /// `None` is silence.
    fn resolve(&self, name: &Name, kind: RecordType, to: &mut Vec<Record>) -> Option<ResponseCode> {
        for entry in self.entries(name, kind) {
            let record = |data| Record::from_rdata(name.clone(), entry.ttl, data);
            match entry.value.as_str() {
                "SERVFAIL" => return Some(ResponseCode::ServFail),
                "REFUSED" => return Some(ResponseCode::Refused),
                "SILENT" => return None,
                "SLOW" => {}
                target if entry.kind == "CNAME" => {
                    let target = Name::from_ascii(format!("{target}.")).unwrap();
                    to.push(record(RData::CNAME(CNAME(target.clone()))));
                    return self.resolve(&target, kind, to);
                }
                ip => to.push(record(ip.parse::<IpAddr>().unwrap().into())),
            }
        }
        match self.entries.iter().any(|it| it.is_of(name)) {
            true => Some(ResponseCode::NoError),
            false => Some(ResponseCode::NXDomain),
        }
    }
}

impl Entry {
    fn is_of(&self, name: &Name) -> bool {
        name.to_ascii()
            .eq_ignore_ascii_case(&format!("{}.", self.name))
    }
}
