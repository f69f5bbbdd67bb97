//! `telescope healthcheck`, for containers that have no curl.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::time::Duration;

use super::{Failure, cannot};

const PATIENCE: Duration = Duration::from_secs(3);

pub(super) fn ask(mut address: SocketAddr) -> Result<(), Failure> {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    let line = status_line(address).map_err(cannot(format!("reach {address}")))?;
    match line.split(' ').nth(1) {
        Some("200") => Ok(()),
        _ => Err(Failure::Failed(format!("{address} is not ready: {:?}", line.trim()))),
    }
}

fn status_line(address: SocketAddr) -> io::Result<String> {
    let mut socket = TcpStream::connect_timeout(&address, PATIENCE)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.write_all(b"GET /readyz HTTP/1.0\r\n\r\n")?;
    let mut line = String::new();
    BufReader::new(socket).read_line(&mut line)?;
    Ok(line)
}
