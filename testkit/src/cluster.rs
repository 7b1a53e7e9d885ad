//! A private RabbitMQ cluster of three nodes.

use std::os::unix::fs::PermissionsExt;

use crate::services::{self, PASSWORD, RabbitMq, RabbitMqOptions};

/// A queue's leader is the node that it was declared through, and clients use the first node that answers.
pub struct Cluster {
    pub brokers: Vec<RabbitMq>,
}

impl Cluster {
    pub fn start() -> Self {
        Self::of(3)
    }

    pub fn of(nodes: usize) -> Self {
        let (mut brokers, mut config) = (Vec::<RabbitMq>::new(), String::new());
        for number in 1..=nodes {
            let cookie = services::scratch("rabbitmq").join(".erlang.cookie");
            std::fs::write(&cookie, PASSWORD).unwrap();
            std::fs::set_permissions(&cookie, PermissionsExt::from_mode(0o400)).unwrap();
            config += &format!("cluster_formation.classic_config.nodes.{number} = r{number}@localhost\n");
            let options = RabbitMqOptions {
                name: Some(format!("r{number}")),
                epmd_port: brokers.first().map(|first| first.epmd_port),
                config: format!("cluster_formation.peer_discovery_backend = classic_config\n{config}"),
                ..services::rabbitmq_options()
            };
            brokers.push(RabbitMq::start(cookie.parent().unwrap(), &options).unwrap());
        }
        Self { brokers }
    }

    /// Of all nodes, as `amqp_url` takes them.
    pub fn url(&self) -> String {
        Vec::from_iter(self.brokers.iter().map(|broker| broker.url.as_str())).join(",")
    }

    /// Runs the manual's remedy for a RabbitMQ before 3.13. There, a rung that fails over just before the queue `due` does
    /// keeps asking the dead node to take its messages. On later versions this does nothing.
    pub fn restart_handovers(&self, dead_node: usize) {
        let manual = std::fs::read_to_string(crate::project().join("docs/reference/reliability.md")).unwrap();
        let (remedy, _) = manual.split_once("rabbitmqctl eval '").unwrap().1.split_once('\'').unwrap();
        let script =
            format!(r#"rabbit_misc:version_compare(rabbit_misc:version(), "3.13.0", lt) andalso {remedy}"#);
        for (_, broker) in self.brokers.iter().enumerate().filter(|(index, _)| *index != dead_node) {
            let output = broker.control(&["eval", &script]).unwrap();
            assert!(output.status.success(), "{output:?}");
        }
    }

    pub fn kill_all(&mut self) {
        self.brokers.iter_mut().for_each(|broker| broker.process.kill());
    }

    /// They start side by side, as each waits for the others.
    pub fn restart_all(&mut self) {
        std::thread::scope(|threads| {
            for broker in &mut self.brokers {
                threads.spawn(|| broker.restart().unwrap());
            }
        });
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.kill_all();
    }
}
