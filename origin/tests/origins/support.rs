use std::path::{Path, PathBuf};
use std::process::Command;
use std::rc::Rc;

use larder_io::testing::read_all;
use larder_io::{Buf, MAX_TRANSFER};
use larder_origin::{Address, Origin, OriginError};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const TIB: u64 = 1 << 40;

pub async fn open(address: &Address) -> Rc<dyn Origin> {
    larder_origin::open(address, None).await.unwrap()
}

pub async fn refusal(address: &Address, resume: Option<&str>) -> OriginError {
    larder_origin::open(address, resume).await.err().expect("the open is refused")
}

pub async fn write(origin: &Rc<dyn Origin>, offset: u64, bytes: &[u8]) {
    for (part, at) in bytes.chunks(MAX_TRANSFER).zip((offset..).step_by(MAX_TRANSFER)) {
        origin.write(at, Buf::copy_from(part)).await.unwrap();
    }
}

pub async fn fill(origin: &Rc<dyn Origin>, offset: u64, len: u64, byte: u8) {
    write(origin, offset, &vec![byte; len as usize]).await;
}

pub async fn holds(origin: &Rc<dyn Origin>, offset: u64, len: u64, byte: u8) -> bool {
    *origin.read(offset, len as usize).await.unwrap() == vec![byte; len as usize]
}

pub async fn contents(address: &Address) -> Vec<u8> {
    let origin = open(address).await;
    let bytes = read_all(&*origin).await;
    origin.close().await.unwrap();
    bytes
}

pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

pub fn sparse_file(path: &Path, size: u64) -> Address {
    std::fs::File::create(path).unwrap().set_len(size).unwrap();
    Address::Path(path.to_owned())
}

pub struct LoopDevice(pub PathBuf);

impl LoopDevice {
    pub fn over(file: &Path, options: &[&str]) -> Self {
        Self(run(Command::new("losetup").args(["--find", "--show"]).args(options).arg(file)).into())
    }

    pub fn address(&self) -> Address {
        Address::Path(self.0.clone())
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = Command::new("losetup").arg("--detach").arg(&self.0).status();
    }
}
