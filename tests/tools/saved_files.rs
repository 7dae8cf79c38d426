//! Both readers on one table as people save it: the same rows, or a message that names the cause.

use std::io::Write;

use crate::support::{Scratch, gzipped, rows, try_rows, utf16};

const CLEAN: &str = "id,name,note\n1,Zoë Müller,\"two\nlines\"\n2,\"Lima, Perú\",\"say \"\"€\"\"\"\n3,\"\",\n";
const EXPECTED: [&str; 3] = [
    "{id: '1', name: 'Zoë Müller', note: 'two\\nlines'}",
    "{id: '2', name: 'Lima, Perú', note: 'say \"€\"'}",
    "{id: '3', name: '', note: null}",
];
const LOAD: &str = "LOAD CSV WITH HEADERS FROM 'file:///table.csv' AS row RETURN row";

/// A streamed archive is deflated, and has its checksums and sizes after each file.
fn zipped(files: &[(&str, &str)], is_streamed: bool) -> Vec<u8> {
    let mut archive = Vec::new();
    for (name, text) in files {
        let mut encoder = flate2::write::DeflateEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(text.as_bytes()).unwrap();
        let packed = if is_streamed { encoder.finish().unwrap() } else { text.as_bytes().to_vec() };
        let mut checksum = flate2::Crc::new();
        checksum.update(text.as_bytes());
        let figures = [checksum.sum(), packed.len() as u32, text.len() as u32].map(u32::to_le_bytes).concat();
        let mode = if is_streamed { 8 } else { 0 };
        archive.extend([b'P', b'K', 3, 4, 20, 0, mode, 0, mode, 0, 0, 0, 0, 0]);
        archive.extend(if is_streamed { &[0; 12][..] } else { &figures[..] });
        archive.extend([&[name.len() as u8, 0, 0, 0][..], name.as_bytes(), &packed[..]].concat());
        if is_streamed {
            archive.extend(b"PK\x07\x08".iter().chain(&figures));
        }
    }
    [archive, b"PK\x01\x02".to_vec()].concat()
}

#[test]
fn the_same_rows() {
    let (windows, (first, rest)) = (CLEAN.replace('\n', "\r\n"), CLEAN.split_at(20));
    let variants: [(&str, Vec<u8>); 16] = [
        ("clean", CLEAN.into()),
        ("byte-order mark", format!("\u{feff}{CLEAN}").into()),
        ("UTF-16", utf16(&windows)),
        ("Windows-1252", encoding_rs::WINDOWS_1252.encode(&windows).0.into()),
        ("CR", CLEAN.replace('\n', "\r").into()),
        ("mixed line ends", CLEAN.replace("\n3", "\r\n3").into()),
        ("no last line end", CLEAN.trim_end().into()),
        ("empty rows", format!("\n{}\n,,\n,,\n", CLEAN.replace("\n2", "\n\n  \n2")).into()),
        ("gzip in two members", [gzipped(first), gzipped(rest)].concat()),
        ("zip", zipped(&[("a.csv", CLEAN)], false)),
        ("zip from macOS", zipped(&[("a/", ""), ("a/a.csv", CLEAN), ("__MACOSX/a/._a.csv", "x")], true)),
        ("backslashes before quotes", CLEAN.replace("\"\"€\"\"", "\\\"€\\\"").into()),
        ("spaces in the header", CLEAN.replace("id,name,note", " id,name ,note ").into()),
        ("spaces after separators", CLEAN.replace(",\"", ", \"").replace(",n", ", n").replace(",Z", ", Z").into()),
        ("an empty last column", CLEAN.replace("note\n", "note,\n").replace("\"\n", "\",\n").into()),
        ("Excel's sep=", format!("sep=;\n{}", CLEAN.replace(',', ";").replace("; ", ", ")).into()),
    ];
    for (name, bytes) in variants {
        let scratch = Scratch::with(&[]);
        scratch.write("table.csv", bytes);
        assert_eq!(rows(&scratch.loading_from("."), LOAD), EXPECTED, "{name}");
        let finished = scratch.import("--nodes table.csv");
        assert_eq!(finished.err.contains("read as Windows-1252"), name == "Windows-1252", "{name}: {finished:?}");
        finished.success();
        assert_eq!(rows(&scratch.imported(), "MATCH (n) RETURN n{.*, .note} ORDER BY n.id"), EXPECTED, "{name}");
    }
}

