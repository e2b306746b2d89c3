//! The three connections to one primary: for reads, for writes and for notices. They fail as one.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures::StreamExt;
use redis::aio::{ConnectionLike, MultiplexedConnection, PubSub};
use redis::{Cmd, Value};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::commit::{self, Write};
use super::dial::Address;
use super::discovery::Shard;
use super::fault::{Fault, describe, disconnected};
use super::format::{self, Notice};
use super::{Context, HEARTBEAT};
use crate::config::Ack;
use crate::store::Error;

const WAITING_WRITES: usize = 4096;

pub struct PrimaryConnection {
    address: Address,
    shard_name: String,
    pub channel: String,
    reads: MultiplexedConnection,
    writes: mpsc::Sender<Write>,
    /// How many the primary is meant to have.
    replicas: AtomicUsize,
    ended: CancellationToken,
}

impl PrimaryConnection {
    pub async fn open(shard: &Shard, context: &Arc<Context>) -> Result<Self, Error> {
        let dialer = &context.dialer;
        let channel = format::channel(&context.prefix, &shard.name);
        let (reads, committing, subscription) = tokio::try_join!(
            dialer.commands(&shard.primary, dialer.patience),
            dialer.commands(&shard.primary, dialer.patience + context.timeout),
            dialer.subscription(&shard.primary, &channel),
        )?;
        let (writes, waiting) = mpsc::channel(WAITING_WRITES);
        let connection = Self {
            address: shard.primary.address.clone(),
            shard_name: shard.name.clone(),
            channel,
            reads,
            writes,
            replicas: 0.into(),
            ended: context.closed.child_token(),
        };
        let (ended, context) = (connection.ended.clone(), context.clone());
        tokio::spawn(async move {
            let error = tokio::select! {
                () = ended.cancelled() => return,
                error = commit::run(committing, waiting, &context) => error,
                error = listen(subscription, &context) => error,
            };
            log::debug!("lost a connection to Redis: {error}");
            ended.cancel();
            context.watchers.interrupt();
            context.look_again.notify_one();
        });
        Ok(connection)
    }

    pub fn is_alive(&self) -> bool {
        !self.ended.is_cancelled()
    }

    pub fn leads_to(&self, shard: &Shard) -> bool {
        self.address == shard.primary.address && self.shard_name == shard.name
    }

    pub fn end(&self) {
        self.ended.cancel();
    }

    pub fn set_replicas(&self, replicas: usize) {
        self.replicas.store(replicas, Relaxed);
    }

    /// Runs commands that need no acknowledgement.
    pub async fn read(&self, commands: Vec<Cmd>) -> Result<Vec<Value>, Fault> {
        let mut pipeline = redis::pipe();
        for command in commands {
            pipeline.add_command(command);
        }
        match self
            .reads
            .clone()
            .req_packed_commands(&pipeline, 0, pipeline.len())
            .await
        {
            Ok(replies) => commit::checked(replies),
            // Safe to repeat on the next connection.
            Err(error) if error.is_connection_dropped() => Err(Fault::Misrouted(describe(error))),
            Err(error) => Err(error.into()),
        }
    }

    pub async fn write(
        &self,
        commands: Vec<Cmd>,
        changes: Option<String>,
        ack: Ack,
    ) -> Result<Vec<Value>, Fault> {
        let needed = match ack {
            Ack::Leader => 0,
            Ack::One => 1,
            Ack::Quorum => self.replicas.load(Relaxed).div_ceil(2),
        };
        let (reply, outcome) = oneshot::channel();
        let sent = self
            .writes
            .send(Write {
                commands,
                changes,
                needed,
                reply,
            })
            .await;
        sent.map_err(|_| Fault::Misrouted(disconnected()))?;
        outcome
            .await
            .unwrap_or_else(|_| Err(Fault::Failed(disconnected())))
    }
}

impl Drop for PrimaryConnection {
    fn drop(&mut self) {
        self.end();
    }
}

/// Passes notices on until the connection closes or falls silent.
async fn listen(subscription: PubSub, context: &Context) -> Error {
    let (mut sink, mut messages) = subscription.split();
    let relay = async {
        while let Some(message) = messages.next().await {
            if let Some(notice) = Notice::decode(message.get_payload_bytes())
                && notice.origin != context.origin
            {
                context.watchers.changed(notice.key, notice.holds);
            }
        }
    };
    let ping = async {
        while let Ok(Ok(_)) = timeout(context.dialer.patience, sink.ping::<Value>()).await {
            sleep(HEARTBEAT).await;
        }
    };
    tokio::select! {
        () = relay => disconnected(),
        () = ping => Error::Timeout,
    }
}
