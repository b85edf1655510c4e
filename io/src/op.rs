//! A boxed future whose box is recycled.

use std::alloc::{self, Layout};
use std::cell::RefCell;
use std::marker::PhantomData;
use std::pin::Pin;
use std::ptr::NonNull;
use std::task::{Context, Poll};

const ALIGN: usize = 64;
const STEP: usize = 256;
const CLASSES: usize = 32;
/// Boxes kept in each class: more than the deepest queue of any export.
const KEPT: usize = 1024;

/// Free boxes by size. Those of class `c` have `c + 1` steps of room.
struct FreeBoxes([Vec<NonNull<u8>>; CLASSES]);

thread_local! {
    static FREE: RefCell<FreeBoxes> = const { RefCell::new(FreeBoxes([const { Vec::new() }; CLASSES])) };
}

impl Drop for FreeBoxes {
    fn drop(&mut self) {
        for (class, boxes) in self.0.iter().enumerate() {
            for memory in boxes {
                // SAFETY: a list holds only unused allocations of its class's layout.
                unsafe { alloc::dealloc(memory.as_ptr(), class_layout(class)) };
            }
        }
    }
}

fn class_layout(class: usize) -> Layout {
    Layout::from_size_align((class + 1) * STEP, ALIGN).expect("a small size and a power of two")
}

/// The layout to allocate for a value, and its free list if it has one. The size is never zero.
fn fit(value: Layout) -> (Layout, Option<usize>) {
    let class = value.size().max(value.align()) / STEP;
    if class < CLASSES && value.align() <= ALIGN {
        (class_layout(class), Some(class))
    } else {
        (Layout::from_size_align(value.size().max(1), value.align()).unwrap_or(value), None)
    }
}

/// A `Pin<Box<dyn Future>>` that does not call the allocator once the thread is warm.
#[must_use = "an operation does nothing until it is awaited"]
pub struct Op<'a, T> {
    future: NonNull<dyn Future<Output = T> + 'a>,
    owns: PhantomData<Box<dyn Future<Output = T> + 'a>>,
}

impl<'a, T> Op<'a, T> {
    pub fn new<F: Future<Output = T> + 'a>(future: F) -> Self {
        let (layout, class) = fit(Layout::new::<F>());
        let recycled = class.and_then(|class| FREE.try_with(|free| free.borrow_mut().0[class].pop()).ok().flatten());
        // SAFETY: `fit` never gives a size of zero.
        let memory = recycled.or_else(|| NonNull::new(unsafe { alloc::alloc(layout) }));
        let Some(memory) = memory.map(NonNull::cast::<F>) else { alloc::handle_alloc_error(layout) };
        // SAFETY: the memory is unused, and `fit` made it large and aligned enough for an `F`.
        unsafe { memory.write(future) };
        Self { future: memory, owns: PhantomData }
    }
}

impl<T> Unpin for Op<'_, T> {}

impl<T> Future for Op<'_, T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        // SAFETY: this is the only pointer to the future, which stays in its box until it is dropped there.
        unsafe { Pin::new_unchecked(self.future.as_mut()) }.poll(cx)
    }
}

impl<T> Drop for Op<'_, T> {
    fn drop(&mut self) {
        // SAFETY: the future is alive until the next statement.
        let (layout, class) = fit(Layout::for_value(unsafe { self.future.as_ref() }));
        // SAFETY: `new` wrote the future, and nothing uses it after this.
        unsafe { self.future.drop_in_place() };
        let memory = self.future.cast::<u8>();
        let keep = |class: usize| {
            FREE.try_with(|free| {
                let list = &mut free.borrow_mut().0[class];
                (list.len() < KEPT).then(|| list.push(memory)).is_some()
            })
        };
        if class.map(keep) != Some(Ok(true)) {
            // SAFETY: `fit` gave the same layout when the box was allocated, and no list holds it.
            unsafe { alloc::dealloc(memory.as_ptr(), layout) };
        }
    }
}
