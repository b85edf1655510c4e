//! An NBD server on a Unix socket. Clients are disconnected by a restart, and find the same URI after it.

mod address;
mod connection;
mod handshake;
mod outbox;
mod protocol;
mod stream;
mod volume;

use std::cell::Cell;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Duration;

use larder_io::{Disk, MAX_TRANSFER, Op, Task, readable, sleep, spawn, spawn_scoped, unblock, yield_now};
use rustix::io::Errno;
use rustix::net::{SocketFlags, accept_with, sockopt};

use self::address::Address;
use self::volume::Volume;
use crate::error::Result;
use crate::flight::Flight;
use crate::{Export, Spec};

/// Further clients wait to be accepted. With each one's window, this bounds the export's memory.
const MAX_CLIENTS: usize = 64;
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

pub struct NbdExport {
    address: Address,
    volume: Rc<Volume>,
    clients: Flight,
    acceptor: Cell<Option<Task>>,
}

pub async fn start(spec: &Spec, disk: Rc<dyn Disk>) -> Result<NbdExport> {
    let address = Address::of(spec)?;
    let bound = address.clone();
    let listener = unblock(move || bound.listen()).await?;
    let (volume, clients) = (Rc::new(Volume::new(disk, spec.read_only)), Flight::default());
    let acceptor = spawn_scoped(accept(Listener(listener), volume.clone(), clients.clone()));
    Ok(NbdExport { address, volume, clients, acceptor: Cell::new(Some(acceptor)) })
}

pub fn remove(spec: &Spec) -> Result<()> {
    Address::of(spec)?.remove()
}

/// Refuses connections as soon as it is dropped, though a cancelled poll keeps the socket open a little longer.
struct Listener(OwnedFd);

impl Drop for Listener {
    fn drop(&mut self) {
        _ = rustix::net::shutdown(&self.0, rustix::net::Shutdown::Both);
    }
}

async fn accept(listener: Listener, volume: Rc<Volume>, clients: Flight) {
    loop {
        clients.at_most(MAX_CLIENTS - 1).await;
        let outcome = match accept_with(&listener.0, SocketFlags::CLOEXEC | SocketFlags::NONBLOCK) {
            Ok(socket) => {
                // As far as the machine allows, a long hit then goes out in one call with no copy.
                _ = sockopt::set_socket_send_buffer_size(&socket, MAX_TRANSFER);
                let (volume, ticket) = (volume.clone(), clients.enter(1));
                spawn(async move {
                    connection::serve(socket, volume).await;
                    drop(ticket);
                });
                yield_now().await;
                Ok(())
            }
            Err(Errno::AGAIN) => readable(&listener.0).await,
            Err(errno) => Err(errno.into()),
        };
        if let Err(error) = outcome {
            tracing::warn!(%error, "cannot accept an NBD client");
            sleep(ACCEPT_RETRY).await;
        }
    }
}

impl NbdExport {
    fn close(&self) {
        self.acceptor.take();
        self.volume.close();
    }
}

impl Drop for NbdExport {
    fn drop(&mut self) {
        self.close();
    }
}

impl Export for NbdExport {
    fn address(&self) -> String {
        self.address.uri()
    }

    /// The protocol cannot tell a connected client, but every request is checked against the size of the moment.
    fn resize(&self) -> Op<'_, Result<()>> {
        Op::new(async { Ok(()) })
    }

    fn stop(&self) -> Op<'_, Result<()>> {
        Op::new(async {
            self.close();
            self.clients.landed().await;
            let address = self.address.clone();
            unblock(move || address.remove()).await
        })
    }

    fn suspend(&self) -> Op<'_, ()> {
        Op::new(async {
            if let Err(error) = self.stop().await {
                tracing::warn!(%error, "an NBD socket is left behind");
            }
        })
    }
}
