//! A WebSocket as a stream of bytes, which is all that Bolt needs. The bounds of its messages mean nothing.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use hyper::header::{self, HeaderValue};
use hyper::{Method, StatusCode};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};

use super::exchange::{Request, Response, header};
use crate::bolt::Socket;

/// A message is held whole, even before login. This has room for the largest chunk of Bolt.
const MAX_MESSAGE_BYTES: usize = 128 << 10;
const SENT_MESSAGE_BYTES: usize = 64 << 10;
const READ_BYTES: usize = 16 << 10;

/// The answer that opens a WebSocket, if that is what the request asks for.
pub fn accept(request: &Request) -> Option<Response> {
    let has = |name, wanted: &str| {
        header(request, name).is_some_and(|list| list.split(',').any(|item| item.trim().eq_ignore_ascii_case(wanted)))
    };
    let is_opening = request.method() == Method::GET
        && has(header::CONNECTION, "upgrade")
        && has(header::UPGRADE, "websocket")
        && has(header::SEC_WEBSOCKET_VERSION, "13");
    let key = request.headers().get(header::SEC_WEBSOCKET_KEY).filter(|_| is_opening)?;
    let mut response = Response::default();
    *response.status_mut() = StatusCode::SWITCHING_PROTOCOLS;
    response.headers_mut().extend([
        (header::CONNECTION, HeaderValue::from_static("upgrade")),
        (header::UPGRADE, HeaderValue::from_static("websocket")),
        (header::SEC_WEBSOCKET_ACCEPT, derive_accept_key(key.as_bytes()).try_into().ok()?),
    ]);
    Some(response)
}

pub struct WebSocket<S> {
    messages: WebSocketStream<S>,
    unread: Bytes,
}

impl<S: Socket> WebSocket<S> {
    pub async fn new(socket: S) -> Self {
        let config = WebSocketConfig::default()
            .read_buffer_size(READ_BYTES)
            .max_frame_size(Some(MAX_MESSAGE_BYTES))
            .max_message_size(Some(MAX_MESSAGE_BYTES))
            .write_buffer_size(0)
            // Bounds the pongs of a client that pings and never reads.
            .max_write_buffer_size(4 * SENT_MESSAGE_BYTES);
        let messages = WebSocketStream::from_raw_socket(socket, Role::Server, Some(config)).await;
        Self { messages, unread: Bytes::new() }
    }
}

impl<S: Socket> AsyncRead for WebSocket<S> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        while self.unread.is_empty() {
            match ready!(self.messages.poll_next_unpin(context)).transpose().map_err(io::Error::other)? {
                Some(Message::Binary(bytes)) => self.unread = bytes,
                Some(Message::Text(_)) => return Poll::Ready(Err(io::Error::other("Bolt needs binary messages"))),
                Some(Message::Close(_)) | None => return Poll::Ready(Ok(())),
                Some(_) => {}
            }
        }
        let length = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread.split_to(length));
        Poll::Ready(Ok(()))
    }
}

impl<S: Socket> AsyncWrite for WebSocket<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        ready!(self.messages.poll_ready_unpin(context)).map_err(io::Error::other)?;
        let piece = &bytes[..bytes.len().min(SENT_MESSAGE_BYTES)];
        self.messages.start_send_unpin(Message::Binary(Bytes::copy_from_slice(piece))).map_err(io::Error::other)?;
        Poll::Ready(Ok(piece.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.messages.poll_flush_unpin(context).map_err(io::Error::other)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.messages.poll_close_unpin(context)).map_err(io::Error::other)?;
        Pin::new(self.messages.get_mut()).poll_shutdown(context)
    }
}
