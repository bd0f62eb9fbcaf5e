//! What an inline PDF adds to a prompt. Providers give a model each page as a picture and as text.

use std::io::Read;

use base64::prelude::{BASE64_STANDARD, Engine};
use memchr::memmem;

/// What the picture of one page is taken to come to.
const PAGE_TOKENS: u64 = 5_000;

/// A file that expands further than this is not looked into.
const MOST_EXPANSION: usize = 64;

/// `None` for what is not a PDF, or keeps its pages from us.
pub fn tokens(inline: &str) -> Option<u64> {
    let encoded = inline.split_once(";base64,").map_or(inline, |(_, encoded)| encoded);
    // "%PDF-"
    let file = encoded.starts_with("JVBERi").then(|| BASE64_STANDARD.decode(encoded).ok())??;
    let (mut tally, mut room) = (Tally::default(), (file.len() * MOST_EXPANSION).min(64 << 20));
    let mut rest = &file[..];
    while let Some(start) = memmem::find(rest, b"stream") {
        let (before, after) = (&rest[..start], &rest[start + "stream".len()..]);
        let end = memmem::find(after, b"endstream")?;
        let before = unescaped(before);
        tally.count_pages(&before);
        let dictionary = &before[memmem::rfind(&before, b"obj").unwrap_or(0)..];
        room =
            room.checked_sub(tally.add_stream(dictionary, after[..end].trim_ascii_start(), room))?;
        rest = &after[end + "endstream".len()..];
    }
    tally.count_pages(&unescaped(rest));
    let pages = tally.page_objects.max(tally.stated_pages);
    (pages > 0 && !tally.is_encrypted)
        .then(|| pages.saturating_mul(PAGE_TOKENS).saturating_add(tally.text_bytes).min(1 << 40))
}

#[derive(Default)]
struct Tally {
    page_objects: u64,
    /// The largest `/Count`, since a page can stand in the tree many times.
    stated_pages: u64,
    text_bytes: u64,
    is_encrypted: bool,
}

impl Tally {
    fn count_pages(&mut self, objects: &[u8]) {
        self.is_encrypted |= memmem::find(objects, b"/Encrypt").is_some();
        let is_page = |at: &usize| !objects.get(at + 5).is_some_and(u8::is_ascii_alphabetic);
        self.page_objects += memmem::find_iter(objects, b"/Page").filter(is_page).count() as u64;
        for at in memmem::find_iter(objects, b"/Count") {
            let digits = objects[at + 6..]
                .trim_ascii_start()
                .iter()
                .take_while(|byte| byte.is_ascii_digit());
            let count = digits.fold(0u64, |count, digit| {
                count.saturating_mul(10).saturating_add(u64::from(digit - b'0'))
            });
            self.stated_pages = self.stated_pages.max(count);
        }
    }

    /// Returns how many bytes it unpacked.
    fn add_stream(&mut self, dictionary: &[u8], data: &[u8], room: usize) -> usize {
        let has = |name: &str| memmem::find(dictionary, name.as_bytes()).is_some();
        // Pictures and embedded fonts hold no text.
        if has("/BitsPerComponent") || has("/Length1") {
            return 0;
        }
        let mut plain = Vec::new();
        let mut inflater = flate2::read::ZlibDecoder::new(data).take(room as u64 + 1);
        let data = match has("/Filter") {
            false => data,
            true if inflater.read_to_end(&mut plain).is_ok() => &plain,
            true => {
                // Text packs to about a quarter.
                self.text_bytes += data.len() as u64 * 4;
                return plain.len();
            }
        };
        if has("/ObjStm") {
            self.count_pages(&unescaped(data));
        } else if memmem::find(data, b"BT").is_some() {
            self.text_bytes += string_bytes(data);
        }
        plain.len()
    }
}

/// A name may spell any of its letters as `#` and two hexadecimal digits.
fn unescaped(objects: &[u8]) -> Vec<u8> {
    let as_url: Vec<u8> =
        objects.iter().map(|&byte| if byte == b'#' { b'%' } else { byte }).collect();
    percent_encoding::percent_decode(&as_url).collect()
}

/// The bytes of the strings that a page shows: `(literal)` and `<hexadecimal>`.
fn string_bytes(content: &[u8]) -> u64 {
    let (mut depth, mut is_hex, mut is_escaped, mut halves) = (0u32, false, false, 0);
    for &byte in content {
        match byte {
            _ if is_escaped => is_escaped = false,
            b'\\' if depth > 0 => is_escaped = true,
            b'(' => depth += 1,
            b')' => depth = depth.saturating_sub(1),
            b'<' | b'>' if depth == 0 => is_hex = byte == b'<',
            _ => {}
        }
        halves += if depth > 0 { 2 } else { u64::from(is_hex) };
    }
    halves / 2
}
