//! A request's body that points at its event's `data` instead of copying it. An event is then in
//! memory once, however many webhooks it goes to.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};

use crate::Event;

pub struct SharedBody(VecDeque<Bytes>);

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

    pub fn pieces(&self) -> Vec<&[u8]> {
        self.0.iter().map(AsRef::as_ref).collect()
    }
}

impl Body for SharedBody {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        Poll::Ready(self.0.pop_front().map(|piece| Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_empty()
    }

    /// It is exact, so the request has a `Content-Length`.
    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.0.iter().map(|piece| piece.len() as u64).sum())
    }
}
