//! No peer can exhaust memory, and nothing outlives its handles.
//!
//! These tests count every allocation of the process, so they have a binary of their own, and each
//! runs in a process of its own. `--nocapture` prints the peaks.

mod bursts;
mod flood;
mod gauge;
mod growth;
mod hostile;
mod leaks;
mod stalled;

use std::{env, process::Command, thread};

use actix_tether::testkit::simulate;

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;
/// Pooled read buffers, a batch in the making, the peer's pipe and the runtime.
const OVERHEAD: usize = 2 * MIB;

/// Runs the calling test again in a new process, unless this is that process. Taking turns would
/// not do: the buffers that one test leaves in the pool would count for the next.
fn ran_in_child() -> bool {
    const IS_CHILD: &str = "TETHER_MEMORY_CHILD";
    if env::var_os(IS_CHILD).is_some() {
        return false;
    }
    let output = Command::new(env::current_exe().unwrap())
        .args(["--exact", "--nocapture", "--quiet"])
        .arg(thread::current().name().unwrap())
        .env(IS_CHILD, "1")
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&output.stdout);
    print!("{said}");
    eprint!("{}", String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success() && said.contains("ok. 1 passed"));
    true
}

/// Runs `test` in virtual time. The heap, with the peer's part of it, may grow by `cap` at most.
#[track_caller]
fn capped<T>(name: &str, cap: usize, test: impl Future<Output = T>) -> T {
    let (result, peak) = gauge::peak_of(|| simulate(1, test));
    println!("{name}: peak {} KiB", peak / KIB);
    assert!(peak <= cap, "{name}: {peak} bytes, over the cap of {cap}");
    result
}
