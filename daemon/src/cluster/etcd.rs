//! The connection to etcd. It uses one member at a time, and moves to the next when a call fails.

use std::cell::RefCell;
use std::error::Error as _;
use std::time::Duration;

use etcd_client::{
    Channel, Client, ConnectOptions, Error, GetOptions, KeyValue, LeaseTimeToLiveResponse, Txn,
    TxnOpResponse, TxnResponse,
};
use tokio::sync::watch;

use super::channel;
use crate::config::Cluster;
use crate::files::plain;

/// For a call that may wait for a disk. A member that hangs is left sooner, when a lease cannot be renewed.
pub(super) const PATIENCE: Duration = Duration::from_secs(3);
/// More than a page of packs, or the events that etcd sends at once to a watcher that is behind.
pub(super) const LARGEST_ANSWER: usize = 1 << 30;
const PAGE: i64 = 200;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Trouble {
    #[error("etcd is full. Compact and defragment it, then run: etcdctl alarm disarm")]
    Full,
    #[error("etcd has compacted changes that this node had not read, so it reads the whole state again")]
    Compacted,
    #[error("this node's lease in etcd has run out")]
    NoLease,
    #[error("etcd cannot be used ({0})")]
    Unreachable(String),
    /// Another call has found the member faulty, and has said so.
    #[error("a member of etcd has failed")]
    Moved,
}

impl From<Error> for Trouble {
    fn from(error: Error) -> Self {
        let text = match &error {
            Error::GRpcStatus(status) => {
                let root = std::iter::successors(status.source(), |&cause| cause.source()).last();
                root.map_or_else(|| status.message().into(), ToString::to_string)
            }
            other => other.to_string(),
        };
        match text {
            _ if text.contains("database space exceeded") => Self::Full,
            _ if text.contains("revision has been compacted") => Self::Compacted,
            _ if text.contains("lease not found") => Self::NoLease,
            _ => Self::Unreachable(plain(&text)),
        }
    }
}

pub(super) struct Etcd {
    settings: Cluster,
    /// For each member. Making one is slow, as OpenSSL first reads all the system's CAs.
    clients: Vec<RefCell<Option<Client>>>,
    /// How often it has moved on, which also chooses the member.
    moves: watch::Sender<usize>,
}

impl Etcd {
    pub(super) fn new(settings: Cluster) -> Self {
        let clients = settings.endpoints.iter().map(|_| RefCell::default()).collect();
        Self { settings, clients, moves: watch::Sender::new(0) }
    }

    /// After [`Trouble::Unreachable`] or [`Trouble::Moved`], the call may have taken effect, or may still do so.
    pub(super) async fn call<T>(
        &self,
        patience: Duration,
        work: impl AsyncFnOnce(Client) -> Result<T, Error>,
    ) -> Result<T, Trouble> {
        let (moves, moved) = (*self.moves.borrow(), self.moved());
        let member = moves % self.clients.len();
        let attempt = tokio::time::timeout(patience, async { work(self.client(member).await?).await });
        let answer = tokio::select! {
            answer = attempt => answer.ok(),
            trouble = moved => return Err(trouble),
        };
        // A connection that has failed is made again by itself, but not one that hangs.
        if answer.is_none() {
            self.clients[member].take();
        }
        let outcome = answer.map_or(Err(Trouble::Unreachable("no answer".into())), |answer| Ok(answer?));
        let Err(Trouble::Unreachable(cause)) = outcome else { return outcome };
        if *self.moves.borrow() == moves {
            self.moves.send_replace(moves + 1);
        }
        Err(Trouble::Unreachable(format!("{}: {cause}", self.settings.endpoints[member])))
    }

    /// Ends when the member that is in use now is given up.
    pub(super) fn moved(&self) -> impl Future<Output = Trouble> + use<> {
        let mut moves = self.moves.subscribe();
        async move {
            let _ = moves.changed().await;
            Trouble::Moved
        }
    }

    pub(super) async fn transact(&self, txn: Txn) -> Result<TxnResponse, Trouble> {
        self.call(PATIENCE, async |mut client| client.txn(txn).await).await
    }

    pub(super) async fn time_to_live(&self, lease: i64) -> Result<LeaseTimeToLiveResponse, Trouble> {
        self.call(PATIENCE, async |mut client| client.lease_time_to_live(lease, None).await).await
    }

    /// Visits all that is under `prefix`, which ends in a slash, a page at a time.
    pub(super) async fn scan(
        &self,
        prefix: &str,
        options: GetOptions,
        mut visit: impl FnMut(&KeyValue),
    ) -> Result<(), Trouble> {
        let (mut from, end) = (prefix.as_bytes().to_vec(), format!("{}0", prefix.trim_end_matches('/')));
        loop {
            let options = options.clone().with_range(end.as_str()).with_limit(PAGE);
            let get = async |client: Client| {
                client.kv_client().max_decoding_message_size(LARGEST_ANSWER).get(from, Some(options)).await
            };
            let page = self.call(PATIENCE, get).await?;
            page.kvs().iter().for_each(&mut visit);
            match page.kvs().last() {
                Some(last) if page.more() => from = [last.key(), &[0]].concat(),
                _ => return Ok(()),
            }
        }
    }

    async fn client(&self, member: usize) -> Result<Client, Error> {
        if let Some(client) = self.clients[member].borrow().clone() {
            return Ok(client);
        }
        let channel = channel::open(&self.settings.endpoints[member], &self.settings)
            .map_err(|cause| Error::IoError(std::io::Error::other(cause)))?;
        let options = ConnectOptions::new().with_require_leader(true);
        let client = Client::from_channel(Channel::Tonic(channel), Some(options)).await?;
        Ok(self.clients[member].borrow_mut().get_or_insert(client).clone())
    }
}

/// What each get in a transaction found.
pub(super) fn found(response: &TxnResponse) -> Vec<Vec<KeyValue>> {
    let of = |response| if let TxnOpResponse::Get(mut got) = response { Some(got.take_kvs()) } else { None };
    response.op_responses().into_iter().filter_map(of).collect()
}

/// The one key that each of the first `N` gets found.
pub(super) fn found_keys<const N: usize>(response: &TxnResponse) -> [Option<KeyValue>; N] {
    let mut gets = found(response).into_iter();
    std::array::from_fn(|_| gets.next()?.pop())
}

/// 0 for a key that is absent, as etcd compares it.
pub(super) fn revision_of(key: Option<&KeyValue>) -> i64 {
    key.map_or(0, KeyValue::mod_revision)
}
