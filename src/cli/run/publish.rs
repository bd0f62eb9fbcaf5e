//! `--publish`: ports of the host's loopback that lead to the command's own servers.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::num::NonZeroU16;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::net::{TcpListener, TcpStream};

use super::connector::CellConnector;

const LOOPBACKS: [IpAddr; 2] = [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)];

/// `host_ports` are those that lead the other way.
pub async fn bind(ports: &[NonZeroU16], host_ports: &[u16]) -> Result<Vec<(TcpListener, u16)>> {
    let mut listeners = Vec::new();
    for port in ports.iter().map(|port| port.get()).collect::<BTreeSet<_>>() {
        ensure!(
            !host_ports.contains(&port),
            "--publish {port}: the command may also call that port on your machine, and one port cannot go both ways"
        );
        for address in LOOPBACKS {
            match TcpListener::bind((address, port)).await {
                // Not every host has IPv6.
                Err(error) if address.is_ipv6() && error.kind() != ErrorKind::AddrInUse => {}
                bound => listeners.push((
                    bound.with_context(|| format!("--publish {port}: cannot listen there"))?,
                    port,
                )),
            }
        }
    }
    Ok(listeners)
}

pub async fn serve(listener: TcpListener, port: u16, cell: CellConnector) {
    loop {
        match listener.accept().await {
            Ok((client, _)) => drop(tokio::spawn(pass_on(client, port, cell.clone()))),
            // It is out of descriptors, for now.
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}

/// A server on `localhost` may have taken either address.
async fn pass_on(mut client: TcpStream, port: u16, cell: CellConnector) {
    for address in LOOPBACKS {
        if let Ok(mut server) = cell.dial((address, port).into()).await {
            let _ = (client.set_nodelay(true), server.set_nodelay(true));
            let _ = tokio::io::copy_bidirectional(&mut client, &mut server).await;
            return;
        }
    }
}
