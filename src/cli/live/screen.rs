//! What `watch` shows, as lines of text.

use std::time::Duration;

use super::messages::{BudgetView, Event, HeldView, View};
use crate::cli::text::one_line;

#[derive(Clone, Copy)]
pub enum Style {
    Plain,
    Bold,
    Dim,
    Warning,
    Refused,
}

impl Style {
    /// Its parameter in a terminal's SGR sequence.
    pub fn code(self) -> &'static str {
        match self {
            Self::Plain => "0",
            Self::Bold => "1",
            Self::Dim => "2",
            Self::Warning => "1;33",
            Self::Refused => "31",
        }
    }
}

/// So that many held calls cannot push the chosen one off the screen.
const MOST_HELD: usize = 5;

pub struct Screen {
    width: usize,
    pub lines: Vec<(Style, String)>,
}

impl Screen {
    /// `chosen` is the id of the held call that a key would answer.
    pub fn of(view: &View, chosen: Option<u64>, width: usize) -> Self {
        let mut screen = Self { width: width.max(20), lines: Vec::new() };
        let View { run, command, allowed, refused, tokens, cost_usd, .. } = view;
        screen.cut(Style::Bold, &format!("run {run}, {}: {command}", span(view.seconds)));
        screen.cut(
            Style::Plain,
            &format!("{allowed} allowed, {refused} refused; {tokens} tokens, {cost_usd}"),
        );
        view.budgets.iter().for_each(|budget| screen.add_budget(budget));
        if !view.added.is_empty() {
            screen.cut(Style::Plain, &format!("you have added: {}", view.added));
        }
        if !view.held.is_empty() {
            screen.heading(Style::Warning, &format!("Waiting for you: {}", view.held.len()));
            let at = view.held.iter().position(|held| Some(held.id) == chosen).unwrap_or(0);
            for held in view.held.iter().skip(at - at % MOST_HELD).take(MOST_HELD) {
                screen.add_held(held, Some(held.id) == chosen);
            }
        }
        screen.heading(
            Style::Bold,
            if view.recent.is_empty() { "No calls yet" } else { "Latest calls" },
        );
        view.recent.iter().for_each(|event| screen.add_event(event));
        screen
    }

    fn add_budget(&mut self, BudgetView { name, spent, limit, percent }: &BudgetView) {
        const BAR: usize = 20;
        let filled = (*percent).min(100) as usize * BAR / 100;
        let bar = "█".repeat(filled) + &"░".repeat(BAR - filled);
        let style = if *percent >= 80 { Style::Warning } else { Style::Plain };
        self.cut(style, &format!("{bar} {spent} of {limit}, {name}"));
    }

    /// What an answer would add is never cut: the end of a host's name says whose it is.
    fn add_held(&mut self, held: &HeldView, is_chosen: bool) {
        let line = format!("{:>6}  {}", span(held.seconds), held.call);
        if !is_chosen {
            return self.cut(Style::Plain, &format!(" {line}"));
        }
        self.wrap(Style::Bold, &format!(">{line}"), 4);
        self.wrap(Style::Dim, &format!("{:9}{}", "", held.why), 2);
        let once = if held.once == held.for_run {
            String::new()
        } else {
            format!(", as with {}", held.once)
        };
        for choice in [
            format!("o  allow once{once}"),
            format!("a  allow for the run: {}", held.for_run),
            "d  deny".into(),
        ] {
            self.wrap(Style::Plain, &format!("{:9}{choice}", ""), usize::MAX);
        }
    }

    fn add_event(&mut self, Event { verdict, call, note, times }: &Event) {
        let times = if *times > 1 { format!(" ({times} times)") } else { String::new() };
        let style = match &**verdict {
            "allowed" => Style::Plain,
            "spent" | "quiet" => Style::Dim,
            _ => Style::Refused,
        };
        self.cut(style, &format!("{verdict:>7}  {call}{times}"));
        if !note.is_empty() {
            self.cut(Style::Dim, &format!("{:9}{note}", ""));
        }
    }

    fn heading(&mut self, style: Style, text: &str) {
        self.lines.push((Style::Plain, String::new()));
        self.cut(style, text);
    }

    fn cut(&mut self, style: Style, text: &str) {
        self.wrap(style, text, 1);
    }

    /// On at most `most` lines, of which the later ones are indented.
    fn wrap(&mut self, style: Style, text: &str, most: usize) {
        let text = one_line(text);
        let mut rest = text.chars().peekable();
        for number in 1..=most {
            let indent = if number == 1 { 0 } else { 9 };
            let mut line =
                " ".repeat(indent) + &rest.by_ref().take(self.width - indent).collect::<String>();
            let is_whole = rest.peek().is_none();
            if number == most && !is_whole {
                line.pop();
                line.push('…');
            }
            self.lines.push((style, line));
            if is_whole {
                break;
            }
        }
    }
}

fn span(seconds: u64) -> String {
    humantime::format_duration(Duration::from_secs(seconds)).to_string()
}
