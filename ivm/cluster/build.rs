//! Names the build. Workers and server must compile plans, hash rows and evaluate expressions alike.

use std::path::Path;
use std::{env, fs, io};

fn add(path: &Path, checksum: &mut crc32fast::Hasher) -> io::Result<()> {
    if path.is_file() {
        checksum.update(&fs::read(path)?);
        return Ok(());
    }
    let mut entries = fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    entries.sort();
    entries.iter().try_for_each(|entry| add(entry, checksum))
}

fn main() -> io::Result<()> {
    let mut checksum = crc32fast::Hasher::new();
    // A packaged crate has no such neighbours. It depends on exact versions of them instead.
    let neighbours = ["../src", "../../query/src", "../../query/syntax/src", "../../storage/src", "../../Cargo.lock"];
    let is_in_workspace = neighbours.iter().all(|source| Path::new(source).exists());
    for source in ["src"].into_iter().chain(neighbours.into_iter().filter(|_| is_in_workspace)) {
        println!("cargo::rerun-if-changed={source}");
        add(Path::new(source), &mut checksum)?;
    }
    let compiler =
        std::process::Command::new(env::var_os("RUSTC").unwrap_or("rustc".into())).arg("--version").output()?;
    checksum.update(&compiler.stdout);
    let [version, target] = ["CARGO_PKG_VERSION", "TARGET"].map(|name| env::var(name).unwrap_or_default());
    println!("cargo::rustc-env=RETEGRAPH_BUILD={version} {:08x} {target}", checksum.finalize());
    Ok(())
}
