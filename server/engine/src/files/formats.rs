//! Names what a file is, if it is not text or not CSV. Each result is a cause with its remedy.

/// By the first four bytes.
pub fn of_bytes(start: &[u8]) -> Option<String> {
    let packer = match start {
        [b'P', b'K', 3, 4] | [b'P', b'K', 5, 6] | [0xD0, 0xCF, 0x11, 0xE0] => {
            return Some("it is a zip archive or a workbook, not text. Unpack it, or save it as CSV".into());
        }
        [0xFF, 0xFE, 0, 0] | [0, 0, 0xFE, 0xFF] | [1..=0x7F, 0, 0, 0] | [0, 0, 0, 1..=0x7F] => {
            return Some("it is UTF-32, or not text. Save it as UTF-8".into());
        }
        [0x89, b'P', b'N', b'G'] | [0xFF, 0xD8, 0xFF, _] => return Some("it is a picture, not text".into()),
        [0xFD, b'7', b'z', b'X'] => "xz",
        [0x28, 0xB5, 0x2F, 0xFD] => "zstd",
        [0x04, 0x22, 0x4D, 0x18] => "lz4",
        [b'7', b'z', 0xBC, 0xAF] => "7-Zip",
        [0x5D, 0, 0, _] => "lzma",
        [0x1F, 0x9D, ..] => "compress",
        [0x1F, 0x8B, ..] => "gzip, and then again",
        _ => return None,
    };
    Some(format!("it is compressed with {packer}: unpack it"))
}

/// By the start of the text. A separator that the user has named shows that lines of JSON or XML may be meant as fields.
pub fn of_text(start: &str, has_named_separator: bool) -> Option<&'static str> {
    let (bytes, text) = (start.as_bytes(), start.trim_start());
    let begins = |mark: &str| text.get(..mark.len()).is_some_and(|start| start.eq_ignore_ascii_case(mark));
    let first_line = text.lines().next().unwrap_or_default().trim_end();
    Some(match bytes {
        _ if start.contains("\0ustar") => "it is a tar archive: unpack it",
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', b'&', ..] => "it is compressed with bzip2: unpack it",
        _ if begins("Rar!\x1A") => "it is a RAR archive: unpack it",
        _ if begins("PAR1\x15") => "this is Parquet, not CSV. Save it as CSV",
        _ if begins("ARROW1\0") || begins("Obj\x01") => "this is Arrow or Avro, not CSV. Save it as CSV",
        _ if begins("SQLite format 3\0") => "this is an SQLite database, not CSV. Export a table of it as CSV",
        _ if begins("%PDF-") || begins("{\\rtf") => {
            "this is a PDF or RTF document, not CSV. Save the table as plain text"
        }
        _ if begins("version https://git-lfs.") => "this is a Git LFS pointer: fetch the file, as with `git lfs pull`",
        _ if first_line == "404: Not Found" => "this is the answer to a failed download, not CSV. Fetch the file again",
        _ if first_line.contains("\0\0\0") => "it is a binary file, not text. Unpack it, or save it as CSV",
        _ if begins("<!doctype html")
            || begins("<html")
            || (is_markup(text, first_line) && text.to_lowercase().contains("<html")) =>
        {
            "this is HTML, not CSV. If it is a download, fetch the raw file, and not its page"
        }
        _ if begins("<?xml") || (!has_named_separator && is_markup(text, first_line)) => {
            "this is XML or HTML, not CSV. Convert it to CSV"
        }
        _ if !has_named_separator && is_json(text) => {
            "this is JSON, not CSV. Convert it to CSV, or read it with apoc.load.json"
        }
        _ => return None,
    })
}

/// A row of a table may start with a tag too, but has a comma after the tags of its first field.
fn is_markup(text: &str, first_line: &str) -> bool {
    let has_tag = first_line
        .strip_prefix('<')
        .is_some_and(|rest| rest.starts_with(|c: char| c.is_alphabetic() || "!?".contains(c)));
    has_tag && first_line.ends_with('>') && !first_line.contains(">,") && (text.contains("</") || text.contains("/>"))
}

fn is_json(text: &str) -> bool {
    match text.split_at_checked(1).map(|(first, rest)| (first, rest, rest.trim_start())) {
        Some(("{", _, rest)) => rest
            .strip_prefix('"')
            .and_then(|key| key.split_once('"'))
            .is_some_and(|it| it.1.trim_start().starts_with(':')),
        Some(("[", line, rest)) => {
            rest.starts_with(['{', '[', '"']) || line.starts_with(['\n', '\r']) || rest.trim_end() == "]"
        }
        _ => false,
    }
}
