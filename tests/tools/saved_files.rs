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
    let ending_in = |end: &str| CLEAN.replace('\n', end).replace(&format!("two{end}"), "two\n");
    let (windows, (first, rest)) = (ending_in("\r\n"), CLEAN.split_at(20));
    let variants: [(&str, Vec<u8>); 19] = [
        ("clean", CLEAN.into()),
        ("byte-order mark", format!("\u{feff}{CLEAN}").into()),
        ("UTF-16", utf16(&windows)),
        ("Windows-1252", encoding_rs::WINDOWS_1252.encode(&windows).0.into()),
        ("CR", ending_in("\r").into()),
        ("mixed line ends", CLEAN.replace("\n3", "\r\n3").into()),
        ("Ctrl-Z", format!("{windows}\x1A").into()),
        ("Ctrl-Z after the last field", format!("{}\x1A\x1A", CLEAN.trim_end()).into()),
        (
            "joined files",
            CLEAN.replace("\n2", "\n\u{feff}\"id\",\"name\",\"note\"\n2").replace("\n3", "\nid,name,note\n3").into(),
        ),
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
    let cases: [(&[&str], &[&str]); 14] = [
        (&[r#""type \"""#, r#"and go",1"#], &["type \\\"\nand go"]),
        (&["\"one\r", "two\",1"], &["one\r\ntwo"]),
        (&["Shell,10", "BP,25", "Total,18"], &["Shell", "BP", "Total"]),
        (&["Shell,1", "BP,2", "Total,3"], &["Shell", "BP", "Total"]),
        (&["Shell,10", "BP,25", "\"Total\",35"], &["Shell", "BP", "Total"]),
        (&["a,b", "b,a"], &["a", "b"]),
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
    let variants: [(Vec<u8>, &str); 34] = [
        (
            "name,amount\nkettle,\"$1,030\"\nlamp,18.5\nTotal,\"$1,048.50\"\n".into(),
            "line 4, column 1 (name): this looks like a row of totals",
        ),
        ("price, net;name\n30,5;kettle\n".into(), "the separator seems to be ';'"),
        ("id,name\n1,Ada\nName,ID\nBob,2\n".into(), "line 3: this looks like a header that differs"),
        ("id,name\n1,Lima, Peru\n".into(), "To leave such values out, give"),
        (b"\xFD7zXZ\0\0\x04".into(), "compressed with xz: unpack it"),
        (b"BZh91AY&SY\x01".into(), "compressed with bzip2"),
        (b"\x28\xB5\x2F\xFD\0".into(), "compressed with zstd"),
        (gzipped(&format!("{:\0<257}ustar\0{CLEAN}", "table.csv")), "tar archive: unpack it"),
        (b"PAR1\x15\x04".into(), "Parquet"),
        ("[\n  {\"id\": 1}\n]\n".into(), "this is JSON, not CSV"),
        ("\u{feff}{\"id\":1}\n".into(), "this is JSON, not CSV"),
        ("<rows>\n<row id='1'/>\n</rows>\n".into(), "this is XML"),
        ("\n<!doctype HTML>\n<p>Sign in</p>".into(), "this is HTML, not CSV"),
        ("version https://git-lfs.github.com/spec/v1\nsize 1\n".into(), "Git LFS pointer"),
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

/// The rows, and the notifications.
fn loaded(scratch: &Scratch, query: &str) -> (Vec<String>, String) {
    let database = scratch.loading_from(".");
    let mut rows = database.run(query, Default::default()).unwrap();
    let values = rows.by_ref().map(|row| row.unwrap()[0].to_string()).collect();
    (values, rows.finish().unwrap().notifications.iter().map(|it| it.description.as_str()).collect())
}

#[test]
fn a_guess_is_told() {
    let cases: [(&[u8], &str, &str); 7] = [
        (b"town\r\nM\x81nchen\r\n", "München", "DOS code page 850"),
        (b"town\rM\x87laga\rGen\x8Fve\r", "Málaga", "Mac Roman"),
        (b"town\nL\x92Aquila \x96 Forl\xEC\n", "L’Aquila – Forlì", "Windows-1252"),
        (b"town\n\"5\\\" Lane\"\n", "5\" Lane", "were read as escapes"),
        (b"town,size\ntown,size\nOslo,1\n", "Oslo", "repeats its header at line 2"),
        (b"town\ntown\n", "town", "read as data"),
        (b"town size\nOslo 7\nLima 9\n", "Oslo 7", "the separator seems to be ' '"),
    ];
    for (bytes, first, note) in cases {
        let scratch = Scratch::with(&[]);
        scratch.write("table.csv", bytes);
        let load =
            "LOAD CSV WITH HEADERS FROM 'file:///table.csv' AS row WITH coalesce(row.town, row.`town size`) AS town";
        for rest in [
            "RETURN town",
            "RETURN town LIMIT 1",
            "CREATE () RETURN town",
            "CALL () { CREATE () } IN TRANSACTIONS RETURN town",
        ] {
            let (values, notes) = loaded(&scratch, &format!("{load} {rest}"));
            assert!(values[0] == format!("'{first}'") && notes.contains(note), "{rest}: {values:?}, {notes}");
        }
        assert!(scratch.import("--nodes table.csv").err.contains(note), "{note}");
    }
}

#[test]
fn what_is_stated_or_plain_needs_no_guess() {
    let scratch = Scratch::with(&[
        ("names.csv", "full name\nAda King\nBo Li\n"),
        ("json.csv", "{\"a\":1}\n"),
        ("why?.csv", "a\n1\n"),
    ]);
    scratch.write("dos.csv", b"town\n\x9Dster,more\n");
    for (rest, expected) in [
        ("WITH HEADERS FROM 'file:///names.csv' AS row RETURN count(*)", "2"),
        ("WITH HEADERS FROM 'file:///why?.csv' AS row RETURN row.a", "'1'"),
        ("FROM 'file:///json.csv' AS row FIELDTERMINATOR '\\t' RETURN row[0]", "'{\"a\":1}'"),
        (
            "WITH HEADERS FROM 'file:///dos.csv?encoding=cp850&ignoreExtraColumns=true' AS row RETURN row",
            "{town: 'Øster'}",
        ),
    ] {
        assert_eq!(loaded(&scratch, &format!("LOAD CSV {rest}")), (vec![expected.to_string()], String::new()));
    }
}
