//! The two processes between the gate and a confined command.

use std::ffi::OsString;
use std::io::Write;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::ExitStatusExt;
use std::process::{self, Command, ExitStatus};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, thread};

use anyhow::{Context, Result, bail};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{SIGKILL, SIGSTOP, SigSet};
use rustix::io::retry_on_intr;
use rustix::process::{Pid, Signal, WaitOptions, kill_current_process_group, kill_process, wait};
use socket2::{Domain, Socket, Type};

use super::leftovers::Leftovers;
use super::link::{Link, Order, Report};
use super::users::Owner;
use super::watch::Watch;
use super::{network, privileges, view};
use crate::confine::{HELPER, exit_code, report_unstarted};

/// Whether the command has been stopped in order to end it.
static IS_ENDING: AtomicBool = AtomicBool::new(false);

/// Plays whichever of the two parts is this process's, and gives the command's exit code.
pub fn enter(command: &[OsString]) -> Result<u8> {
    let link = Link(std::io::stdin().as_fd().try_clone_to_owned()?.into());
    link.0.local_addr().context("this command is for `atn-gate run` alone")?;
    let outcome = match process::id() {
        1 => lead(&link, command),
        _ => leave_host(&link, command),
    };
    outcome.or_else(|error| {
        // If the gate has gone, it has said why.
        let _ = link.send(&Report::Failed(format!("{error:#}")), &[]);
        Ok(2)
    })
}

fn leave_host(link: &Link, command: &[OsString]) -> Result<u8> {
    let owner = Owner::current();
    let namespaces = CloneFlags::CLONE_NEWUSER
        | CloneFlags::CLONE_NEWNET
        | CloneFlags::CLONE_NEWNS
        | CloneFlags::CLONE_NEWPID
        | CloneFlags::CLONE_NEWIPC;
    unshare(namespaces).context("the system refused new namespaces")?;
    link.send(&Report::Unshared, &[])?;
    link.receive::<Order>()?;
    owner.map()?;
    privileges::pass_on().context("cannot keep privilege in the new namespaces")?;
    let mut first =
        Command::new(std::env::current_exe()?).args([HELPER, "--"]).args(command).spawn()?;
    // The terminal signals the whole process group, and only the command is to answer.
    SigSet::all().thread_block()?;
    Ok(exit_code(first.wait()?))
}

/// As process 1, this cannot be signalled from inside, and its end is the end of all the others.
fn lead(link: &Link, command: &[OsString]) -> Result<u8> {
    let (Order::Furnish { plan, host_sockets }, mut stdin) = link.receive()? else {
        bail!("the first order is not the plan");
    };
    let doors = network::furnish(&plan.host_ports)?;
    view::furnish(&plan, &host_sockets)?;
    let watch = Arc::new(Watch::new(&plan)?);
    // This thread alone keeps its privilege, to renew mounts.
    let watcher = watch.clone();
    thread::spawn(move || end_when_unguarded(&watcher));
    privileges::give_up().context("cannot give up privilege")?;
    link.send(&Report::Ready, &doors.iter().map(OwnedFd::as_fd).collect::<Vec<_>>())?;
    drop(doors);

    let (Order::Start { variables }, _) = link.receive()? else {
        bail!("the second order is not to start");
    };
    let (program, arguments) = command.split_first().context("there is no command")?;
    let stdin = stdin.pop().context("no standard input came")?;
    let roots = if plan.writable.is_empty() { &[".".into()][..] } else { &plan.writable };
    let leftovers = Leftovers::from_now(&plan.workspace, roots);
    let child = match Command::new(program).args(arguments).envs(variables).stdin(stdin).spawn() {
        Ok(child) => Pid::from_child(&child),
        Err(error) => {
            let _ = link.send(&Report::Unstarted, &[]);
            return Ok(report_unstarted(program, &error));
        }
    };

    let link = Link(link.0.try_clone()?);
    thread::spawn(move || {
        while obey(&link, child).is_ok() {}
        signal_all(SIGKILL)
    });
    if let Some(lifetime) = plan.lifetime {
        thread::spawn(move || {
            thread::sleep(lifetime);
            signal_all(SIGKILL)
        });
    }
    // A guard may have fallen before there was a command to end.
    if IS_ENDING.load(Ordering::SeqCst) {
        signal_all(SIGKILL);
    }
    let code = wait_for(child)?;
    while {
        signal_all(SIGKILL);
        retry_on_intr(|| wait(WaitOptions::empty())).is_ok()
    } {}
    for line in leftovers.set_aside_all().into_iter().chain(watch.report()) {
        let _ = writeln!(std::io::stderr(), "atn-gate: {line}");
    }
    Ok(code)
}

/// Process -1 is all the others.
fn signal_all(signal: nix::sys::signal::Signal) {
    let _ = nix::sys::signal::kill(nix::unistd::Pid::from_raw(-1), signal);
}

fn wait_for(child: Pid) -> Result<u8> {
    loop {
        // Orphans end here too.
        let change = retry_on_intr(|| wait(WaitOptions::UNTRACED))?;
        match change.filter(|(pid, _)| *pid == child) {
            Some((_, status)) if status.stopped() => suspend_job(child),
            Some((_, status)) => return Ok(exit_code(ExitStatus::from_raw(status.as_raw()))),
            None => {}
        }
    }
}

fn end_when_unguarded(watch: &Watch) {
    let lost = watch.wait();
    IS_ENDING.store(true, Ordering::SeqCst);
    // First, since a write to the terminal can block.
    signal_all(SIGSTOP);
    let why = match lost {
        Ok(path) => format!("{path:?} was replaced and is no longer guarded"),
        Err(error) => format!("cannot watch the gate's files: {error}"),
    };
    let _ = writeln!(std::io::stderr(), "error: {why}, so the command is ended");
    signal_all(SIGKILL);
}

/// A full-screen program answers Ctrl-Z by stopping itself. The shell knows only of the gate, and
/// takes the terminal back when that stops too.
fn suspend_job(child: Pid) {
    // The shell would not wake a command that has left the job's process group. That group is
    // outside this namespace, and so has no number here.
    let is_in_job = nix::unistd::getpgid(Some(nix::unistd::Pid::from_raw(child.as_raw_pid())))
        .is_ok_and(|group| group.as_raw() == 0);
    if is_in_job && !IS_ENDING.load(Ordering::SeqCst) && fs::File::open("/dev/tty").is_ok() {
        let _ = kill_current_process_group(Signal::TSTP);
    }
}

fn obey(link: &Link, child: Pid) -> Result<()> {
    match link.receive()?.0 {
        Order::Signal(number) => {
            let _ = kill_process(child, Signal::from_named_raw(number).context("no such signal")?);
            Ok(())
        }
        Order::Socket { is_ipv6 } => {
            match Socket::new(if is_ipv6 { Domain::IPV6 } else { Domain::IPV4 }, Type::STREAM, None)
            {
                Ok(socket) => link.send(&Report::Socket, &[socket.as_fd()]),
                Err(error) => link.send(&Report::Failed(error.to_string()), &[]),
            }
        }
        Order::Proceed | Order::Furnish { .. } | Order::Start { .. } => {
            bail!("the command has already started")
        }
    }
}
