//! An address that stays while the server behind it comes and goes, and whose connections can be cut.

use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use retegraph_test_support::server::{FREE_PORT, Server};

pub struct Relay {
    pub uri: String,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    target: Option<String>,
    sockets: Vec<TcpStream>,
}

fn pipe(from: &TcpStream, to: &TcpStream) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    let _ = to.set_nodelay(true);
    thread::spawn(move || {
        let _ = std::io::copy(&mut from, &mut to);
        let _ = to.shutdown(Shutdown::Both);
    });
}

impl Relay {
    pub fn to(server: &Server) -> Self {
        let listener = TcpListener::bind(FREE_PORT).unwrap();
        let relay = Self { uri: format!("bolt://{}", listener.local_addr().unwrap()), state: Arc::default() };
        relay.switch_to(Some(server));
        let state = relay.state.clone();
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let mut state = state.lock().unwrap();
                if let Some(far) = state.target.as_ref().and_then(|target| TcpStream::connect(target).ok()) {
                    pipe(&near, &far);
                    pipe(&far, &near);
                    state.sockets.push(near);
                }
            }
        });
        relay
    }

    /// It cuts the connections that it has.
    pub fn switch_to(&self, server: Option<&Server>) {
        let mut state = self.state.lock().unwrap();
        state.target = server.map(|server| server.address.clone());
        state.sockets.drain(..).for_each(|socket| _ = socket.shutdown(Shutdown::Both));
    }
}
