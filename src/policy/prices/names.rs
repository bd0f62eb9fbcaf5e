//! The spellings under which a model may be listed.

/// A name as the table files it. The lists and the providers disagree on case and on `5.5` or `5-5`.
pub fn key(model: &str) -> String {
    model.to_lowercase().replace('.', "-")
}

/// A model's name, and then ever plainer ones that mean the same model.
pub fn spellings(model: &str) -> impl Iterator<Item = &str> {
    let mut name = model.strip_prefix("models/").unwrap_or(model);
    if name.starts_with("arn:") {
        name = name.rsplit('/').next().unwrap_or(name);
    } else if let Some(end) = name.strip_prefix("ft:").and_then(|rest| rest.find(':')) {
        // A fine-tune is `ft:BASE:ORGANISATION:SUFFIX:ID`.
        name = &name[.."ft:".len() + end];
    }
    // OpenRouter's words for a route.
    let name = [":nitro", ":floor", ":online", ":exacto"]
        .iter()
        .find_map(|route| name.strip_suffix(route))
        .unwrap_or(name);
    // Most models are listed under the name that they are called by.
    let plainer = std::iter::once_with(move || Some(undated(name)).filter(|plain| *plain != name));
    [Some(model), Some(name).filter(|name| *name != model)].into_iter().chain(plainer).flatten()
}

/// A name such as `openai/gpt-4o` without its maker, as the maker itself lists it.
pub fn without_maker(model: &str) -> &str {
    model.rsplit('/').next().unwrap_or(model)
}

/// A model's name without a trailing date, snapshot number or `-latest`.
fn undated(model: &str) -> &str {
    let endings =
        ["-0000-00-00", "-00000000", "@00000000", "-0000", "-000", "@000", "-latest", "@default"];
    let strip = |ending: &&str| {
        let (stem, tail) = model.split_at_checked(model.len().checked_sub(ending.len())?)?;
        let fits =
            |(byte, shape): (u8, u8)| byte == shape || (shape == b'0' && byte.is_ascii_digit());
        tail.bytes().zip(ending.bytes()).all(fits).then_some(stem)
    };
    endings.iter().find_map(strip).unwrap_or(model)
}
