#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

// The `mimalloc` crate does not wrap this call. It is safe on any thread, at any time.
#[allow(unsafe_code)]
unsafe extern "C" {
    safe fn mi_collect(force: bool);
}

fn main() -> std::process::ExitCode {
    cirque::allocation::configure(|| mi_collect(false));
    cirque::cli::main()
}
