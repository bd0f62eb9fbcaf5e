//! Connects to whichever of a name's addresses answers first (RFC 8305).

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::timeout;

/// How long an attempt runs before the next starts beside it.
const HEAD_START: Duration = Duration::from_millis(250);
const MOST_ATTEMPTS: usize = 32;

/// The families by turns. Where only one has a route, it is nearly always IPv4.
pub fn interleave(addresses: impl Iterator<Item = IpAddr>) -> Vec<IpAddr> {
    let mut seen = [0, 0];
    let rank = |ip: IpAddr| {
        let count = &mut seen[usize::from(ip.is_ipv6())];
        *count += 1;
        ((*count, ip.is_ipv6()), ip)
    };
    let mut ranked: Vec<_> = addresses.map(rank).collect();
    ranked.sort_unstable();
    ranked.into_iter().map(|(_, ip)| ip).collect()
}

/// The error is that of the attempt that took longest to fail, which is likely to have got furthest.
pub async fn race<T, F>(
    addresses: &[SocketAddr],
    connect: impl Fn(SocketAddr) -> F,
) -> Result<(SocketAddr, T), String>
where
    F: Future<Output = Result<T, String>>,
{
    let (mut waiting, mut running) =
        (addresses.iter().take(MOST_ATTEMPTS), FuturesUnordered::new());
    let mut failure = (Duration::ZERO, "it has no address".to_owned());
    loop {
        running.extend(waiting.next().map(|&address| {
            let (started, attempt) = (std::time::Instant::now(), connect(address));
            async move { (address, attempt.await, started.elapsed()) }
        }));
        match timeout(HEAD_START, running.next()).await {
            Ok(Some((address, Ok(connected), _))) => return Ok((address, connected)),
            Ok(Some((_, Err(why), took))) => failure = failure.max((took, why)),
            Ok(None) => return Err(failure.1),
            Err(_) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_families_take_turns() {
        let parse = |text: &str| text.split(' ').map(|ip| ip.parse().unwrap()).collect::<Vec<_>>();
        let found = parse("::2 ::1 10.0.0.3 10.0.0.1 10.0.0.2");
        assert_eq!(interleave(found.into_iter()), parse("10.0.0.3 ::2 10.0.0.1 ::1 10.0.0.2"));
    }
}
