//! The console's files, which are compiled into the binary as they are.

use hyper::StatusCode;

use super::exchange::{Response, respond};

macro_rules! files {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("console/", $name)))),*]
    };
}

const FILES: &[(&str, &str)] = files![
    "bolt.js",
    "captions.js",
    "changes.js",
    "cypher.js",
    "data.css",
    "diagram.js",
    "dom.js",
    "download.js",
    "editor.js",
    "forces.js",
    "graph.js",
    "icon.svg",
    "index.html",
    "inspector.js",
    "main.js",
    "messages.js",
    "packstream.js",
    "page.css",
    "parameters.js",
    "query-page.js",
    "result.js",
    "sidebar.js",
    "table.js",
    "temporal.js",
    "values.js",
    "view-page.js"
];

pub fn find(path: &str) -> Option<Response> {
    let name = if path == "/" { "index.html" } else { path.strip_prefix('/')? };
    let (_, content) = FILES.iter().find(|file| file.0 == name)?;
    let content_type = match name.rsplit_once('.')?.1 {
        "html" => "text/html; charset=utf-8",
        "css" => "text/css; charset=utf-8",
        "svg" => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Some(respond(StatusCode::OK, content_type, *content))
}
