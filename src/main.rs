fn main() -> std::process::ExitCode {
    herdstep::main()
}
