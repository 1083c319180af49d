//! Trying a name's addresses side by side, so that a dead one holds up no other ("Happy Eyeballs", RFC 8305).

use std::io;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::timeout;

/// How long an attempt runs before the next joins it.
const HEAD_START: Duration = Duration::from_millis(250);

/// The first of `attempts` to succeed, or else the first failure.
pub(super) async fn first_success<T: Send + 'static>(
    attempts: impl IntoIterator<Item = impl Future<Output = io::Result<T>> + Send + 'static>,
) -> io::Result<T> {
    let (mut waiting, mut running, mut failure) = (attempts.into_iter().fuse(), JoinSet::new(), None);
    loop {
        running.extend(waiting.next());
        let Ok(ended) = timeout(HEAD_START, running.join_next()).await else { continue };
        match ended.transpose()? {
            Some(Ok(success)) => return Ok(success),
            Some(Err(error)) => _ = failure.get_or_insert(error),
            None => return Err(failure.unwrap_or_else(|| io::Error::other("the name has no address"))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn attempt(address: &'static str) -> io::Result<&'static str> {
        match address {
            "silent" => std::future::pending().await,
            "open" => Ok(address),
            _ => Err(io::Error::other(address)),
        }
    }

    #[tokio::test]
    async fn a_silent_address_does_not_keep_a_later_one_from_being_tried() {
        assert_eq!(first_success(["silent", "closed", "open"].map(attempt)).await.unwrap(), "open");
        assert_eq!(first_success(["closed", "absent"].map(attempt)).await.unwrap_err().to_string(), "closed");
    }
}
