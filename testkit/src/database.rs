//! Looks into PostgreSQL, as its operator would.

use tokio_postgres::{NoTls, SimpleQueryMessage};

use crate::services::SHARED_POSTGRES;
use crate::{World, eventually};

/// The first column of each row. It waits for the server to take connections.
pub async fn sql(url: &str, statement: &str) -> Vec<String> {
    let (client, connection) =
        eventually("PostgreSQL", async || tokio_postgres::connect(url, NoTls).await.ok()).await;
    tokio::spawn(connection);
    let messages =
        client.simple_query(statement).await.unwrap_or_else(|error| panic!("{statement}: {error:?}"));
    let first_column = |message| match message {
        SimpleQueryMessage::Row(row) => Some(row.get(0).unwrap_or_default().to_owned()),
        _ => None,
    };
    messages.into_iter().filter_map(first_column).collect()
}

impl World {
    /// With a new database on the shared PostgreSQL.
    pub async fn with_database(self) -> Self {
        let (name, shared) = (self.namespace.to_lowercase(), &SHARED_POSTGRES.url);
        sql(shared, &format!("CREATE DATABASE {name}")).await;
        self.with("DATABASE_URL", format!("{}{name}", shared.trim_end_matches("hookladder")))
    }

    pub async fn sql(&self, statement: &str) -> Vec<String> {
        sql(self.get("DATABASE_URL"), statement).await
    }

    pub async fn rows_in(&self, table: &str) -> usize {
        self.sql(&format!("SELECT count(*) FROM hookladder_{table}")).await[0].parse().unwrap()
    }

    /// The name of its history queue, without the namespace.
    pub fn history_queue(&self) -> String {
        let limit = self.environment.get("HOOKLADDER_HISTORY_QUEUE_BYTES").cloned();
        format!("history.{}", limit.unwrap_or_else(|| (4_u64 << 30).to_string()))
    }
}
