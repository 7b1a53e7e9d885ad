//! Sends one app's events to a lane or to an ordered queue, whoever publishes them.
//!
//! An event passes three exchanges, each of which hands on what it has no binding for:
//!
//! ```text
//! events -> routes.ordered -> routes.lanes -> routes.shared
//!                 |                 |               |
//!             ordered.N           lane.N         intake.N
//! ```
//!
//! So one binding changes an app's route at once, and no event goes two ways. Bundles enter at `routes.lanes`.

use std::sync::Arc;

use hookladder_amqp::lazy::LazyConnection;
use hookladder_amqp::names::IntakeQueue;
use hookladder_amqp::probe::{depth, finds_exchange};
use hookladder_amqp::{Broker, BrokerError, timed};
use lapin::types::ShortString;

use crate::topology::{self, Topology};

pub struct Routes {
    topology: Arc<Topology>,
    connection: LazyConnection,
}

impl Routes {
    pub fn new(broker: Broker, topology: Arc<Topology>) -> Self {
        Self { topology, connection: LazyConnection::new(broker, "routes") }
    }

    fn exchange_of(&self, queue: IntakeQueue) -> ShortString {
        match queue {
            IntakeQueue::Ordered(_) => self.topology.namespace.ordered_routes(),
            _ => self.topology.namespace.lane_routes(),
        }
    }

    /// Makes sure that `queue` exists, and that this node reads it if it is a dispatcher.
    pub async fn declare(&self, queue: IntakeQueue) -> Result<(), BrokerError> {
        if !self.topology.intake_queues().borrow().contains(&queue) {
            timed(self.topology.declare_intake_queue(&self.connection.channel().await?, queue)).await?;
            self.topology.learn_of([queue]);
        }
        Ok(())
    }

    /// Declares `queue`, which is a lane or an ordered queue, and routes the app's events to it.
    pub async fn bind(&self, app_id: &str, queue: IntakeQueue) -> Result<(), BrokerError> {
        self.declare(queue).await?;
        let (name, channel) = (self.topology.namespace.intake(queue), &self.connection.channel().await?);
        timed(topology::bind(channel, name, self.exchange_of(queue), app_id)).await
    }

    pub async fn unbind(&self, app_id: &str, queue: IntakeQueue) -> Result<(), BrokerError> {
        let (name, channel) = (self.topology.namespace.intake(queue), &self.connection.channel().await?);
        timed(topology::unbind(channel, name, self.exchange_of(queue), app_id)).await
    }

    /// How many messages are ready in `queue`, or `None` if it is missing.
    pub async fn depth(&self, queue: ShortString) -> Result<Option<u32>, BrokerError> {
        timed(depth(&self.connection.channel().await?, queue)).await
    }

    /// Asks the broker which lanes and ordered queues exist, in case Redis has forgotten some.
    pub async fn find_queues(&self, max_lanes: usize) -> Result<(), BrokerError> {
        let names = &self.topology.namespace;
        if !timed(finds_exchange(&self.connection.channel().await?, names.on_demand_marker())).await? {
            return Ok(());
        }
        let note_if_found = async |queue| {
            let exists = self.depth(names.intake(queue)).await?.is_some();
            self.topology.learn_of(exists.then_some(queue));
            Ok::<_, BrokerError>(exists)
        };
        note_if_found(IntakeQueue::Parked).await?;
        for number in 0..IntakeQueue::ORDERED_QUEUES {
            note_if_found(IntakeQueue::Ordered(number)).await?;
        }
        // There are more than `max_lanes` if that has been lowered.
        let mut lane = 1;
        while note_if_found(IntakeQueue::Lane(lane)).await? || lane < max_lanes {
            lane += 1;
        }
        Ok(())
    }
}
