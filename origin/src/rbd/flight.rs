//! Requests that are with Ceph. Its threads complete them, and wake the task that waits.

use std::cell::RefCell;
use std::ffi::{c_int, c_void};
use std::sync::Arc;
use std::{mem, ptr};

use futures_channel::oneshot::{self, Receiver, Sender};
use larder_io::Buf;
use parking_lot::{Condvar, Mutex};
use rustix::io::Errno;

use super::error::{Answer, answer};
use super::ffi::{Api, Handle};

/// Counts the uses of a session's handles, which may be closed only when there is none.
#[derive(Default)]
pub struct Uses {
    count: Mutex<usize>,
    ended: Condvar,
}

pub struct Use(Arc<Uses>);

impl Uses {
    pub fn begin(self: &Arc<Self>) -> Use {
        *self.count.lock() += 1;
        Use(self.clone())
    }

    pub fn wait_for_none(&self) {
        self.ended.wait_while(&mut self.count.lock(), |count| *count > 0);
    }
}

impl Drop for Use {
    fn drop(&mut self) {
        *self.0.count.lock() -= 1;
        self.0.ended.notify_all();
    }
}

/// Each library has completions of its own.
#[derive(Clone, Copy)]
pub enum Library {
    Rados,
    Rbd,
}

/// What a completion's callback is given.
struct Ticket {
    api: &'static Api,
    library: Library,
    outcome: Sender<Answer<usize>>,
    _use: Use,
}

impl Ticket {
    /// # Safety
    ///
    /// `completion` is live, of this ticket's library, and not used afterwards.
    unsafe fn end(self, completion: Handle, refusal: Option<Errno>) {
        let Self { api, library, outcome, _use } = self;
        // SAFETY: the caller's promise. Both libraries allow a release from within the callback.
        let (returned, ()) = unsafe {
            match library {
                Library::Rados => {
                    (answer((api.rados_aio_get_return_value)(completion)), (api.rados_aio_release)(completion))
                }
                Library::Rbd => (answer((api.rbd_aio_get_return_value)(completion)), (api.rbd_aio_release)(completion)),
            }
        };
        let _ = outcome.send(refusal.map_or(returned, Err));
    }
}

extern "C" fn completed(completion: Handle, ticket: *mut c_void) {
    // SAFETY: Ceph calls this once, with the completion and the argument that `submit` made it with.
    unsafe { Box::from_raw(ticket.cast::<Ticket>()).end(completion, None) };
}

/// A request's outcome, and the memory that Ceph may use until there is one.
struct Request {
    outcome: Receiver<Answer<usize>>,
    buffer: Option<Buf>,
}

impl Request {
    fn is_over(&mut self) -> bool {
        self.outcome.try_recv() != Ok(None)
    }
}

impl Drop for Request {
    fn drop(&mut self) {
        if !self.is_over() {
            mem::forget(self.buffer.take());
        }
    }
}

#[derive(Default)]
pub struct Flights {
    pub uses: Arc<Uses>,
    /// Requests that nobody waits for any more. Ceph cannot cancel them.
    abandoned: RefCell<Vec<Request>>,
}

struct Waiting<'a>(&'a Flights, Option<Request>);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let mut abandoned = self.0.abandoned.borrow_mut();
        abandoned.extend(self.1.take_if(|request| !request.is_over()));
        abandoned.retain_mut(|request| !request.is_over());
    }
}

impl Flights {
    /// Has `start` send a request with the completion that it is given, now. `buffer` is kept until the request ends.
    pub fn submit<F: FnOnce(Handle) -> c_int>(
        &self,
        (api, library): (&'static Api, Library),
        buffer: Option<Buf>,
        start: F,
    ) -> impl Future<Output = Answer<usize>> + use<'_, F> {
        let ((sender, outcome), mut completion) = (oneshot::channel(), ptr::null_mut());
        let ticket = Box::into_raw(Box::new(Ticket { api, library, outcome: sender, _use: self.uses.begin() }));
        let create = match library {
            Library::Rados => api.rados_aio_create_completion2,
            Library::Rbd => api.rbd_aio_create_completion,
        };
        // SAFETY: the ticket goes to the callback, and is taken back only where that will never be called.
        unsafe {
            if create(ticket.cast(), completed, &mut completion) < 0 {
                drop(Box::from_raw(ticket));
            } else if let Err(refusal) = answer(start(completion)) {
                Box::from_raw(ticket).end(completion, Some(refusal));
            }
        }
        let mut waiting = Waiting(self, Some(Request { outcome, buffer }));
        async move {
            // The whole guard must move into the future, and not only the field that is used.
            let waiting = &mut waiting;
            let Some(request) = &mut waiting.1 else { return Err(Errno::IO) };
            (&mut request.outcome).await.unwrap_or(Err(Errno::NOMEM))
        }
    }
}
