//! Many thousands of requests to the API server, for which kubectl is too slow. They go through one `kubectl proxy`.

use std::io::{Read, Write};
use std::ops::Range;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use serde_json::Value;

use crate::cluster::state_dir;
use crate::eventually;

const AT_ONCE: usize = 8;

pub struct Bulk {
    proxy: Child,
    socket: PathBuf,
}

impl Bulk {
    pub fn start() -> Self {
        let socket = state_dir().join(format!("proxy-{}.sock", std::process::id()));
        let mut proxy = Command::new(state_dir().join("bin/kubectl"));
        proxy.args(["proxy", "--unix-socket"]).arg(&socket).stdout(Stdio::null());
        let bulk = Self { proxy: proxy.spawn().expect("kubectl runs"), socket };
        eventually("the proxy listens", || bulk.socket.exists(), |exists| *exists);
        bulk
    }

    /// Makes one request for each number, to the path and with the body that `request` gives. A patch is a merge patch.
    pub fn each(&self, method: &str, numbers: Range<usize>, request: impl Fn(usize) -> (String, Value) + Sync) {
        std::thread::scope(|threads| {
            for lane in 0..AT_ONCE {
                let (numbers, request) = (numbers.clone().skip(lane).step_by(AT_ONCE), &request);
                threads.spawn(move || numbers.map(request).for_each(|(path, body)| self.send(method, &path, &body)));
            }
        });
    }

    /// That the object is gone is no failure.
    fn send(&self, method: &str, path: &str, body: &Value) {
        let (kind, body) = (if method == "PATCH" { "merge-patch+json" } else { "json" }, body.to_string());
        let head = format!("{method} {path} HTTP/1.0\r\nHost: localhost\r\nContent-Type: application/{kind}");
        let (mut stream, mut reply) = (UnixStream::connect(&self.socket).expect("the proxy listens"), String::new());
        let request = format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        stream.write_all(request.as_bytes()).and_then(|()| stream.read_to_string(&mut reply)).expect("an answer");
        let code = reply.split(' ').nth(1).unwrap_or_default();
        assert!(code.starts_with('2') || (code == "404" && method != "POST"), "{method} {path}: {reply}");
    }
}

impl Drop for Bulk {
    fn drop(&mut self) {
        let _ = self.proxy.kill().and_then(|()| self.proxy.wait());
        let _ = std::fs::remove_file(&self.socket);
    }
}
