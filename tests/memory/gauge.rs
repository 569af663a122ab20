//! What the whole process holds: heap, tasks and descriptors.

use std::{
    alloc::{GlobalAlloc, Layout, System},
    fs,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::{Duration, Instant},
};

/// The library keeps up to 32 buffers of 128 KiB for reuse, and one for each thread.
const POOLED_SIZE: usize = 128 * 1024;
const POOLED_MOST: usize = 34;
/// tokio aligns each task to a cache line, as it does a few of its channels. Its own metrics leave
/// out the tasks of a `LocalSet`, which is where actors run.
const TASK_ALIGNMENT: usize = 64;

static HEAP: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);
static TASKS: AtomicUsize = AtomicUsize::new(0);
static BUFFERS: AtomicUsize = AtomicUsize::new(0);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Held {
    /// Bytes, apart from as many buffers as the pool may keep.
    pub(crate) heap: usize,
    pub(crate) tasks: usize,
    /// Zero where the system does not list them.
    pub(crate) descriptors: usize,
}

impl Held {
    pub(crate) fn now() -> Self {
        let pooled = BUFFERS.load(Relaxed).min(POOLED_MOST) * POOLED_SIZE;
        Self {
            heap: HEAP.load(Relaxed).saturating_sub(pooled),
            tasks: TASKS.load(Relaxed),
            descriptors: fs::read_dir("/dev/fd").map_or(0, Iterator::count),
        }
    }

    /// Waits until the process is back at this level, give or take `slack` bytes. A leak has no
    /// event to wait for, so this has to poll.
    pub(crate) async fn regained(self, slack: usize) -> Self {
        let began = Instant::now();
        loop {
            let now = Self::now();
            if now.heap <= self.heap + slack
                && now.tasks <= self.tasks
                && now.descriptors <= self.descriptors
            {
                return now;
            }
            assert!(began.elapsed().as_secs() < 30, "{self:?} became {now:?}");
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}

/// The result of `work`, and the most that it added to the heap. Buffers that were waiting in the
/// pool count as added, because it may have used them.
#[allow(dead_code, reason = "the soak looks at trends, not peaks")]
pub(crate) fn peak_of<T>(work: impl FnOnce() -> T) -> (T, usize) {
    let before = Held::now().heap;
    PEAK.store(HEAP.load(Relaxed), Relaxed);
    (work(), PEAK.load(Relaxed) - before)
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout, AtomicUsize::fetch_add);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(layout, AtomicUsize::fetch_sub);
        unsafe { System.dealloc(pointer, layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(layout, AtomicUsize::fetch_sub);
        if let Ok(resized) = Layout::from_size_align(size, layout.align()) {
            count(resized, AtomicUsize::fetch_add);
        }
        unsafe { System.realloc(pointer, layout, size) }
    }
}

fn count(layout: Layout, change: fn(&AtomicUsize, usize, std::sync::atomic::Ordering) -> usize) {
    change(&HEAP, layout.size(), Relaxed);
    PEAK.fetch_max(HEAP.load(Relaxed), Relaxed);
    if layout.align() >= TASK_ALIGNMENT {
        change(&TASKS, 1, Relaxed);
    } else if layout.size() == POOLED_SIZE {
        change(&BUFFERS, 1, Relaxed);
    }
}
