//! A file of variables, as dotenv libraries read it.

use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

pub struct EnvFile {
    pub path: PathBuf,
    text: String,
    /// Each variable's name, and where its value stands in the text.
    entries: Vec<(String, Range<usize>)>,
}

impl EnvFile {
    pub fn read(path: &Path) -> Result<Self> {
        let read = || Self::parse(path, std::fs::read_to_string(path)?);
        read().with_context(|| format!("--env-file: cannot read {}", path.display()))
    }

    fn parse(path: &Path, text: String) -> Result<Self> {
        let (mut entries, mut at) =
            (Vec::new(), text.len() - text.trim_start_matches('\u{feff}').len());
        while at < text.len() {
            let mut end = text[at..].find('\n').map_or(text.len(), |length| at + length + 1);
            let line = &text[at..end];
            // The line may hold a key, so an error gives only its number.
            let number = || text[..at].matches('\n').count() + 1;
            if let Some((name, value)) =
                line.split_once('=').filter(|_| !line.trim_start().starts_with('#'))
            {
                let name = name.trim().strip_prefix("export ").unwrap_or(name).trim();
                let start = end - value.trim_start_matches([' ', '\t']).len();
                let value = match text[start..]
                    .chars()
                    .next()
                    .filter(|first| ['"', '\'', '`'].contains(first))
                {
                    Some(quote) => {
                        let length =
                            quoted_length(&text[start + 1..], quote).with_context(|| {
                                format!("the quote on line {} is never closed", number())
                            })?;
                        let close = start + 1 + length;
                        end = text[close..]
                            .find('\n')
                            .map_or(text.len(), |length| close + length + 1);
                        start + 1..close
                    }
                    None => {
                        let bare = &text[start..end];
                        let comment = [" #", "\t#"].iter().filter_map(|mark| bare.find(mark)).min();
                        start..start + bare[..comment.unwrap_or(bare.len())].trim_end().len()
                    }
                };
                entries.push((name.to_owned(), value));
            }
            at = end;
        }
        Ok(Self { path: path.to_owned(), text, entries })
    }

    /// Of a name that is given twice, the later comes later.
    pub fn variables(&self) -> impl Iterator<Item = (String, String)> {
        self.entries.iter().map(|(name, value)| (name.clone(), self.text[value.clone()].to_owned()))
    }

    /// The file with other values. `change` is given each name and value.
    pub fn with_values(&self, change: impl Fn(&str, &str) -> String) -> String {
        let mut text = self.text.clone();
        for (name, value) in self.entries.iter().rev() {
            text.replace_range(value.clone(), &change(name, &self.text[value.clone()]));
        }
        text
    }
}

fn quoted_length(text: &str, quote: char) -> Option<usize> {
    let mut is_escaped = false;
    text.char_indices().find_map(|(at, c)| {
        let closes = c == quote && !is_escaped;
        is_escaped = c == '\\' && !is_escaped && quote == '"';
        closes.then_some(at)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_found_as_people_write_them_and_nothing_else_is_changed() {
        let text = "\u{feff}A=1\r\n# B=2\nexport C = \"x\\\" # y\" # z\nD='two\nE=lines'\nstray\nF=a#b # c\nG=";
        let file = EnvFile::parse(Path::new(""), text.into()).unwrap();
        let found: Vec<_> =
            file.variables().map(|(name, value)| format!("{name}:{value}")).collect();
        assert_eq!(found, ["A:1", "C:x\\\" # y", "D:two\nE=lines", "F:a#b", "G:"]);
        assert_eq!(
            file.with_values(|name, _| name.to_lowercase()),
            "\u{feff}A=a\r\n# B=2\nexport C = \"c\" # z\nD='d'\nstray\nF=f # c\nG=g"
        );
        assert!(
            EnvFile::parse(Path::new(""), "A=1\nB=\"sk-1".into())
                .is_err_and(|error| { error.to_string() == "the quote on line 2 is never closed" })
        );
    }
}
