//! Blocking calls, kept off the worker threads.

/// Runs `call` on a pool of threads that grows as needed, so a call that hangs delays no other.
///
/// The call starts at once, and runs to its end even if the future is dropped.
pub fn unblock<T: Send + 'static>(call: impl FnOnce() -> T + Send + 'static) -> impl Future<Output = T> {
    let (sender, receiver) = futures_channel::oneshot::channel();
    detach(move || drop(sender.send(call())));
    async { receiver.await.expect("a blocking call does not panic") }
}

pub(super) fn detach(call: impl FnOnce() + Send + 'static) {
    blocking::unblock(call).detach();
}
