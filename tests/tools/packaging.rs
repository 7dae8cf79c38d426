//! The demo, the help and the completions, from a folder outside the checkout.

use std::net::TcpListener;
use std::process::Stdio;

use crate::support::{FREE_PORT, Running, Scratch, finish};

#[test]
fn the_demo_runs_what_it_suggests() {
    let (scratch, taken) = (Scratch::with(&[]), TcpListener::bind(FREE_PORT).unwrap());
    let taken = taken.local_addr().unwrap().to_string();
    let addresses = [("RETEGRAPH_LISTEN", &taken), ("RETEGRAPH_HTTP", &taken)];
    let mut demo = Running::start(scratch.retegraph("demo").envs(addresses).stderr(Stdio::null()));
    let (uri, console) = (demo.uri(), demo.uri());
    assert!(console.starts_with("http://127.0.0.1:") && !console.ends_with(&taken) && !uri.ends_with(&taken));
    assert!(!uri.ends_with(":7687") && !console.ends_with(":7474"), "the variables should replace the defaults");
    let shell = |script: &str| {
        let mut shell = scratch.retegraph("shell");
        shell.args(["--uri", &uri, "--format=csv", script]);
        shell
    };
    let filled = "SHOW VIEWS YIELD rows, error WHERE rows > 0 AND error IS NULL RETURN count(*) AS views";
    assert_eq!(finish(&mut shell(filled)).success(), "views\n8\n");

    let greeting = std::iter::from_fn(|| Some(demo.line()).filter(|line| !line.contains("Ctrl-C")));
    let statements: Vec<String> = greeting.filter(|line| line.ends_with(';')).collect();
    assert_eq!(statements.len(), 4);
    finish(&mut shell(&statements.concat())).success();
    let mut watcher = Running::start(&mut shell(":watch cities"));
    while watcher.line().split(',').nth(1) != Some("-1") {}
    assert_eq!(finish(&mut shell("MATCH ()-[p:PAID]->() RETURN count(p) AS n")).success(), "n\n1000\n");

    drop(watcher);
    assert_eq!(demo.interrupt(), Some(0));
    assert_eq!(scratch.root().read_dir().unwrap().count(), 0);
}

#[test]
fn help_and_completions_know_the_commands() {
    let scratch = Scratch::with(&[]);
    let help = finish(&mut scratch.retegraph("--help")).success();
    for command in [
        "demo",
        "serve",
        "shell",
        "import",
        "export",
        "copy",
        "backup",
        "restore",
        "commits",
        "promote",
        "check",
        "completions",
    ] {
        assert!(help.contains(&format!("\n  {command} ")), "{command}");
    }
    for shell in ["bash", "zsh", "fish", "powershell"] {
        assert!(finish(scratch.retegraph("completions").arg(shell)).success().contains("array-delimiter"), "{shell}");
    }
    let script = "source <(\"$0\" completions bash); COMP_WORDS=(retegraph import --id-t); COMP_CWORD=2
        _retegraph retegraph --id-t import; echo \"${COMPREPLY[@]}\"";
    let completed = finish(scratch.command("bash").args(["-c", script, env!("CARGO_BIN_EXE_retegraph")]));
    assert_eq!(completed.success(), "--id-type\n");
}
