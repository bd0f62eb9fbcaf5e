//! A command's end, in a shell's terms.

/// The exit code that a shell would report.
pub fn exit_code(status: std::process::ExitStatus) -> u8 {
    use std::os::unix::process::ExitStatusExt;
    status.code().or(status.signal().map(|signal| 128 + signal)).map_or(u8::MAX, |code| code as u8)
}

/// Says why a command did not start, and gives the code that a shell would.
pub fn report_unstarted(program: &std::ffi::OsStr, error: &std::io::Error) -> u8 {
    let (why, code) = match error.kind() {
        std::io::ErrorKind::NotFound => ("command not found".into(), 127),
        _ => (crate::atn::without_error_numbers(&error.to_string()), 126),
    };
    eprintln!("error: cannot run {program:?}: {why}");
    code
}
