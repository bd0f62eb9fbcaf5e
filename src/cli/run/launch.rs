//! What presets add to the command line and the environment of the command.

use std::env;
use std::ffi::OsString;
use std::path::Path;

use super::file_rules::resolve;
use crate::policy::{Launch, PRESETS, Policy};

pub type Variables = Vec<(OsString, OsString)>;

fn program_of(command: &[OsString]) -> Option<&str> {
    Path::new(command.first()?).file_stem()?.to_str()
}

/// The preset for the command, if it has one that was not named.
pub fn missed_preset(command: &[OsString], policy: &Policy) -> Option<&'static str> {
    let program = program_of(command).filter(|&program| program != "workspace")?;
    let (name, _) = PRESETS.into_iter().find(|(name, _)| *name == program)?;
    let is_for_it = |launch: &Launch| launch.program.as_deref() == Some(name);
    (!policy.presets.launches.iter().any(is_for_it)).then_some(name)
}

pub fn command_line(command: &[OsString], policy: &Policy) -> Vec<OsString> {
    let mut added = Vec::new();
    let launches = policy.presets.launches.iter();
    for launch in launches.filter(|launch| launch.program.as_deref() == program_of(command)) {
        // A program may refuse a flag that is given twice.
        let is_given = |word: &String| command[1..].iter().any(|given| given == &**word);
        if !launch.arguments.first().is_some_and(is_given) {
            added.extend(launch.arguments.iter().map(OsString::from));
        }
        for (name, words) in &launch.arguments_from {
            let value = env::var(name).ok().filter(|value| !value.is_empty());
            added.extend(
                value
                    .iter()
                    .flat_map(|value| words.iter().map(|word| word.replace("{}", value).into())),
            );
        }
    }
    [&command[..1], &added, &command[1..]].concat()
}

/// Adds to `changed`, which has the placeholders that stand for keys.
pub fn add_variables(changed: &mut Variables, policy: &Policy) {
    let value = |changed: &Variables, name: &str| {
        let new = changed.iter().find(|(known, _)| known == name).map(|(_, value)| value.clone());
        new.or_else(|| env::var_os(name)).filter(|value| !value.is_empty())
    };
    for launch in &policy.presets.launches {
        let mut added: Vec<_> = launch.env.iter().map(|(name, text)| (name, text.into())).collect();
        for (name, alias) in &launch.aliases {
            let unless =
                alias.unless.as_ref().and_then(|file| resolve(file, Path::new(""), policy).ok());
            let is_wanted = unless.is_none_or(|file| !file.path.exists());
            added
                .extend(value(changed, &alias.of).filter(|_| is_wanted).map(|value| (name, value)));
        }
        for (name, text) in added {
            if value(changed, name).is_none() {
                changed.push((name.into(), text));
            }
        }
    }
}
