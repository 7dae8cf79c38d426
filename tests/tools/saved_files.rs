//! Both readers on one table as people save it: the same rows, or a message that names the cause.

use crate::support::{Scratch, gzipped, rows, try_rows, utf16};

const CLEAN: &str = "id,name,note\n1,Zoë Müller,\"two\nlines\"\n2,\"Lima, Perú\",\"say \"\"€\"\"\"\n3,\"\",\n";
const EXPECTED: [&str; 3] = [
    "{id: '1', name: 'Zoë Müller', note: 'two\\nlines'}",
    "{id: '2', name: 'Lima, Perú', note: 'say \"€\"'}",
    "{id: '3', name: '', note: null}",
];
const LOAD: &str = "LOAD CSV WITH HEADERS FROM 'file:///table.csv' AS row RETURN row";

#[test]
fn the_same_rows() {
    let (windows, (first, rest)) = (CLEAN.replace('\n', "\r\n"), CLEAN.split_at(20));
    let variants: [(&str, Vec<u8>); 13] = [
        ("clean", CLEAN.into()),
        ("byte-order mark", format!("\u{feff}{CLEAN}").into()),
        ("UTF-16", utf16(&windows)),
        ("Windows-1252", encoding_rs::WINDOWS_1252.encode(&windows).0.into()),
        ("CR", CLEAN.replace('\n', "\r").into()),
        ("mixed line ends", CLEAN.replace("\n3", "\r\n3").into()),
        ("no last line end", CLEAN.trim_end().into()),
        ("empty rows", format!("\n{}\n,,\n,,\n", CLEAN.replace("\n2", "\n\n  \n2")).into()),
        ("gzip in two members", [gzipped(first), gzipped(rest)].concat()),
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
fn the_cause_is_named() {
    let packed = gzipped(CLEAN);
    let variants: [(Vec<u8>, &str); 16] = [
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
        ("id,name\n1,\"a \\\"b\\\"\"\n".into(), "write a quote as \"\""),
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
