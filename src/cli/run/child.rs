//! The wrapped command's life: its start, the signals passed on to it, and its end.

use std::ffi::OsString;
use std::fs::File;
use std::net::Ipv4Addr;
use std::process::{Child, Command};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use rustix::process::{Pid, Signal, kill_process};
use signal_hook::consts::{SIGHUP, SIGINT, SIGKILL, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithOrigin;
use signal_hook::low_level::siginfo::Cause;
use tokio::net::{TcpListener, UdpSocket};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::connector::CellConnector;
use super::file_rules::FileRules;
use super::flags::Args;
use super::places::{self, Places};
use super::stand_ins::StandIns;
use super::terminal::Foreground;
use super::{launch, publish};
use crate::cli::env_file::EnvFile;
use crate::cli::environment::Disguise;
use crate::confine::{Cell, CellSockets, Plan, exit_code, report_unstarted};
use crate::net::DialOptions;
use crate::policy::{Listen, Policy, Span};
use crate::server::AgentListeners;

/// How long a command that is out of time gets to end by itself.
const GRACE: Duration = Duration::from_secs(3);

pub enum Ending {
    Exited(u8),
    /// It could not be run, and the reason has been printed.
    Unstarted(u8),
    OutOfTime,
}

impl Ending {
    pub fn code(&self) -> u8 {
        match self {
            Self::Exited(code) | Self::Unstarted(code) => *code,
            // As with timeout(1).
            Self::OutOfTime => 124,
        }
    }
}

/// A command that has not started yet.
pub struct Prepared {
    launch: Launch,
    max_duration: Option<Duration>,
}

enum Launch {
    Confined(Arc<Cell>, Child),
    Free(Command),
}

impl Prepared {
    /// Also gives the sockets on which the command will find the gate.
    pub async fn new(
        args: &Args,
        policy: &Policy,
        places: &Places,
        env_file: Option<&EnvFile>,
        files: FileRules,
        stand_ins: &StandIns,
    ) -> Result<(Self, AgentListeners, DialOptions)> {
        let max_duration = args.max_duration.map(|span| span.0);
        let disguise = Disguise::new(policy, env_file);
        let mut placeholders = disguise.of_environment();
        launch::add_variables(&mut placeholders, policy);
        let command = launch::command_line(&args.command, policy);
        if args.no_confine {
            let listen = Listen { outbound: (Ipv4Addr::LOCALHOST, 0).into(), ..Listen::default() };
            let listeners = AgentListeners::bind(&listen).await?;
            let options =
                DialOptions { own_listeners: listeners.addresses(), ..DialOptions::default() };
            return Ok((
                Self { launch: Launch::Free(unconfined(&command, placeholders)), max_duration },
                listeners,
                options,
            ));
        }

        let own_server =
            policy.agent.upstream.as_ref().filter(|origin| {
                policy.known_address(&origin.host).is_some_and(|ip| ip.is_loopback())
            });
        let mut host_ports = policy.egress.loopback_ports();
        host_ports.retain(|&port| own_server.is_none_or(|server| server.port != port));
        let published = publish::bind(&args.publish, &host_ports).await?;
        let FileRules { writable, hidden, workspace } = files;
        if !writable.is_empty() {
            placeholders.push(("TMPDIR".into(), "/tmp".into()));
        }
        let plan = Plan {
            state: places.state.path(""),
            stand_ins: stand_ins.places.clone(),
            workspace,
            hidden,
            writable,
            read_only: places::read_only(args, policy),
            replaced: env_file
                .iter()
                .filter(|file| file.path.is_file())
                .map(|file| (file.path.clone(), disguise.of_file(file)))
                .collect(),
            lifetime: max_duration.map(|most| most + GRACE * 2),
            host_ports,
        };
        let (cell, helper, sockets) = Cell::open(plan, &command, &placeholders)?;
        let cell = Arc::new(cell);
        for (listener, port) in published {
            tokio::spawn(publish::serve(listener, port, CellConnector(cell.clone())));
        }
        let to_agent = own_server.map(|_| Arc::new(CellConnector(cell.clone())) as _);
        let options = DialOptions { to_agent, ..DialOptions::default() };
        Ok((
            Self { launch: Launch::Confined(cell, helper), max_duration },
            agent_listeners(sockets)?,
            options,
        ))
    }

    /// The counters of the cell's network, which stay readable after its end.
    pub fn network_counters(&self) -> Option<File> {
        let Launch::Confined(_, helper) = &self.launch else { return None };
        File::open(format!("/proc/{}/net/snmp", helper.id())).ok()
    }

    pub async fn run(self, variables: Vec<(String, String)>) -> Result<Ending> {
        let _terminal = Foreground::note();
        let mut signals = SignalsInfo::<WithOrigin>::new(passed_on())?;
        let mut confined_in = None;
        let (mut child, signal): (_, Arc<dyn Fn(i32) + Send + Sync>) = match self.launch {
            Launch::Confined(cell, helper) => {
                cell.start(variables)?;
                confined_in = Some(cell.clone());
                (helper, Arc::new(move |number| cell.signal(number)))
            }
            Launch::Free(mut command) => match command.envs(variables).spawn() {
                Ok(child) => {
                    let pid = Pid::from_child(&child);
                    (child, Arc::new(move |number| send(pid, number)))
                }
                Err(error) => {
                    return Ok(Ending::Unstarted(report_unstarted(command.get_program(), &error)));
                }
            },
        };

        let (listening, pass_on) = (signals.handle(), signal.clone());
        std::thread::spawn(move || {
            for received in &mut signals {
                // What is typed at the terminal has reached the command by itself.
                if !(matches!(received.signal, SIGINT | SIGQUIT) && received.cause == Cause::Kernel)
                {
                    pass_on(received.signal);
                }
            }
        });

        let mut end = spawn_blocking(move || child.wait());
        let ending = match timeout(self.max_duration.unwrap_or(Span::LONGEST), &mut end).await {
            Ok(status) if confined_in.is_some_and(|cell| cell.never_started()) => {
                Ending::Unstarted(exit_code(status??))
            }
            Ok(status) => Ending::Exited(exit_code(status??)),
            Err(_) => {
                signal(SIGTERM);
                if timeout(GRACE, &mut end).await.is_err() {
                    signal(SIGKILL);
                    let _ = timeout(GRACE, end).await;
                }
                Ending::OutOfTime
            }
        };
        listening.close();
        Ok(ending)
    }
}

fn send(pid: Pid, number: i32) {
    if let Some(signal) = Signal::from_named_raw(number) {
        let _ = kill_process(pid, signal);
    }
}

fn unconfined(words: &[OsString], variables: Vec<(OsString, OsString)>) -> Command {
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]).envs(variables);
    command
}

/// A signal that `nohup` or a shell had this process ignore stays ignored, by the command too.
fn passed_on() -> Vec<i32> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let ignored = mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok()).unwrap_or(0);
    let all = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2];
    all.into_iter().filter(|signal| ignored & (1 << (signal - 1)) == 0).collect()
}

fn agent_listeners(sockets: CellSockets) -> std::io::Result<AgentListeners> {
    let tcp = |listener: std::net::TcpListener| {
        listener.set_nonblocking(true).and_then(|()| TcpListener::from_std(listener))
    };
    let udp = |socket: std::net::UdpSocket| {
        socket.set_nonblocking(true).and_then(|()| UdpSocket::from_std(socket))
    };
    Ok(AgentListeners {
        proxy: tcp(sockets.proxy)?,
        transparent: sockets.transparent.into_iter().map(tcp).collect::<Result<_, _>>()?,
        dns: sockets.dns.into_iter().map(udp).collect::<Result<_, _>>()?,
        is_sealed: true,
    })
}
