//! A request's body that points at its event's `data` instead of copying it. An event is then in
//! memory once, however many webhooks it goes to.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hookladder_shared::Event;
use http_body::{Body, Frame, SizeHint};
use sha2::{Digest, Sha256};
use tokio::time::{Sleep, sleep};

/// A receiver may answer 413 and close before it has read a large body. The client would then fail on
/// its next write, and never read that answer. So it pauses after each chunk, and reads meanwhile.
const CHUNK_BYTES: usize = 64 << 10;
pub const PAUSE: Duration = Duration::from_millis(1);

/// For a body that has been cut off once. On a busy machine, the usual pause can end before the answer is noticed.
pub const LONG_PAUSE: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub struct SharedBody(Vec<Bytes>);

/// One sending of a [`SharedBody`].
pub struct Upload {
    pieces: VecDeque<Bytes>,
    unsent: Unsent,
    pause_length: Duration,
    pause: Option<Pin<Box<Sleep>>>,
}

/// How many bytes of an [`Upload`] the connection has not taken yet.
#[derive(Clone)]
pub struct Unsent(Arc<AtomicUsize>);

impl Unsent {
    pub fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }
}

struct DataOf(Arc<Event>);

impl AsRef<[u8]> for DataOf {
    fn as_ref(&self) -> &[u8] {
        self.0.data().as_bytes()
    }
}

impl SharedBody {
    /// The `texts`, with the event's `data` between each two.
    pub fn new(texts: Vec<String>, event: &Arc<Event>) -> Self {
        let data = Bytes::from_owner(DataOf(event.clone()));
        let pieces = texts.into_iter().flat_map(|text| [data.clone(), text.into()]).skip(1);
        Self(pieces.filter(|piece| !piece.is_empty()).collect())
    }

    pub fn of_text(text: String) -> Self {
        Self(vec![text.into()])
    }

    pub fn bytes(&self) -> usize {
        self.0.iter().map(Bytes::len).sum()
    }

    pub fn sha256(&self) -> [u8; 32] {
        self.0.iter().fold(Sha256::new(), Sha256::chain_update).finalize().into()
    }

    pub fn pieces(&self) -> Vec<&[u8]> {
        self.0.iter().map(AsRef::as_ref).collect()
    }

    pub fn upload(&self, pause_length: Duration) -> (Upload, Unsent) {
        let unsent = Unsent(Arc::new(self.bytes().into()));
        (Upload { pieces: self.0.clone().into(), unsent: unsent.clone(), pause_length, pause: None }, unsent)
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        if let Some(pause) = &mut self.pause {
            ready!(pause.as_mut().poll(context));
            self.pause = None;
        }
        let Some(mut piece) = self.pieces.pop_front() else { return Poll::Ready(None) };
        if piece.len() > CHUNK_BYTES {
            self.pieces.push_front(piece.split_off(CHUNK_BYTES));
            self.pause = Some(Box::pin(sleep(self.pause_length)));
        }
        self.unsent.0.fetch_sub(piece.len(), Relaxed);
        Poll::Ready(Some(Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.pieces.is_empty()
    }

    /// It is exact, so the request has a `Content-Length`.
    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.unsent.bytes() as u64)
    }
}
