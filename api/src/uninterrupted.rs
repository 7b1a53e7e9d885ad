//! Lets a request that changes something run to its end, even if its client hangs up.
//!
//! Otherwise a client could leave between a change and its entry in the audit trail, or halfway through an erasure.

use axum::extract::Request;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use crate::problem::Code;
use crate::shares::Visit;

pub async fn finish_changes(request: Request, next: Next) -> Response {
    if request.method().is_safe() {
        return next.run(request).await;
    }
    let visit = Visit::of(request.extensions());
    let work = async move {
        // The request counts in its app's share for as long as it runs.
        let _visit = visit;
        next.run(request).await
    };
    let stopping = |_| Code::Unavailable.because("the node is stopping; try again").into_response();
    tokio::spawn(work).await.unwrap_or_else(stopping)
}
