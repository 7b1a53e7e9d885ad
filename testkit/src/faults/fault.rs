//! What can go wrong, and how to make it happen.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use rustix::process::Signal;
use tokio::task::block_in_place;
use tokio::time::sleep;

use super::{DeadBroker, Rig};
use crate::eventually;
use crate::proxy::{Mode, Proxy};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Api,
    Dispatcher,
    Retrier,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Kill(Role),
    Freeze(Role),
    /// Each dispatcher in turn stops on SIGTERM and starts again, so that all backlogs are handed over.
    RestartDispatchers,
    /// The broker node that most connections use, while backlogs and a lane are being read. It stays dead until another
    /// fault needs it.
    KillBrokerNode,
    /// The same, together with the dispatcher that reads the ordered queue.
    KillBrokerNodeAndDispatcher,
    KillAllBrokers,
    KillRedis,
    /// Together with the retrier, which writes to it and comes back first.
    KillDatabase,
    BrokerConnections(Mode),
    RedisConnections(Mode),
    MemoryAlarm,
    RedisFull,
    RedisReadOnly,
    RedisEmptied,
}

pub const ALL: [Fault; 20] = [
    Fault::Kill(Role::Api),
    Fault::Kill(Role::Dispatcher),
    Fault::Kill(Role::Retrier),
    Fault::Freeze(Role::Api),
    Fault::Freeze(Role::Dispatcher),
    Fault::Freeze(Role::Retrier),
    Fault::RestartDispatchers,
    Fault::KillBrokerNode,
    Fault::KillBrokerNodeAndDispatcher,
    Fault::KillAllBrokers,
    Fault::KillRedis,
    Fault::KillDatabase,
    Fault::BrokerConnections(Mode::Cut),
    Fault::BrokerConnections(Mode::Stall),
    Fault::RedisConnections(Mode::Cut),
    Fault::RedisConnections(Mode::Stall),
    Fault::MemoryAlarm,
    Fault::RedisFull,
    Fault::RedisReadOnly,
    Fault::RedisEmptied,
];

/// Their places among the rig's nodes.
const DISPATCHERS: [usize; 3] = [1, 3, 4];

impl Rig {
    /// The node that a fault of `role` hits. Of the dispatchers, it is the one that reads the ordered queue.
    async fn victim(&self, role: Role) -> usize {
        if role != Role::Dispatcher {
            return role as usize;
        }
        let taken = async |index: usize| self.nodes[index].metric("ordered_events_total").await;
        let before = join_all(DISPATCHERS.map(taken)).await;
        eventually("the reader of the ordered queue", async || {
            let now = join_all(DISPATCHERS.map(taken)).await;
            (0..DISPATCHERS.len()).find(|index| now[*index] > before[*index]).map(|index| DISPATCHERS[index])
        })
        .await
    }

