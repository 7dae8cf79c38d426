//! `@FILE` among the arguments of `import`, as neo4j-admin takes it.

use std::ffi::OsString;
use std::path::Path;

use crate::Outcome;

/// Replaces each with the words of its file. Other commands have their arguments as they are.
pub fn with_argument_files(arguments: Vec<OsString>) -> Outcome<Vec<OsString>> {
    if arguments.get(1).is_none_or(|command| command != "import") {
        return Ok(arguments);
    }
    let mut all = Vec::new();
    for argument in arguments {
        // A lone @ may be the value of a flag.
        let Some(file) = argument
            .to_str()
            .and_then(|it| it.strip_prefix('@'))
            .filter(|it| !it.is_empty() && !Path::new(&argument).exists())
        else {
            all.push(argument);
            continue;
        };
        let text = std::fs::read_to_string(file).map_err(|error| format!("cannot read {file}: {error}"))?;
        let folder = Path::new(file).parent().unwrap_or(Path::new(""));
        let lines = text.trim_start_matches('\u{feff}').lines().filter(|line| !line.trim_start().starts_with('#'));
        all.extend(lines.flat_map(words).map(|word| beside(folder, word)));
    }
    Ok(all)
}

/// Spaces within double quotes stay.
fn words(line: &str) -> Vec<String> {
    let mut is_quoted = false;
    let ends_word = |c: char| {
        is_quoted ^= c == '"';
        c.is_whitespace() && !is_quoted
    };
    line.split(ends_word).filter(|word| !word.is_empty()).map(|word| word.replace('"', "")).collect()
}

/// A file is looked for beside the file of arguments first, so that an export can be imported from anywhere.
fn beside(folder: &Path, word: String) -> OsString {
    match word.split_once('=') {
        Some((flag @ ("--nodes" | "--relationships" | "--schema"), file)) if folder.join(file).is_file() => {
            [OsString::from(format!("{flag}=")), folder.join(file).into()].into_iter().collect()
        }
        _ => word.into(),
    }
}
