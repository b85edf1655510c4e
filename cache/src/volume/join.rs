//! Running the parts of one request together.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;

use larder_io::Op;
use smallvec::SmallVec;

/// Room for the longest request in lines of the default size, so that it needs no allocation.
pub(super) type Parts<T> = SmallVec<[T; 17]>;

/// Gives `each` the result of every operation as it ends. An error from `each` drops those that are left.
pub(super) async fn join<T, E>(mut ops: Parts<Op<'_, T>>, mut each: impl FnMut(T) -> Result<(), E>) -> Result<(), E> {
    poll_fn(|cx| {
        let mut index = 0;
        while let Some(op) = ops.get_mut(index) {
            match Pin::new(op).poll(cx) {
                Poll::Ready(value) => {
                    drop(ops.swap_remove(index));
                    each(value)?;
                }
                Poll::Pending => index += 1,
            }
        }
        if ops.is_empty() { Poll::Ready(Ok(())) } else { Poll::Pending }
    })
    .await
}
