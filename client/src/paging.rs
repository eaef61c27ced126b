//! Streams that walk a large range a page at a time.

use bytes::Bytes;
use futures_util::stream::{self, Stream};

use crate::args::Words;
use crate::reply::FromReply;
use crate::{Client, Error, Query, Result};

/// Pages start small and double, until they reach this many keys or about this many bytes.
const FIRST_PAGE_KEYS: u64 = 16;
const MAX_PAGE_KEYS: u64 = 2048;
const PAGE_BYTES: u64 = 4 << 20;

/// Streams.
impl Client {
    /// The keys and values of a range or [`Query`] of any size, fetched a page at a time.
    ///
    /// Each page shows one instant, but the whole stream does not: a key that exists throughout
    /// comes exactly once, and one added or removed meanwhile may or may not come. Keys are always
    /// in order. The stream ends after an error; [`Query::after`] resumes it.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), skipkv_client::Error> {
    /// # let server = skipkv_server::Server::start(["--port", "0"]).unwrap();
    /// # let mut client = skipkv_client::Client::connect(server.addr().to_string()).await?;
    /// use futures_util::TryStreamExt;
    /// use skipkv_client::Query;
    ///
    /// client.mset((0..5000).map(|n| (format!("log:{n:04}"), "ok"))).await?;
    ///
    /// let mut entries = client.stream(Query::prefix("log:"));
    /// let mut bytes = 0;
    /// while let Some((_key, value)) = entries.try_next().await? {
    ///     bytes += value.len();
    /// }
    /// assert_eq!(bytes, 10_000);
    /// # Ok(()) }
    /// ```
    pub fn stream<Q: Into<Query>>(
        &mut self,
        query: Q,
    ) -> impl Stream<Item = Result<(Bytes, Bytes)>> + Send + Unpin + use<'_, Q> {
        Pager::stream(self, query.into())
    }

    /// Like [`stream`](Self::stream), without the values.
    pub fn stream_keys<Q: Into<Query>>(
        &mut self,
        query: Q,
    ) -> impl Stream<Item = Result<Bytes>> + Send + Unpin + use<'_, Q> {
        Pager::stream(self, query.into())
    }
}

/// What a page holds: keys, or keys with values.
trait Item: Send + 'static {
    fn command(query: Query) -> Words;
    fn key(&self) -> &Bytes;
    fn size(&self) -> usize;
}

impl Item for Bytes {
    fn command(query: Query) -> Words {
        query.command()
    }

    fn key(&self) -> &Bytes {
        self
    }

    fn size(&self) -> usize {
        self.len()
    }
}

impl Item for (Bytes, Bytes) {
    fn command(query: Query) -> Words {
        query.command().arg("WITHVALUES")
    }

    fn key(&self) -> &Bytes {
        &self.0
    }

    fn size(&self) -> usize {
        self.0.len() + self.1.len()
    }
}

struct Pager<'a, T> {
    client: &'a mut Client,
    query: Query,
    page: std::vec::IntoIter<T>,
    size: PageSize,
    /// How many more keys to ask for; 0 once the range has ended.
    wanted: u64,
}

impl<'a, T: Item> Pager<'a, T>
where
    Vec<T>: FromReply,
{
    fn stream(
        client: &'a mut Client,
        query: Query,
    ) -> impl Stream<Item = Result<T>> + Send + Unpin {
        let wanted = query.limit.unwrap_or(u64::MAX);
        let page = Vec::new().into_iter();
        let pager = Self { client, query, page, size: PageSize::default(), wanted };
        Box::pin(stream::try_unfold(pager, |mut pager| async move {
            while pager.page.len() == 0 && pager.wanted > 0 {
                pager.fetch().await?;
            }
            Ok(pager.page.next().map(|item| (item, pager)))
        }))
    }

    /// Fetches the next page, or makes pages smaller if it was too large for one reply.
    async fn fetch(&mut self) -> Result<()> {
        let asked = self.size.keys().min(self.wanted);
        let command = T::command(self.query.clone().limit(asked));
        let page: Vec<T> = match self.client.call(command).await {
            Err(error) if self.size.shrink(asked, &error) => return Ok(()),
            page => page?,
        };
        self.wanted = if (page.len() as u64) < asked { 0 } else { self.wanted - asked };
        if let Some(last) = page.last() {
            self.query = self.query.clone().after(last.key());
        }
        self.size.fit(page.iter().map(T::size));
        self.page = page.into_iter();
        Ok(())
    }
}

/// How many keys to ask for in the next page.
pub(crate) struct PageSize(u64);

impl Default for PageSize {
    fn default() -> Self {
        Self(FIRST_PAGE_KEYS)
    }
}

impl PageSize {
    pub(crate) fn keys(&self) -> u64 {
        self.0
    }

    /// Makes pages smaller if that may cure the error, and says whether it did.
    pub(crate) fn shrink(&mut self, asked: u64, error: &Error) -> bool {
        // The error for an oversized reply has no code of its own, but it suggests `LIMIT`.
        let helps = asked > 1 && matches!(error, Error::Server(text) if text.contains("LIMIT"));
        if helps {
            self.0 = asked.div_ceil(4);
        }
        helps
    }

    /// Adjusts to the sizes of the last page's entries.
    pub(crate) fn fit(&mut self, sizes: impl ExactSizeIterator<Item = usize>) {
        let keys = sizes.len().max(1) as u64;
        let average = (sizes.sum::<usize>() as u64 / keys).max(1);
        self.0 = (PAGE_BYTES / average).clamp(1, MAX_PAGE_KEYS.min(keys * 2));
    }
}
