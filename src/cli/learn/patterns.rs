//! Turns the paths that were called into a few tight patterns.

use std::collections::{BTreeMap, BTreeSet};

/// More different names than this at one place in a path are taken to be data.
const MOST_SIBLINGS: usize = 5;

/// Exact paths, but `prefix/*` where what follows varies. For a method that only reads, one
/// identifier is evidence enough of that.
pub fn covering(paths: &BTreeSet<String>, only_reads: bool) -> Vec<String> {
    let split = paths.iter().map(|path| path.split('/').skip(1).collect());
    let mut patterns = Vec::new();
    descend("", split.collect(), if only_reads { 1 } else { 2 }, &mut patterns);
    patterns
}

fn descend(prefix: &str, tails: Vec<Vec<&str>>, evidence: usize, patterns: &mut Vec<String>) {
    let mut below: BTreeMap<&str, Vec<Vec<&str>>> = BTreeMap::new();
    for tail in tails {
        match tail.split_first() {
            Some((next, rest)) => below.entry(next).or_default().push(rest.into()),
            None => patterns.push(prefix.into()),
        }
    }
    // A whole site is opened only for a path that no pattern can spell.
    let varies = !prefix.is_empty()
        && (below.len() > MOST_SIBLINGS
            || below.keys().filter(|segment| is_identifier(segment)).count() >= evidence);
    if varies || below.keys().any(|segment| segment.contains('*')) {
        return patterns.push(format!("{prefix}/*"));
    }
    for (segment, tails) in below {
        descend(&format!("{prefix}/{segment}"), tails, evidence, patterns);
    }
}

/// A number, a UUID, a digest or the like, which the next run will not repeat.
fn is_identifier(segment: &str) -> bool {
    let digits = segment.bytes().filter(u8::is_ascii_digit).count();
    (digits == segment.len() && digits > 2) || (segment.len() >= 16 && digits >= 4)
}

#[cfg(test)]
mod tests {
    #[test]
    fn patterns_are_exact_until_paths_vary() {
        for (paths, expected) in [
            ("/ /a /a/ /a/b", "/ /a /a/ /a/b"),
            ("/3/library /v1/users", "/3/library /v1/users"),
            ("/items /items/12345/notes", "/items /items/*"),
            ("/jobs/0b9f3c1e-7d52-4c0a-9a11-52f0c6d1e8aa /status", "/jobs/* /status"),
            ("/w/a /w/b /w/c /w/d /w/e /w/f /x", "/w/* /x"),
            ("/a /b /c /d /e /f /12345", "/12345 /a /b /c /d /e /f"),
            ("/find/a*b", "/find/*"),
        ] {
            let patterns = super::covering(&paths.split(' ').map(String::from).collect(), true);
            assert_eq!(patterns.join(" "), expected);
        }
        assert_eq!(super::covering(&["/items/12345".into()].into(), false), ["/items/12345"]);
    }
}
