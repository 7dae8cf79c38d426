//! A WebSocket as a stream of bytes, which is all that Bolt needs. The bounds of its messages mean nothing.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use hyper::header::{self, HeaderValue};
use hyper::{Method, StatusCode, Version};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error, Message};

use super::exchange::{Request, Response, header, text};
use crate::port::Socket;

/// A message is held whole, even before login. This has room for the largest chunk of Bolt.
const MAX_MESSAGE_BYTES: usize = 128 << 10;
const SENT_MESSAGE_BYTES: usize = 64 << 10;
const READ_BYTES: usize = 16 << 10;
const VERSION: &str = "13";
const KEY_BYTES: usize = 16;

/// Opens a WebSocket or refuses its version. `None` if the request is no proper opening.
pub fn answer(request: &Request) -> Option<Response> {
    let has = |name, wanted: &str| {
        header(request, name).is_some_and(|list| list.split(',').any(|item| item.trim().eq_ignore_ascii_case(wanted)))
    };
    let is_opening = request.method() == Method::GET
        && request.version() == Version::HTTP_11
        && has(header::CONNECTION, "upgrade")
        && has(header::UPGRADE, "websocket");
    if !is_opening {
        return None;
    }
    if !has(header::SEC_WEBSOCKET_VERSION, VERSION) {
        return Some(version_refusal());
    }
    let is_key = |key: &&str| BASE64_STANDARD.decode(key).is_ok_and(|bytes| bytes.len() == KEY_BYTES);
    let key = header(request, header::SEC_WEBSOCKET_KEY).filter(is_key)?;
    let mut response = Response::default();
    *response.status_mut() = StatusCode::SWITCHING_PROTOCOLS;
    response.headers_mut().extend([
        (header::CONNECTION, HeaderValue::from_static("upgrade")),
        (header::UPGRADE, HeaderValue::from_static("websocket")),
        (header::SEC_WEBSOCKET_ACCEPT, derive_accept_key(key.as_bytes()).try_into().ok()?),
    ]);
    Some(response)
}

fn version_refusal() -> Response {
    let mut response = text(StatusCode::UPGRADE_REQUIRED, &format!("Only version {VERSION} of WebSocket is spoken"));
    response.headers_mut().extend([
        (header::CONNECTION, HeaderValue::from_static("upgrade")),
        (header::UPGRADE, HeaderValue::from_static("websocket")),
        (header::SEC_WEBSOCKET_VERSION, HeaderValue::from_static(VERSION)),
    ]);
    response
}

fn fault_of(error: &Error) -> (CloseCode, &'static str) {
    match error {
        Error::Capacity(_) => (CloseCode::Size, "A message may have 128 KiB. Send a longer Bolt message in several"),
        Error::Utf8(_) => (CloseCode::Invalid, "A text is not UTF-8"),
        _ => (CloseCode::Protocol, "A frame breaks the rules of WebSocket"),
    }
}

pub struct WebSocket<S> {
    messages: WebSocketStream<S>,
    unread: Bytes,
    /// What the closing frame will say, until it is sent.
    farewell: Option<CloseFrame>,
    /// No further frame can be read.
    has_failed: bool,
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
        let farewell = Some(CloseFrame { code: CloseCode::Normal, reason: "".into() });
        Self { messages, unread: Bytes::new(), farewell, has_failed: false }
    }

    fn fail(&mut self, (code, reason): (CloseCode, &'static str)) -> io::Error {
        self.has_failed = true;
        if let Some(farewell) = &mut self.farewell {
            *farewell = CloseFrame { code, reason: reason.into() };
        }
        io::Error::other(reason)
    }

    /// Closing a socket with unread input resets it, which can destroy the closing frame before the client reads it.
    fn poll_skip_input(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        let mut scratch = [0; READ_BYTES];
        loop {
            let mut skipped = ReadBuf::new(&mut scratch);
            ready!(Pin::new(self.messages.get_mut()).poll_read(context, &mut skipped))?;
            if skipped.filled().is_empty() {
                return Poll::Ready(Ok(()));
            }
        }
    }
}

impl<S: Socket> AsyncRead for WebSocket<S> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        if self.has_failed {
            return self.poll_skip_input(context);
        }
        while self.unread.is_empty() {
            let message = ready!(self.messages.poll_next_unpin(context)).transpose();
            match message.map_err(|error| self.fail(fault_of(&error)))? {
                Some(Message::Binary(bytes)) => self.unread = bytes,
                Some(Message::Text(_)) => {
                    return Poll::Ready(Err(self.fail((CloseCode::Unsupported, "Bolt needs binary messages"))));
                }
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
        if self.farewell.is_some() {
            ready!(self.messages.poll_ready_unpin(context)).map_err(io::Error::other)?;
            let farewell = Message::Close(self.farewell.take());
            // This fails if the client has closed first, and then its own code goes back.
            let _ = self.messages.start_send_unpin(farewell);
        }
        ready!(self.messages.poll_close_unpin(context)).map_err(io::Error::other)?;
        Pin::new(self.messages.get_mut()).poll_shutdown(context)
    }
}
