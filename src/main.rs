fn main() -> std::process::ExitCode {
    linklab::commands::main()
}
