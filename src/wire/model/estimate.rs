//! Token counts for requests whose size in bytes is too coarse a bound to fit a budget.

use super::Format;

/// What a chat template and its default system prompt may add.
pub const TEMPLATE: u64 = 48;

/// What a provider's instructions for using tools may add. Anthropic's are the longest.
pub fn tool_prompt(format: Format) -> u64 {
    match format {
        Format::Messages | Format::Converse => 800,
        _ => 256,
    }
}

/// Tokenizers are quadratic in the length of a word, so text is counted in pieces.
const PIECE: usize = 512;

/// Counts with OpenAI's `o200k` vocabulary. Other vocabularies are smaller, so for them every
/// digit and every byte outside ASCII adds a token, on top of a wider margin and a floor.
pub fn tokens(text: &str, at_openai: bool) -> u64 {
    let tokenizer = tiktoken_rs::o200k_base_singleton();
    let mut count = 0;
    let mut rest = text;
    while !rest.is_empty() {
        let (piece, after) = rest.split_at(rest.floor_char_boundary(PIECE));
        count += tokenizer.count_ordinary(piece) as u64;
        rest = after;
    }
    let beyond_ascii = text.bytes().filter(|byte| !byte.is_ascii()).count() as u64;
    let digits = text.bytes().filter(u8::is_ascii_digit).count() as u64;
    if at_openai {
        // Older OpenAI models use `cl100k`, which differs mostly outside ASCII.
        TEMPLATE + count + count / 8 + beyond_ascii / 2
    } else {
        TEMPLATE + (count + count / 2 + beyond_ascii + digits).max(text.len() as u64 * 2 / 5)
    }
}
