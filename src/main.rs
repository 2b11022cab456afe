fn main() -> std::process::ExitCode {
    linklab::main_with(linklab::Agents::default())
}