    /// Returns once the fault is over: the service or the process is back.
    pub(super) async fn suffer(&mut self, fault: Fault, length: Duration) {
        match fault {
            Fault::Kill(role) => {
                let victim = self.victim(role).await;
                self.nodes[victim].kill();
                sleep(length).await;
                self.nodes[victim].respawn();
            }
            Fault::Freeze(role) => {
                let victim = self.victim(role).await;
                let mark = || self.ledger.api_stops.fetch_add((role == Role::Api).into(), Relaxed);
                mark();
                self.nodes[victim].signal(Signal::STOP);
                sleep(length).await;
                self.nodes[victim].signal(Signal::CONT);
                mark();
            }
            Fault::RestartDispatchers => {
                for index in DISPATCHERS {
                    let node = &mut self.nodes[index];
                    node.stop().await;
                    sleep(length / 3).await;
                    node.restart().await;
                }
            }
            Fault::KillBrokerNode => self.kill_broker_node(None).await,
            Fault::KillBrokerNodeAndDispatcher => {
                let victim = self.victim(Role::Dispatcher).await;
                self.kill_broker_node(Some(victim)).await;
                sleep(length).await;
                self.nodes[victim].respawn();
            }
            Fault::KillAllBrokers => {
                self.revive_broker_node().await;
                self.cluster.kill_all();
                sleep(length).await;
                block_in_place(|| self.cluster.restart_all());
            }
            Fault::KillRedis | Fault::RedisEmptied => {
                self.redis.process.kill();
                if fault == Fault::RedisEmptied {
                    std::fs::remove_dir_all(self.redis.folder.join("appendonlydir")).unwrap();
                }
                sleep(length).await;
                block_in_place(|| self.redis.restart()).unwrap();
            }
            Fault::KillDatabase => {
                self.postgres.process.kill();
                self.nodes[Role::Retrier as usize].kill();
                sleep(length / 2).await;
                self.nodes[Role::Retrier as usize].respawn();
                self.ledger.flows(&self.nodes[0]).await;
                sleep(length / 2).await;
                block_in_place(|| self.postgres.restart()).unwrap();
            }
            Fault::BrokerConnections(mode) => disturb(&self.broker_proxies, mode, length).await,
            Fault::RedisConnections(mode) => {
                disturb(std::slice::from_ref(&self.redis_proxy), mode, length).await
            }
            Fault::MemoryAlarm => {
                self.set_watermark("0.0000001");
                sleep(length).await;
                self.set_watermark("0.4");
            }
            Fault::RedisFull => {
                self.world.redis::<()>(&["CONFIG", "SET", "maxmemory", "1"]).await;
                sleep(length).await;
                self.world.redis::<()>(&["CONFIG", "SET", "maxmemory", "0"]).await;
            }
            Fault::RedisReadOnly => {
                let mute_primary = crate::listen();
                let port = mute_primary.local_addr().unwrap().port().to_string();
                self.world.redis::<()>(&["REPLICAOF", "127.0.0.1", &port]).await;
                sleep(length).await;
                self.world.redis::<()>(&["REPLICAOF", "NO", "ONE"]).await;
            }
        }
    }

    async fn kill_broker_node(&mut self, dispatcher: Option<usize>) {
        self.revive_broker_node().await;
        self.order.fall_behind().await;
        self.ledger.burst(&self.producer).await;
        let connections = |index: &usize| self.broker_proxies[*index].connections();
        let victim = (0..self.broker_proxies.len()).max_by_key(connections).unwrap();
        self.cluster.brokers[victim].process.kill();
        dispatcher.into_iter().for_each(|index| self.nodes[index].kill());
        self.dead_broker = Some(DeadBroker { index: victim, accepted: self.accepted_so_far() });
    }

    /// A node that comes back can free what was stranded on it, so all that was accepted before its death must arrive first.
    async fn revive_broker_node(&mut self) {
        let Some(DeadBroker { index, accepted }) = self.dead_broker.take() else { return };
        block_in_place(|| self.cluster.restart_handovers(index));
        self.assert_all_arrive(&accepted).await;
        block_in_place(|| self.cluster.brokers[index].restart()).unwrap();
        // Its copies of the queues must have caught up before the cluster can do without another node.
        self.ledger.flows(&self.nodes[0]).await;
    }

    /// An alarm on any node stops the whole cluster's publishers.
    fn set_watermark(&self, fraction: &str) {
        let alive = usize::from(self.dead_broker.as_ref().is_some_and(|dead| dead.index == 0));
        let output = block_in_place(|| {
            self.cluster.brokers[alive].control(&["set_vm_memory_high_watermark", fraction])
        });
        assert!(output.as_ref().unwrap().status.success(), "{output:?}");
    }
}

async fn disturb(proxies: &[Proxy], mode: Mode, length: Duration) {
    proxies.iter().for_each(|proxy| proxy.set(mode));
    sleep(length).await;
    proxies.iter().for_each(|proxy| proxy.set(Mode::Pass));
}
