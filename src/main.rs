// The solvers make and drop vectors of hundreds of megabytes in every iteration. glibc gives each
// back to the kernel and faults it in again, which took more time than the arithmetic.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    herdstep::main()
}
