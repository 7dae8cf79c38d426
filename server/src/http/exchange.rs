//! One HTTP connection, bounded in size and time, which may turn into Bolt over WebSocket.

use std::convert::Infallible;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{CONNECTION, CONTENT_TYPE, HOST, HeaderName, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{StatusCode, Version};
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::websocket::WebSocket;
use crate::port::{Gateway, Socket};

const MAX_HEAD_BYTES: usize = 32 << 10;
/// For a request's head, with the idle time before it.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
/// After this a connection takes no further request, and has as long again to finish its last.
const LIFETIME: Duration = Duration::from_secs(30);

const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";
const COMMON_HEADERS: [(&str, &str); 6] = [
    ("content-security-policy", CONTENT_POLICY),
    ("x-content-type-options", "nosniff"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cross-origin-opener-policy", "same-origin"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

/// Bodies are never read.
pub type Request = hyper::Request<()>;
pub type Response = hyper::Response<Full<Bytes>>;

pub trait Routes: Sync {
    fn answer(&self, request: &Request, gateway: &Gateway) -> impl Future<Output = Response> + Send;
}

pub fn header(request: &Request, name: HeaderName) -> Option<&str> {
    request.headers().get(name)?.to_str().ok()
}

pub fn respond(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    let headers = COMMON_HEADERS.map(|(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value)));
    response.headers_mut().extend(headers);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

pub fn text(status: StatusCode, sentence: &str) -> Response {
    respond(status, "text/plain; charset=utf-8", format!("{sentence}.\n"))
}

pub fn closing(mut response: Response) -> Response {
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    response
}

/// RFC 9112, section 3.2.
fn has_proper_host(request: &Request) -> bool {
    match request.headers().get_all(HOST).iter().count() {
        0 => request.version() == Version::HTTP_10,
        count => count == 1,
    }
}

pub async fn serve(routes: &impl Routes, gateway: Arc<Gateway>, socket: impl Socket) -> io::Result<()> {
    let upgrade = Mutex::new(None);
    {
        let service = service_fn(|request: hyper::Request<_>| async {
            let mut request = request.map(drop);
            let response = if has_proper_host(&request) {
                routes.answer(&request, &gateway).await
            } else {
                text(StatusCode::BAD_REQUEST, "The request must have one Host header")
            };
            if response.status() == StatusCode::SWITCHING_PROTOCOLS {
                *upgrade.lock() = Some(hyper::upgrade::on(&mut request));
            }
            Ok::<_, Infallible>(response)
        });
        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(MAX_HEAD_BYTES);
        let mut connection = pin!(builder.serve_connection(TokioIo::new(socket), service).with_upgrades());
        let outcome = match timeout(LIFETIME, connection.as_mut()).await {
            Ok(outcome) => outcome,
            Err(_) => {
                connection.as_mut().graceful_shutdown();
                timeout(LIFETIME, connection).await?
            }
        };
        outcome.map_err(io::Error::other)?;
    }
    let Some(upgrade) = upgrade.into_inner() else { return Ok(()) };
    let socket = TokioIo::new(upgrade.await.map_err(io::Error::other)?);
    gateway.speak_bolt(WebSocket::new(socket).await).await
}
