//! The HTTP port: the console, `/metrics` and `/health`.
//!
//! No request runs a query. The console's files hold no data, and its script speaks Bolt over the WebSocket at
//! `/bolt`, so it meets the same accounts, limits and log as any other client.

mod assets;
mod exchange;
mod websocket;

use std::io;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use exchange::{Request, Response, Routes, header, respond, text};
use hyper::header::{ALLOW, AUTHORIZATION, HOST, HeaderValue, ORIGIN, WWW_AUTHENTICATE};
use hyper::{Method, StatusCode};
use retegraph_engine::frontend::{Level, Status};
use serde_json::json;

use crate::monitor;
use crate::port::{Gateway, Origin, Port, Service, Socket, origin};

pub struct Site {
    names: Vec<String>,
    /// Lets the metrics take one thread at most.
    scraping: Arc<tokio::sync::Mutex<()>>,
}

impl Service for Site {
    const PROTOCOL: &str = "http";

    async fn serve(&self, gateway: Arc<Gateway>, socket: impl Socket) -> io::Result<()> {
        exchange::serve(self, gateway, socket).await
    }
}

impl Routes for Site {
    async fn answer(&self, request: &Request, gateway: &Gateway) -> Response {
        let (host, path) = (header(request, HOST).unwrap_or_default(), request.uri().path());
        if needs_known_host(request, &gateway.port) && !origin::is_known_host(host, &self.names) {
            return refuse(gateway, &origin::unknown_host_advice(host));
        }
        if let Some(refusal) = check_origin(request, gateway, |origin| origin.is_served_by(host)) {
            return refusal;
        }
        // OPTIONS is what HAProxy checks with by default.
        let is_health_check = path == "/health" && request.method() == Method::OPTIONS;
        if ![Method::GET, Method::HEAD].contains(request.method()) && !is_health_check {
            let mut response = text(StatusCode::METHOD_NOT_ALLOWED, "Only GET and HEAD are served. Queries use Bolt");
            response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
            return response;
        }
        match path {
            "/bolt" => websocket::answer(request)
                .unwrap_or_else(|| text(StatusCode::BAD_REQUEST, "This path takes Bolt over WebSocket")),
            "/health" => health(&gateway.port),
            "/metrics" => self.metrics(request, gateway).await,
            "/settings.json" => json(StatusCode::OK, json!({"authentication": gateway.port.has_accounts()})),
            path => assets::find(path).unwrap_or_else(|| text(StatusCode::NOT_FOUND, "There is no such page")),
        }
    }
}

/// Load balancers and scrapers use a service's name or none. So the check is left out where a page that has rebound
/// its name gains nothing: the health is no secret, a password guards the metrics, and a browser always sends `Host`.
fn needs_known_host(request: &Request, port: &Port) -> bool {
    match request.uri().path() {
        "/health" => false,
        "/metrics" => !port.has_accounts() && request.headers().contains_key(HOST),
        _ => true,
    }
}

impl Site {
    /// `names` are those by which it may be reached, beside addresses and `localhost`.
    pub fn new(names: Vec<String>) -> Self {
        Self { names, scraping: Arc::default() }
    }

    async fn metrics(&self, request: &Request, gateway: &Gateway) -> Response {
        let Some(level) = level_of(request, gateway).await else {
            let mut response = text(StatusCode::UNAUTHORIZED, "The metrics need the user and password of an account");
            let challenge = HeaderValue::from_static("Basic realm=\"retegraph\", charset=\"UTF-8\"");
            response.headers_mut().insert(WWW_AUTHENTICATE, challenge);
            return response;
        };
        if level < Level::Reader {
            return text(StatusCode::FORBIDDEN, "The metrics describe the whole graph, so they take the role reader");
        }
        let (port, turn) = (gateway.port.clone(), self.scraping.clone().lock_owned().await);
        match tokio::task::spawn_blocking(move || {
            (monitor::exposition(&port.monitor, &port.database, port.connections()), drop(turn))
        })
        .await
        {
            Ok((page, ())) => respond(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", page),
            Err(_) => text(StatusCode::INTERNAL_SERVER_ERROR, "The metrics failed on an internal error"),
        }
    }
}

async fn level_of(request: &Request, gateway: &Gateway) -> Option<Level> {
    let Some(login) = basic_login(request) else { return (!gateway.port.has_accounts()).then_some(Level::Admin) };
    let (user, password) = login.split_once(':').unwrap_or((&login, ""));
    gateway.level_of(user, password).await
}

fn basic_login(request: &Request) -> Option<String> {
    let (scheme, token) = header(request, AUTHORIZATION)?.split_once(' ')?;
    let login = BASE64_STANDARD.decode(token.trim()).ok().filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    String::from_utf8(login).ok()
}

fn json(status: StatusCode, body: serde_json::Value) -> Response {
    respond(status, "application/json", retegraph_tools::json::compact(&body) + "\n")
}

/// Needs no password, so it does not tell the disk error, which can name files, nor the names of views.
fn health(port: &Port) -> Response {
    let status = Status::of(&port.database);
    let (code, mut body) = match status.is_writable() {
        true => (StatusCode::OK, json!({"status": "ok"})),
        false => (StatusCode::SERVICE_UNAVAILABLE, json!({"status": "read-only"})),
    };
    if let (filling @ 1.., total) = status.filling_views() {
        body["views"] = json!({"filling": filling, "total": total});
    }
    json(code, body)
}

fn refuse(gateway: &Gateway, reason: &str) -> Response {
    gateway.port.monitor.refused(gateway.address, reason);
    text(StatusCode::FORBIDDEN, reason)
}

/// The refusal of a request that a foreign page has made. A client that sends no `Origin` is not a page.
fn check_origin(request: &Request, gateway: &Gateway, is_own: impl Fn(&Origin) -> bool) -> Option<Response> {
    let is_allowed = |origin: Origin| is_own(&origin) || gateway.port.allowed_origins.contains(&origin);
    let mut given = request.headers().get_all(ORIGIN).iter().map(|value| String::from_utf8_lossy(value.as_bytes()));
    let foreign = given.find(|origin| !origin.parse().is_ok_and(is_allowed))?;
    Some(refuse(gateway, &format!("Pages of '{foreign}' may not connect. Add the origin with --allow-origin")))
}

/// All the HTTP that the Bolt port speaks.
struct WebSocketOnly;

impl Routes for WebSocketOnly {
    async fn answer(&self, request: &Request, gateway: &Gateway) -> Response {
        let advice = "This port speaks Bolt, not HTTP. Connect with a Neo4j driver and a bolt:// address";
        match websocket::answer(request) {
            Some(answer) => check_origin(request, gateway, Origin::is_loopback).unwrap_or(answer),
            None => exchange::closing(text(StatusCode::BAD_REQUEST, advice)),
        }
    }
}

pub(crate) async fn serve_websocket_only(gateway: Arc<Gateway>, socket: impl Socket) -> io::Result<()> {
    exchange::serve(&WebSocketOnly, gateway, socket).await
}
