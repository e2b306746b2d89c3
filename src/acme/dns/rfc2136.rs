//! Dynamic updates (RFC 2136), signed with TSIG, over TCP.

use std::io::{self, Error};
use std::net::SocketAddr;

use hickory_proto::op::{Message, Query, ResponseCode, update_message};
use hickory_proto::rr::rdata::{TXT, tsig};
use hickory_proto::rr::{Name, RData, RecordSet, RecordType, TSigner};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{ChallengeRecord, Change};
use crate::config::{Rfc2136, TsigAlgorithm};
use crate::unix_time;

const TTL: u32 = 30;
/// By how many seconds the server's clock may differ.
const FUDGE: u16 = 300;

pub async fn update(
    settings: &Rfc2136,
    change: Change,
    record: &ChallengeRecord<'_>,
) -> io::Result<()> {
    let name = parse(&record.name)?;
    let zone = match &settings.zone {
        Some(zone) => parse(zone)?,
        None => zone_of(&name, settings.server).await?,
    };
    if !zone.zone_of(&name) {
        return Err(Error::other(format!("{name} is not in the zone {zone}")));
    }
    let mut set = RecordSet::with_ttl(name, RecordType::TXT, TTL);
    set.add_rdata(RData::TXT(
        TXT::try_new([record.value.as_bytes()].into_iter()).map_err(Error::other)?,
    ));
    let mut message = match change {
        Change::Add => update_message::append(set, zone, false, false),
        Change::Remove => update_message::delete_by_rdata(set, zone, false),
    };
    message
        .finalize(&signer(settings)?, unix_time::now())
        .map_err(Error::other)?;
    // A forged answer could only make the validation fail, so its signature is not checked.
    match exchange(settings.server, &message)
        .await?
        .metadata
        .response_code
    {
        ResponseCode::NoError => Ok(()),
        code @ (ResponseCode::NotAuth | ResponseCode::Refused) => Err(Error::other(format!(
            "the update is refused ({code}); check the key, its rights and the zone"
        ))),
        code => Err(Error::other(format!("the update has failed ({code})"))),
    }
}

/// Whether or not the name exists, a server's answer holds the SOA of its zone.
async fn zone_of(name: &Name, server: SocketAddr) -> io::Result<Name> {
    let mut question = Message::query();
    question.add_query(Query::query(name.clone(), RecordType::SOA));
    let answer = exchange(server, &question).await?;
    let soa = answer
        .all_sections()
        .find(|it| it.record_type() == RecordType::SOA);
    soa.map(|it| it.name.clone())
        .ok_or_else(|| Error::other(format!("it has no zone for {name}")))
}

async fn exchange(server: SocketAddr, message: &Message) -> io::Result<Message> {
    let (bytes, mut stream) = (
        message.to_vec().map_err(Error::other)?,
        TcpStream::connect(server).await?,
    );
    stream
        .write_all(&[&(bytes.len() as u16).to_be_bytes()[..], &bytes].concat())
        .await?;
    let mut answer = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut answer).await?;
    Message::from_vec(&answer).map_err(Error::other)
}

fn signer(settings: &Rfc2136) -> io::Result<TSigner> {
    let algorithm = match settings.algorithm {
        TsigAlgorithm::Sha256 => tsig::TsigAlgorithm::HmacSha256,
        TsigAlgorithm::Sha384 => tsig::TsigAlgorithm::HmacSha384,
        TsigAlgorithm::Sha512 => tsig::TsigAlgorithm::HmacSha512,
    };
    TSigner::new(
        settings.key.0.clone(),
        algorithm,
        parse(&settings.key_name)?,
        FUDGE,
    )
    .map_err(Error::other)
}

fn parse(name: &str) -> io::Result<Name> {
    let mut name = Name::from_ascii(name).map_err(Error::other)?;
    name.set_fqdn(true);
    Ok(name)
}