#[test]
fn values_that_only_look_like_faults() {
    let cases: [(&[&str], &[&str]); 8] = [
        (&[r#""C:\dir\",1"#, r#""\\host\a",2"#], &[r"C:\dir\", r"\\host\a"]),
        (&[r#""{""a"":""x\""y""}",1"#], &[r#"{"a":"x\"y"}"#]),
        (&[r#""5\"",1"#, r#""C:\\dir\\",2"#, r#""a\nb",3"#], &["5\"", r"C:\dir\", r"a\nb"]),
        (&[r#""a\", b",1"#], &["a\", b"]),
        (&[r#""\\ \"é\"",1"#], &["\\ \"é\""]),
        (&[r#""a""b",1"#, r#""c\"""#, r#"d",2"#], &["a\"b", "c\\\"\nd"]),
        (&["3M,1", "Total,2"], &["3M", "Total"]),
        (&["1,1", "Total,1", "2,1", "Total,1"], &["1", "Total", "2", "Total"]),
    ];
    for (lines, values) in cases {
        let scratch = Scratch::with(&[("table.csv", &format!("a,b\n{}\n", lines.join("\n")))]);
        let expected: Vec<_> = values.iter().map(|&value| retegraph::Value::from(value).to_string()).collect();
        assert_eq!(rows(&scratch.loading_from("."), &format!("{LOAD}.a")), expected);
        scratch.import("--nodes table.csv").success();
        assert_eq!(rows(&scratch.imported(), "MATCH (n) RETURN n.a ORDER BY id(n)"), expected);
    }
}

#[test]
fn the_cause_is_named() {
    let packed = gzipped(CLEAN);
    let variants: [(Vec<u8>, &str); 20] = [
        ("id;name\n1;Ada\n".into(), "line 1: the separator seems to be ';', not ','"),
        ("id;price, net;tax\n1;2,5;3\n".into(), "the separator seems to be ';'"),
        ("\"id\";\"name\"\n".into(), "the separator seems to be ';'"),
        (utf16("id\tname\n1\tAda\n"), "the separator seems to be '\\t'"),
        (format!("Members\n\n{CLEAN}").into(), "line 3, column 2: the row has 3 fields, but the header has 1"),
        (format!("Members,,\n{CLEAN}").into(), "Remove any title above the header"),
        ("id,name\n1,Lima, Peru\n".into(), "put quotes around a value that holds ','"),
        (format!("{CLEAN}Total,,3\n").into(), "line 6, column 1 (id): this looks like a row of totals"),
        ("id,name,name\n".into(), "line 1, column 3 (name): an earlier column has the same name"),
        ("id,name\n1,\"Ada\n2,Bob\n".into(), "line 2, column 2 (name): the quote is never closed"),
        ("id,name\n1,\"a \"b\"\"\n".into(), "write a quote as \"\""),
        ("id,name\n1,\"\\\\\"\n2,\"\\\"b\"\n".into(), "line 3, column 2 (name): a backslash escapes a quote here"),
        (zipped(&[("a.csv", CLEAN), ("b.csv", CLEAN)], true), "more than one file"),
        (zipped(&[("[Content_Types].xml", "<Types/>")], true), "zip archive or a workbook"),
        (zipped(&[("a.csv", CLEAN)], false)[..40].into(), "damaged or cut short"),
        ([CLEAN.as_bytes(), b"4,Zo\xEB,\n"].concat(), "line 6: the file mixes UTF-8 with another encoding"),
        (encoding_rs::GBK.encode("id,name\n1,北京\n").0.into(), "line 2: the text is not UTF-8"),
        (b"PK\x03\x04....".into(), "zip archive or a workbook"),
        (packed[..packed.len() - 12].into(), "cut short"),
        (",".repeat(100_000).into(), "more than 65536 fields"),
    ];
    for (bytes, cause) in variants {
        let scratch = Scratch::with(&[]);
        scratch.write("table.csv", bytes);
        let error = try_rows(&scratch.loading_from("."), LOAD).unwrap_err();
        assert!(error.message().contains(cause) && error.message().contains("table.csv"), "{cause}: {error}");
        scratch.import("--nodes table.csv").assert_failed(cause);
    }
}
