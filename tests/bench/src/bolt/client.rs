//! A blocking Bolt 4.4 client that costs little: a statement is one write to the socket, and summaries are not decoded.

use std::io::{BufReader, Read, Write};
use std::net::TcpStream;

use anyhow::{Context, Result, bail, ensure};
use retegraph::{List, Map, Value};

use super::packstream::{put_map, put_text, take_value};

const VERSION: [u8; 4] = [0, 0, 4, 4];
const HELLO: [u8; 2] = [0xB1, 0x01];
const RUN: [u8; 2] = [0xB3, 0x10];
const EMPTY_MAP: u8 = 0xA0;
const PULL_ALL: [u8; 10] = [0, 6, 0xB1, 0x3F, 0xA1, 0x81, b'n', 0xFF, 0, 0];
const SUCCESS: u8 = 0x70;
const RECORD: u8 = 0x71;

pub struct Client {
    /// That of the views it creates.
    pub engine: &'static str,
    stream: BufReader<TcpStream>,
    message: Vec<u8>,
    wire: Vec<u8>,
}

impl Client {
    pub fn connect(address: &str) -> Result<Self> {
        let (mut stream, mut version) = (TcpStream::connect(address)?, [0; 4]);
        stream.set_nodelay(true)?;
        stream.write_all(&[[0x60, 0x60, 0xB0, 0x17], VERSION, [0; 4], [0; 4], [0; 4]].concat())?;
        stream.read_exact(&mut version)?;
        ensure!(version == VERSION, "the server does not speak Bolt 4.4");
        let mut client =
            Self { engine: "local", stream: BufReader::new(stream), message: HELLO.into(), wire: Vec::new() };
        put_map(&mut client.message, &Map::from_iter([("user_agent", "retegraph-bench")]))?;
        client.send(&[])?;
        client.reply().map(|_| client)
    }

    /// Runs a statement as a transaction of its own.
    pub fn run(&mut self, query: &str, parameters: &Map) -> Result<Vec<Vec<Value>>> {
        self.start(query, parameters).and_then(|()| self.reply()).with_context(|| format!("in {query}"))
    }

    /// Reads a result that has no end, until `visit` says no.
    pub fn stream(&mut self, query: &str, mut visit: impl FnMut(&[Value]) -> bool) -> Result<()> {
        self.start(query, &Map::default())?;
        loop {
            match self.record()? {
                Some(record) if !visit(&record) => return Ok(()),
                Some(_) => {}
                None => self.stream.get_mut().write_all(&PULL_ALL)?,
            }
        }
    }

    fn start(&mut self, query: &str, parameters: &Map) -> Result<()> {
        self.message.clear();
        self.message.extend(RUN);
        put_text(&mut self.message, query);
        put_map(&mut self.message, parameters)?;
        self.message.push(EMPTY_MAP);
        self.send(&PULL_ALL)?;
        self.reply().map(drop)
    }

    pub fn query(&mut self, query: &str) -> Result<Vec<Vec<Value>>> {
        self.run(query, &Map::default())
    }

    pub fn create_view(&mut self, name: &str, query: &str) -> Result<()> {
        self.query(&format!("CREATE VIEW {name} OPTIONS {{engine: '{}'}} AS {query}", self.engine)).map(drop)
    }

    /// Fails unless the view has the rows of its query.
    pub fn check_view(&mut self, name: &str, query: &str) -> Result<()> {
        let (mut rows, mut expected) = (self.query(&format!("CALL view.{name}()"))?, self.query(query)?);
        rows.sort();
        expected.sort();
        ensure!(rows == expected, "wrong rows ({} for {}) from {query}", rows.len(), expected.len());
        Ok(())
    }

    fn send(&mut self, pipelined: &[u8]) -> Result<()> {
        self.wire.clear();
        for chunk in self.message.chunks(u16::MAX.into()).chain([&[][..]]) {
            self.wire.extend((chunk.len() as u16).to_be_bytes());
            self.wire.extend(chunk);
        }
        self.wire.extend(pipelined);
        Ok(self.stream.get_mut().write_all(&self.wire)?)
    }

    fn receive(&mut self) -> Result<()> {
        self.message.clear();
        loop {
            let (mut size, start) = ([0; 2], self.message.len());
            self.stream.read_exact(&mut size)?;
            if size == [0; 2] && start > 0 {
                return Ok(());
            }
            self.message.resize(start + usize::from(u16::from_be_bytes(size)), 0);
            self.stream.read_exact(&mut self.message[start..])?;
        }
    }

    /// The records up to the next summary.
    fn reply(&mut self) -> Result<Vec<Vec<Value>>> {
        std::iter::from_fn(|| self.record().transpose()).map(|record| record.map(Vec::from)).collect()
    }

    /// `None` for a summary.
    fn record(&mut self) -> Result<Option<List>> {
        self.receive()?;
        let [_, tag, fields @ ..] = &self.message[..] else { bail!("a message has no tag") };
        if *tag == SUCCESS {
            return Ok(None);
        }
        match take_value(&mut &*fields)? {
            Value::List(row) if *tag == RECORD => Ok(Some(row)),
            failure => bail!("the server answered {failure}"),
        }
    }
}
