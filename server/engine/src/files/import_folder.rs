//! The one folder that LOAD CSV and `apoc.load.json` read.

use std::fs::{self, File, Metadata};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use retegraph_query::exec::{Budget, CsvRows, Files};
use retegraph_query::plan::gra::CsvFormat;
use retegraph_storage::{Code, Error, Map, Text, Value};

use super::stoppable::Stopper;
use super::{Charset, CsvFile, CsvOptions, CsvRow, TextFile};

const OUTSIDE: &str = "it leads out of the import folder";

const MAX_NOTES: usize = 20;

/// It serves one statement.
pub struct ImportFolder {
    path: PathBuf,
    notes: Arc<Mutex<Vec<String>>>,
}

/// What may follow the path, as in `file:///a.csv?encoding=cp850&ignoreExtraColumns=true`.
#[derive(Default)]
struct Settings {
    encoding: Option<Charset>,
    ignores_extra_fields: bool,
}

impl Settings {
    /// Also returns the path. A question mark before anything else is a part of that.
    fn of(text: &str) -> Result<(Self, &str), String> {
        let is_setting = |rest: &str| rest.starts_with("encoding=") || rest.starts_with("ignoreExtraColumns=");
        let mut settings = Self::default();
        let Some((path, list)) = text.rsplit_once('?').filter(|(_, rest)| is_setting(rest)) else {
            return Ok((settings, text));
        };
        for setting in list.split('&') {
            match setting.split_once('=') {
                Some(("encoding", name)) => {
                    settings.encoding =
                        Some(Charset::named(name).map_err(|cause| format!("for the encoding, {cause}"))?)
                }
                Some(("ignoreExtraColumns", flag @ ("true" | "false"))) => {
                    settings.ignores_extra_fields = flag == "true"
                }
                _ => {
                    return Err(
                        "after the ? it takes only encoding=NAME and ignoreExtraColumns=true, joined by &".into()
                    );
                }
            }
        }
        Ok((settings, path))
    }
}

impl Files for ImportFolder {
    fn notes(&self) -> Vec<String> {
        self.notes.lock().clone()
    }

    fn open_csv(&self, url: &str, format: CsvFormat, budget: &Budget) -> Result<Box<dyn CsvRows>, Error> {
        // Any other URL may hold a secret, and is not repeated.
        let Some(rest) = url.split_at_checked(5).filter(|(scheme, _)| scheme.eq_ignore_ascii_case("file:")) else {
            let message = "LOAD CSV reads only from the import folder, with a URL such as 'file:///people.csv'";
            return Err(Error::new(Code::ExternalResourceFailed, message));
        };
        let url: String = url.escape_debug().take(200).collect();
        let stopper = Stopper::new(budget);
        let refusal = |cause| failure(&url, cause, &stopper);
        let (settings, path) = Settings::of(rest.1).map_err(refusal)?;
        let file = relative_path(path).and_then(|path| self.find(&path)).map_err(refusal)?;
        let path = file.path.to_string_lossy().as_ref().into();
        let options = CsvOptions {
            separator: format.separator,
            quote: '"',
            separator_option: "FIELDTERMINATOR",
            has_escapes: false,
            ignores_extra_fields: settings.ignores_extra_fields,
        };
        let text = TextFile::in_charset(stopper.watch(file), settings.encoding).map_err(refusal)?.stopped_by(&stopper);
        let (mut csv, mut row) = (CsvFile::new(text, options), CsvRow::default());
        let keys =
            format.with_headers.then(|| csv.read_header(&mut row).map(|names| names.iter().map(Text::from).collect()));
        let keys = keys.transpose().map_err(refusal)?;
        Ok(Box::new(Rows { url, path, csv, row, keys, stopper, notes: self.notes.clone() }))
    }

    /// Also takes a path without `file:`.
    fn read_text(&self, url: &str, budget: &Budget) -> Result<String, Error> {
        let path = match url.split_once(':') {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("file") => relative_path(rest),
            Some(_) => {
                let message = "Only the import folder can be read, with a URL such as 'file:///people.json'";
                return Err(Error::new(Code::ExternalResourceFailed, message));
            }
            None => Ok(url.trim_start_matches('/').into()),
        };
        let url: String = url.escape_debug().take(200).collect();
        let stopper = Stopper::new(budget);
        let refusal = |cause| failure(&url, cause, &stopper);
        let file = path.and_then(|path| self.find(&path)).map_err(refusal)?;
        let mut file = TextFile::new(stopper.watch(file), None).map_err(refusal)?.stopped_by(&stopper);
        let (mut text, mut line) = (String::new(), String::new());
        while file.read_line(&mut line, Value::MAX_BYTES).map_err(refusal)? {
            if text.len() + line.len() > text.capacity() {
                Value::check_size(text.len() + line.len())?;
            }
            text += &line;
        }
        Ok(text)
    }
}

fn failure(url: &str, cause: String, stopper: &Stopper) -> Error {
    let unreadable = || Error::new(Code::ExternalResourceFailed, format!("Cannot load from {url}: {cause}"));
    stopper.interruption().unwrap_or_else(unreadable)
}

