//! A DNS server on loopback that knows a few names.

use std::net::{Ipv4Addr, SocketAddr};

use tokio::net::UdpSocket;
use tokio::task::JoinHandle;

const TYPE_A: u16 = 1;
const HEADER_BYTES: usize = 12;

#[derive(Clone)]
pub struct Host {
    pub name: &'static str,
    pub addresses: Vec<Ipv4Addr>,
    /// Whether a query for its IPv6 addresses gets an empty answer, or none at all.
    pub answers_aaaa: bool,
}

pub struct Dns {
    pub address: SocketAddr,
    server: JoinHandle<()>,
}

impl Dns {
    pub async fn knowing(hosts: Vec<Host>) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let address = socket.local_addr().unwrap();
        let server = tokio::spawn(async move {
            let mut query = [0; 512];
            while let Ok((length, client)) = socket.recv_from(&mut query).await {
                if let Some(response) = respond(&hosts, &query[..length]) {
                    socket.send_to(&response, client).await.unwrap();
                }
            }
        });
        Self { address, server }
    }
}

impl Drop for Dns {
    fn drop(&mut self) {
        self.server.abort();
    }
}

fn respond(hosts: &[Host], query: &[u8]) -> Option<Vec<u8>> {
    let (mut labels, mut at) = (Vec::new(), HEADER_BYTES);
    while query[at] != 0 {
        let end = at + 1 + usize::from(query[at]);
        labels.push(String::from_utf8_lossy(&query[at + 1..end]).to_lowercase());
        at = end;
    }
    let host = hosts.iter().find(|host| host.name == labels.join("."));
    let addresses = match host {
        Some(host) if u16::from_be_bytes([query[at + 1], query[at + 2]]) == TYPE_A => &host.addresses[..],
        Some(host) if !host.answers_aaaa => return None,
        _ => &[],
    };
    // The query's id and question, as a response with these answers or with "no such name".
    let mut response = query[..at + 5].to_vec();
    let code = if host.is_some() { 0 } else { 3 };
    response[2..HEADER_BYTES].copy_from_slice(&[
        0x85,
        0x80 | code,
        0,
        1,
        0,
        addresses.len() as u8,
        0,
        0,
        0,
        0,
    ]);
    for address in addresses {
        // The question's name, type A, class IN, a minute to live, and four bytes.
        response.extend([0xC0, HEADER_BYTES as u8, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4]);
        response.extend(address.octets());
    }
    Some(response)
}
