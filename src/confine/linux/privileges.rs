//! Capabilities and system calls: what the cell's first process needs, and what nothing inside keeps.

use std::collections::BTreeMap;

use anyhow::Result;
use rustix::io::Errno;
use rustix::process::{DumpableBehavior, geteuid, set_dumpable_behavior};
use rustix::thread::{self, CapabilitiesSecureBits, CapabilitySet, CapabilitySets};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

/// What root needs for other users' files and processes. Within a user namespace, none of it
/// reaches a mount, a packet rule or the kernel.
fn kept() -> CapabilitySet {
    let files = CapabilitySet::CHOWN
        | CapabilitySet::DAC_OVERRIDE
        | CapabilitySet::FOWNER
        | CapabilitySet::FSETID;
    let processes = CapabilitySet::KILL | CapabilitySet::SETGID | CapabilitySet::SETUID;
    match geteuid().is_root() {
        true => files | processes | CapabilitySet::NET_BIND_SERVICE,
        false => CapabilitySet::empty(),
    }
}

/// Lets the next program keep what it needs to furnish the cell, though its user is not root.
pub fn pass_on() -> Result<()> {
    let furnishing =
        CapabilitySet::SYS_ADMIN | CapabilitySet::SYS_CHROOT | CapabilitySet::NET_ADMIN;
    let needed = furnishing | CapabilitySet::SETPCAP | kept();
    thread::set_capabilities(
        None,
        CapabilitySets { inheritable: needed, ..thread::capabilities(None)? },
    )?;
    needed.iter().try_for_each(|one| thread::configure_capability_in_ambient_set(one, true))?;
    Ok(())
}

/// Binds this thread, and the threads and processes that it starts from now on.
pub fn give_up() -> Result<()> {
    thread::set_capabilities_secure_bits(
        CapabilitiesSecureBits::NO_ROOT | CapabilitiesSecureBits::NO_ROOT_LOCKED,
    )?;
    let (kept, all) = (kept(), (0..u64::BITS).map(|bit| CapabilitySet::from_bits_retain(1 << bit)));
    for capability in all.filter(|&capability| !kept.contains(capability)) {
        match thread::remove_capability_from_bounding_set(capability) {
            // The kernel has no more of them.
            Err(Errno::INVAL) => break,
            outcome => outcome?,
        }
    }
    thread::set_capabilities(
        None,
        CapabilitySets { effective: kept, permitted: kept, inheritable: kept },
    )?;
    thread::set_no_new_privs(true)?;
    // Or the command could take over this process's link to the gate.
    set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
    Ok(seccompiler::apply_filter(&filter()?)?)
}

/// Refuses the calls that reach past a network namespace. Programs of another architecture, whose
/// calls have other numbers, are killed.
fn filter() -> Result<BpfProgram> {
    let when = |argument, value| {
        SeccompRule::new(vec![SeccompCondition::new(
            argument,
            SeccompCmpArgLen::Dword,
            SeccompCmpOp::Eq,
            value,
        )?])
    };
    // These type into the terminal, for the user's shell to run afterwards.
    let typing = vec![when(1, libc::TIOCSTI as _)?, when(1, libc::TIOCLINUX as _)?];
    let is_set = |argument, length| SeccompCondition::new(argument, length, SeccompCmpOp::Ne, 0);
    let limiting_another = SeccompRule::new(vec![
        is_set(0, SeccompCmpArgLen::Dword)?,
        is_set(2, SeccompCmpArgLen::Qword)?,
    ])?;
    let mut refused = BTreeMap::from([
        // With no descriptors left, the cell's first process could not look for leftovers.
        (libc::SYS_prlimit64, vec![limiting_another]),
        (libc::SYS_ioctl, typing.clone()),
        // A virtual machine's line to its host belongs to no namespace.
        (libc::SYS_socket, vec![when(0, libc::AF_VSOCK as _)?]),
        // A ring opens sockets without a call that this filter sees.
        (libc::SYS_io_uring_setup, Vec::new()),
    ]);
    if cfg!(target_arch = "x86_64") {
        const X32: i64 = 0x4000_0000;
        const X32_IOCTL: i64 = X32 + 514;
        refused.extend(refused.clone().into_iter().map(|(call, rules)| (X32 + call, rules)));
        refused.insert(X32_IOCTL, typing);
    }
    let refusal = SeccompAction::Errno(libc::EPERM as _);
    Ok(SeccompFilter::new(
        refused,
        SeccompAction::Allow,
        refusal,
        std::env::consts::ARCH.try_into()?,
    )?
    .try_into()?)
}
