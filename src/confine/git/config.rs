//! Reads as much of git's configuration as says whether it runs code.

use std::path::Path;

/// The settings that `git init`, `clone` and the like write, and that name no program. A `*`
/// stands for the rest of a name.
const HARMLESS: &str = "branch.merge branch.rebase branch.remote branch.vscode-merge-base \
    commit.gpgsign core.autocrlf core.bare core.filemode core.ignorecase core.logallrefupdates \
    core.longpaths core.quotepath core.untrackedcache feature.* gc.auto \
    core.precomposeunicode core.repositoryformatversion core.sparsecheckout* core.symlinks \
    extensions.* index.* init.defaultbranch lfs.access lfs.repositoryformatversion pull.* \
    push.default remote.fetch remote.mirror remote.partialclonefilter remote.promisor remote.tagopt \
    remote.url submodule.active submodule.url user.email user.name";

pub struct Config(String);

enum Line<'a> {
    /// A header, a comment or nothing.
    Inert,
    /// With its section and key in lower case, as in `remote.url`.
    Setting(String, &'a str),
    /// git may read it in another way than we would.
    Odd,
}

impl Config {
    pub fn read(file: &Path) -> Option<Self> {
        Some(Self(String::from_utf8_lossy(&super::folder::read(file)?).into_owned()))
    }

    pub fn values(&self, wanted: &str) -> impl Iterator<Item = &str> {
        self.lines().filter_map(move |(_, line)| match line {
            Line::Setting(name, value) if name == wanted => Some(value),
            _ => None,
        })
    }

    /// The text without what could run code, or `None` if it has no such line.
    pub fn disarmed(&self, may_be_worktree: impl Fn(&str) -> bool) -> Option<String> {
        let is_listed = |name: &str| {
            let fits = |known: &str| {
                known.strip_suffix('*').map_or(known == name, |start| name.starts_with(start))
            };
            HARMLESS.split_whitespace().any(fits)
        };
        let is_harmless = |line: &Line| match line {
            Line::Inert => true,
            Line::Setting(name, value) if name == "core.worktree" => may_be_worktree(value),
            Line::Setting(name, value) if name == "core.fsmonitor" => *value == "false",
            // A URL such as `ext::sh` names a program.
            Line::Setting(name, value) => is_listed(name) && !value.contains("::"),
            Line::Odd => false,
        };
        let kept = self.lines().filter(|(_, line)| is_harmless(line));
        (self.lines().any(|(_, line)| !is_harmless(&line)))
            .then(|| kept.map(|(text, _)| format!("{text}\n")).collect())
    }

    fn lines(&self) -> impl Iterator<Item = (&str, Line<'_>)> {
        let mut section = None;
        self.0.lines().map(move |text| (text, read_line(text.trim_ascii(), &mut section)))
    }
}

fn read_line<'a>(text: &'a str, section: &mut Option<String>) -> Line<'a> {
    let is_name = |word: &str| {
        !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    if text.is_empty() || text.starts_with(['#', ';']) {
        return Line::Inert;
    }
    if let Some(header) = text.strip_prefix('[') {
        let (name, rest) = header.split_at(header.find([' ', ']']).unwrap_or(0));
        let subsection = rest.strip_prefix(" \"").and_then(|rest| rest.strip_suffix("\"]"));
        let is_plain = rest == "]" || subsection.is_some_and(|name| !name.contains(['"', '\\']));
        *section = (is_plain && is_name(name)).then(|| name.to_ascii_lowercase());
        return if section.is_some() { Line::Inert } else { Line::Odd };
    }
    let (key, value) = text.split_once('=').unwrap_or((text, ""));
    let (key, value) = (key.trim_ascii(), value.trim_ascii());
    let value = value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(value);
    match section {
        Some(section) if is_name(key) && !value.contains(['"', '\\']) => {
            Line::Setting(format!("{section}.{}", key.to_ascii_lowercase()), value)
        }
        _ => Line::Odd,
    }
}

#[cfg(test)]
mod tests {
    use super::Config;

    #[test]
    fn only_what_could_run_code_is_taken_out() {
        for (text, expected) in [
            ("[core]\n\tbare = false\n[remote \"o\"]\n\turl = https://a.example/r\n", None),
            ("# fsmonitor = x\r\n[user]\r\nname = \"A B\"\r\n", None),
            ("[core]\nworktree = inside\n", None),
            ("[core]\nworktree = outside\n", Some("[core]\n")),
            ("[Core]\nbare\nFsMonitor = x\n", Some("[Core]\nbare\n")),
            ("[core] fsmonitor = x\nbare\n", Some("")),
            ("[core]\rfsmonitor = x]\n", Some("")),
            ("[core \"a\"] pager = x \"]\n", Some("")),
            ("[include]\npath = x\n", Some("[include]\n")),
            ("[remote \"o\"]\nurl = ext::sh\n", Some("[remote \"o\"]\n")),
            ("[remote \"o\"]\nurl = ext:\"\":sh\n", Some("[remote \"o\"]\n")),
            ("[alias]\nx = \\\n[user]\nname = !sh\n", Some("[alias]\n[user]\nname = !sh\n")),
        ] {
            let found = Config(text.into()).disarmed(|path| path == "inside");
            assert_eq!(found.as_deref(), expected, "{text:?}");
        }
    }
}
