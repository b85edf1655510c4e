//! nbdkit as an origin that counts what it serves.

use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use crate::host::{Host, wait_until};

pub struct Nbdkit {
    process: Child,
    log: String,
    pub uri: String,
}

impl Nbdkit {
    /// Serves `file` through `filters`, each with its parameters.
    pub fn serve(host: &Host, name: &str, file: &str, filters: &[(&str, &[&str])]) -> Self {
        let [socket, log, ready] = ["sock", "log", "pid"].map(|end| host.path(&format!("{name}.{end}")));
        [&socket, &ready].into_iter().for_each(|path| drop(fs::remove_file(path)));
        let process = Command::new("nbdkit")
            .args(["--foreground", "--unix", &socket, "--pidfile", &ready, "--filter=log"])
            .args(filters.iter().map(|(filter, _)| format!("--filter={filter}")))
            .args(["file", file, &format!("logfile={log}")])
            .args(filters.iter().flat_map(|(_, parameters)| *parameters))
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        wait_until("nbdkit is ready", || Path::new(&ready).exists());
        Self { process, log, uri: format!("nbd+unix:///?socket={socket}") }
    }

    /// The bytes that it has been asked to read.
    pub fn bytes_read(&self) -> u64 {
        let count = |line: &str| u64::from_str_radix(line.split_once("count=0x")?.1.split(' ').next()?, 16).ok();
        fs::read_to_string(&self.log).unwrap().lines().filter(|line| line.contains(" Read id=")).filter_map(count).sum()
    }
}

impl Drop for Nbdkit {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// Runs `test` with the URI of a server whose writes take two seconds. nbdkit can abort when a client is killed with
/// requests in flight, so each connection has a process of its own, which ends with it.
pub fn with_slow_writes(socket: &str, file: &str, test: impl FnOnce(&str)) {
    struct Closing<'a>(&'a UnixListener);
    impl Drop for Closing<'_> {
        fn drop(&mut self) {
            let _ = rustix::net::shutdown(self.0, rustix::net::Shutdown::Both);
        }
    }
    let listener = UnixListener::bind(socket).unwrap();
    let serve = |stream: UnixStream| {
        let [input, output] = [stream.try_clone().unwrap(), stream].map(OwnedFd::from);
        let mut nbdkit = Command::new("nbdkit");
        nbdkit.args(["--single", "--threads=64", "--filter=delay", "file", file, "wdelay=2"]);
        nbdkit.stdin(input).stdout(output).stderr(Stdio::null()).spawn().unwrap()
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for mut server in listener.incoming().map_while(Result::ok).map(serve).collect::<Vec<_>>() {
                server.kill().and_then(|()| server.wait()).unwrap();
            }
        });
        let _closing = Closing(&listener);
        test(&format!("nbd+unix:///?socket={socket}"));
    });
}
