//! `atn-gate watch`: a live view of a run, with keys to answer it.

use std::io::{IsTerminal, Write, stdin, stdout};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::termios::{
    OptionalActions, SpecialCodeIndex, Termios, tcgetattr, tcgetwinsize, tcsetattr,
};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::link::LiveRun;
use super::messages::{Answer, Request, View};
use super::screen::{Screen, Style};
use crate::cli::text::{one_line, visible_json};
use crate::cli::verdict::Verdict;

/// How long a call is on the screen before it can be answered. The command could withdraw one and
/// make another just as a key is pressed for the first, or queue one for a key that repeats.
const SETTLE: Duration = Duration::from_millis(600);

/// Show a run's spend, calls and refusals live, and answer the calls that --ask holds
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  atn-gate watch\n\nWithout a terminal, it prints the view once."
)]
pub struct Args {
    /// The run's name [default: the only one]
    run: Option<String>,
    /// Print the view once, as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<Verdict> {
    let run = LiveRun::find(args.run.as_deref())?;
    let mut view = run.call(&Request::Look)?.view;
    if args.json {
        say!("{}", visible_json(&serde_json::to_value(&view)?))?;
        return Ok(Verdict::Fine);
    }
    let is_live = stdin().is_terminal() && stdout().is_terminal();
    if is_live && !follow(&run, &mut view)? {
        return Ok(Verdict::Fine);
    }
    for (_, line) in Screen::of(&view, None, usize::MAX).lines {
        say!("{line}")?;
    }
    if is_live {
        say!("\nThe run has ended.")?;
    }
    Ok(Verdict::Fine)
}

/// Until the user leaves or the run ends. Says whether it has ended.
fn follow(run: &LiveRun, view: &mut View) -> Result<bool> {
    let is_leaving = Arc::new(AtomicBool::new(false));
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, is_leaving.clone())?;
    }
    let mut terminal = Terminal::take()?;
    let (mut chosen, mut message, mut deaf_until) = (None, String::new(), Instant::now());
    while !is_leaving.load(Ordering::Relaxed) {
        let position = view.held.iter().position(|held| Some(held.id) == chosen);
        if position.is_none() {
            deaf_until = Instant::now() + SETTLE;
        }
        let (at, id_at) =
            (position.unwrap_or(0), |at: usize| view.held.get(at).map(|held| held.id));
        chosen = id_at(at);
        terminal.draw(view, chosen, &message)?;

        let mut request = Request::Look;
        match (&terminal.keys()[..], chosen) {
            ([b'q' | 3 | 4], _) => break,
            (b"j" | b"\x1b[B" | b"\x1bOB", _) => chosen = id_at(at + 1).or(chosen),
            (b"k" | b"\x1b[A" | b"\x1bOA", _) => chosen = id_at(at.saturating_sub(1)),
            ([b'o' | b'a' | b'd'], Some(_)) if Instant::now() < deaf_until => {
                message = "The list has just changed. Look again.".into()
            }
            (b"o", Some(id)) => request = Request::Answer(id, Answer::Once),
            (b"a", Some(id)) => request = Request::Answer(id, Answer::ForRun),
            (b"d", Some(id)) => request = Request::Answer(id, Answer::Deny),
            _ => {}
        }
        match run.call(&request) {
            Ok(reply) => {
                *view = reply.view;
                if let Request::Answer(..) = request {
                    (chosen, message) = (None, reply.outcome.unwrap_or_else(|why| why));
                }
            }
            Err(_) if run.has_ended() => return Ok(true),
            Err(error) => message = error.to_string(),
        }
    }
    Ok(false)
}

/// Dropping it gives the screen and its modes back.
struct Terminal {
    modes: Termios,
    shown: String,
}

impl Terminal {
    fn take() -> Result<Self> {
        let modes = tcgetattr(stdin())?;
        let mut raw = modes.clone();
        raw.make_raw();
        // A read waits a fifth of a second at most.
        raw.special_codes[SpecialCodeIndex::VMIN] = 0;
        raw.special_codes[SpecialCodeIndex::VTIME] = 2;
        tcsetattr(stdin(), OptionalActions::Flush, &raw)?;
        // The other screen, no cursor, and no wrapping.
        write!(stdout(), "\x1b[?1049h\x1b[?25l\x1b[?7l")?;
        Ok(Self { modes, shown: String::new() })
    }

    fn keys(&self) -> Vec<u8> {
        let mut typed = [0; 256];
        let length = rustix::io::read(stdin(), &mut typed).unwrap_or(0);
        typed[..length].into()
    }

    fn draw(&mut self, view: &View, chosen: Option<u64>, message: &str) -> Result<()> {
        let size = tcgetwinsize(stdout()).ok().filter(|size| size.ws_row > 2);
        let (rows, columns) =
            size.map_or((24, 80), |size| (size.ws_row.into(), size.ws_col.into()));
        let keys = match (chosen, view.asks) {
            (Some(_), _) => "o once   a for the run   d deny   ↑↓ choose   q leave",
            (None, true) => "q leave",
            (None, false) => "q leave   To widen this run: atn-gate allow PATTERN",
        };
        let mut lines = Screen::of(view, chosen, columns).lines;
        lines.resize(rows - 2, (Style::Plain, String::new()));
        lines.extend([(Style::Bold, one_line(message)), (Style::Dim, keys.into())]);
        let painted =
            lines.iter().map(|(style, text)| format!("\x1b[2K\x1b[{}m{text}\x1b[0m", style.code()));
        let frame = format!("\x1b[H{}", painted.collect::<Vec<_>>().join("\r\n"));
        if frame != self.shown {
            write!(stdout(), "{frame}")?;
            stdout().flush()?;
            self.shown = frame;
        }
        Ok(())
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = write!(stdout(), "\x1b[?7h\x1b[?25h\x1b[?1049l").and_then(|()| stdout().flush());
        let _ = tcsetattr(stdin(), OptionalActions::Flush, &self.modes);
    }
}
