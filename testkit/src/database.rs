//! Looks into PostgreSQL, as its operator would.

use hookladder_local::Process;
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

use crate::services::{PASSWORD, SHARED_POSTGRES, free_port};
use crate::{World, eventually};

/// It waits for the server to take connections.
pub async fn connect(url: &str) -> Client {
    let (client, connection) =
        eventually("PostgreSQL", async || tokio_postgres::connect(url, NoTls).await.ok()).await;
    tokio::spawn(connection);
    client
}

/// The first column of each row.
pub async fn sql(url: &str, statement: &str) -> Vec<String> {
    let client = connect(url).await;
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

    /// In transaction mode, in front of the PostgreSQL at `url`. Returns it with the URL that leads through it.
    pub fn pgbouncer(&self, url: &str) -> (Process, String) {
        let (port, target) = (free_port().unwrap(), reqwest::Url::parse(url).unwrap().port().unwrap());
        let users = self.write("users.txt", format!(r#""hookladder" "{PASSWORD}""#));
        // It refuses to run as root.
        let user = if rustix::process::getuid().is_root() { "user = nobody" } else { "" };
        let config = format!(
            "[databases]\n* = host=127.0.0.1 port={target}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
         auth_type = scram-sha-256\nauth_file = {users}\npool_mode = transaction\ndefault_pool_size = 2\n{user}"
        );
        let mut command = Process::command("pgbouncer");
        command
            .arg(self.write("pgbouncer.ini", config))
            .env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap()));
        let mut pgbouncer = Process::start("pgbouncer", &self.folder, &mut command).unwrap();
        pgbouncer.wait_for_port(port).unwrap();
        (pgbouncer, url.replace(&format!(":{target}"), &format!(":{port}")))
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