impl ImportFolder {
    pub fn new(path: PathBuf) -> Self {
        Self { path, notes: Arc::default() }
    }

    /// Each step is checked, so that an error never tells what there is outside the folder.
    fn find(&self, relative: &Path) -> Result<ReopenedFile, String> {
        let root =
            fs::canonicalize(&self.path).map_err(|error| format!("the import folder cannot be read: {error}"))?;
        let mut path = root.clone();
        for component in relative.components().filter(|component| *component != Component::CurDir) {
            let Component::Normal(name) = component else { return Err(OUTSIDE.into()) };
            path.push(name);
            path = match fs::canonicalize(&path) {
                Ok(real) if real.starts_with(&root) => real,
                Err(error) if !path.is_symlink() => return Err(explain(error)),
                _ => return Err(OUTSIDE.into()),
            };
        }
        let metadata = fs::symlink_metadata(&path).map_err(explain)?;
        if !metadata.is_file() {
            return Err("it is not a regular file".into());
        }
        Ok(ReopenedFile { path, state: state_of(&metadata), offset: 0 })
    }
}

fn explain(error: io::Error) -> String {
    match error.kind() {
        io::ErrorKind::NotFound => "there is no such file in the import folder".into(),
        _ => error.to_string(),
    }
}

/// From what follows `file:`.
fn relative_path(text: &str) -> Result<PathBuf, String> {
    if text.strip_prefix("//").is_some_and(|rest| !rest.starts_with('/')) {
        return Err("it names a host. A file in the import folder has three slashes: file:///people.csv".into());
    }
    let mut parts = text.split('%');
    let mut bytes = Vec::from(parts.next().unwrap_or_default());
    for part in parts {
        let digits = part.get(..2).filter(|digits| digits.bytes().all(|digit| digit.is_ascii_hexdigit()));
        match digits.and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) => bytes.extend([byte].into_iter().chain(part[2..].bytes())),
            None => bytes.extend("%".bytes().chain(part.bytes())),
        }
    }
    let path = String::from_utf8(bytes).map_err(|_| "its percent escapes are not UTF-8")?;
    Ok(path.trim_start_matches('/').into())
}

/// Holds no descriptor between two reads, since clients can leave any number of results open.
struct ReopenedFile {
    path: PathBuf,
    state: (u64, Option<SystemTime>),
    offset: u64,
}

fn state_of(metadata: &Metadata) -> (u64, Option<SystemTime>) {
    (metadata.len(), metadata.modified().ok())
}

impl ReopenedFile {
    /// The path had no links when it was checked, but it may have been changed since.
    fn open(&self) -> io::Result<File> {
        let mut options = File::options();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::custom_flags(&mut options, libc::O_NOFOLLOW | libc::O_NONBLOCK);
        let file = options.read(true).open(&self.path)?;
        if real_path(&file, &self.path)? != self.path || state_of(&file.metadata()?) != self.state {
            return Err(io::Error::other("the file changed while it was being read"));
        }
        Ok(file)
    }
}

/// Linux tells where an open file is. Elsewhere the path is resolved once more.
fn real_path(file: &File, path: &Path) -> io::Result<PathBuf> {
    #[cfg(target_os = "linux")]
    if let Ok(real) = fs::read_link(format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(file))) {
        return Ok(real);
    }
    file.metadata().and_then(|_| fs::canonicalize(path))
}

impl Read for ReopenedFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut file = self.open()?;
        file.seek(SeekFrom::Start(self.offset))?;
        file.read(buffer).inspect(|&count| self.offset += count as u64)
    }
}

struct Rows {
    url: String,
    path: Text,
    csv: CsvFile,
    row: CsvRow,
    /// Present under WITH HEADERS.
    keys: Option<Vec<Text>>,
    stopper: Stopper,
    notes: Arc<Mutex<Vec<String>>>,
}

/// A statement may stop reading at any row.
impl Drop for Rows {
    fn drop(&mut self) {
        let mut notes = self.notes.lock();
        for note in self.csv.notes("file:///a.csv?encoding=").iter().map(|note| format!("{} {note}.", self.url)) {
            if notes.len() < MAX_NOTES && !notes.contains(&note) {
                notes.push(note);
            }
        }
    }
}

impl CsvRows for Rows {
    fn path(&self) -> Text {
        self.path.clone()
    }

    fn next_row(&mut self) -> Result<Option<(Value, u64)>, Error> {
        let refusal = |cause| failure(&self.url, cause, &self.stopper);
        if !self.csv.read_row(&mut self.row).map_err(refusal)? {
            return Ok(None);
        }
        let value = match &self.keys {
            None => self.row.fields().collect(),
            Some(keys) => {
                let entries = keys.iter().cloned().zip(self.row.fields().chain(std::iter::repeat(None)));
                // Only the first column may have values but no name.
                let named = entries.enumerate().filter(|(column, (key, _))| *column == 0 || !key.is_empty());
                named.map(|(_, entry)| entry).collect::<Map>().into()
            }
        };
        Ok(Some((value, self.row.line())))
    }
}
